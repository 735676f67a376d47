import fs from 'node:fs/promises'
import path from 'node:path'
import { FileMigrationProvider, Migrator } from 'kysely'
import pg from 'pg'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { brief } from './folders.js'
import {
  explain, failureOf, knexClient, knexModule, KYSELY, kyselyClient, moduleApp, protectSql, raw
} from './module-apps.js'

const server = await testPostgres(t)
const FLEET = { r1: 'row', r2: 'row', s1: 'schema', s2: 'schema', d1: 'database' }
const column = async (url, text) => (await query(url, text)).map((row) => Object.values(row)[0])

const KNEX_FILES = {
  '20240101090000_extensions.js': knexModule(
    raw('CREATE EXTENSION citext') + raw('create extension if not exists "uuid-ossp"'),
    raw('drop extension citext')
  ),
  '20240102090000_notes.cjs': `
    exports.up = (knex) => knex.schema.withSchema('public').createTable('notes', (table) => {
      table.uuid('id').primary().defaultTo(knex.raw('public.uuid_generate_v4()'))
      table.increments('position', { primaryKey: false })
      table.specificType('title', 'public.citext').notNullable().comment('Shown in lists')
      table.enu('mood', ['calm', 'busy'], { useNative: true, enumName: 'mood' }).defaultTo('calm')
      table.timestamps(true, true)
    }).raw(${JSON.stringify(protectSql('notes'))})
    exports.down = (knex) => knex.schema.dropTable('notes').raw('drop type mood')`,
  '20240103090000_body.ts': `
    import type { Knex } from 'knex'
    export async function up (knex: Knex): Promise<void> {
      if (!await knex.schema.withSchema('public').hasTable('notes')) throw new Error('notes is hidden')
      if (await knex.schema.hasColumn('notes', 'body')) throw new Error('another tenant was seen')
      await knex.schema.alterTable('notes', (table) => { table.text('body') })
      await knex('notes').whereNull('body').update({ body: 'empty' })
    }
    export const down = (knex: Knex) => knex.schema.alterTable('notes', (table) => table.dropColumn('body'))`
}

const KYSELY_FILES = {
  '2024-01-01-extensions.mjs': `import { sql } from ${KYSELY}
    export async function up (db) { await sql\`create extension if not exists citext\`.execute(db) }
    export async function down () {}`,
  '2024-01-02-notes.mjs': `import { sql } from ${KYSELY}
    export async function up (db) {
      await db.schema.createType('mood').asEnum(['calm', 'busy']).execute()
      await db.withSchema('public').schema.createTable('notes')
        .addColumn('id', 'serial', (column) => column.primaryKey())
        .addColumn('title', sql\`citext\`)
        .addColumn('mood', sql\`public.mood\`, (column) => column.defaultTo('calm'))
        .execute()
      await sql.raw(${JSON.stringify(protectSql('notes'))}).execute(db)
    }
    export async function down (db) {
      await db.schema.dropTable('notes').execute()
      await db.schema.dropType('mood').execute()
    }`,
  '2024-01-03-body.mts': `
    export default {
      async up (db: any) {
        const found = (await db.introspection.getTables()).filter(({ name }) => name === 'notes')
        if (found.length !== 1 || found[0].columns.some(({ name }) => name === 'body')) throw new Error('wrong tables')
        await db.transaction().execute((trx) => trx.schema.alterTable('notes').addColumn('body', 'text').execute())
      },
      down: (db: any) => db.schema.alterTable('notes').dropColumn('body').execute()
    }`
}

async function addFleet (app) {
  await Promise.all(['s1', 's2', 'd1', 'r1'].map((id) => app.add(id, FLEET[id])))
  await app.add('r2', 'row')
}

for (const [tool, files, options] of [
  ['Knex', KNEX_FILES, {}],
  ['Kysely', KYSELY_FILES, { migrationClient: kyselyClient, rowSchema: 'shared_rows' }]
]) {
  t.test(`a folder of ${tool} serves signups, every command and purges in all three modes`, async (t) => {
    const app = await moduleApp(t, await server.newDatabase(), files, options)
    const { migrations, values, url } = app
    const names = Object.keys(files).map((name) => name.replace(/\.\w+$/, ''))
    const ids = Object.keys(FLEET)
    await addFleet(app)
    for (const id of ids) await values(id, `insert into notes (title, body) values ('Same', '${id}')`)
    for (const id of ids) t.strictSame(await values(id, "select body from notes where title = 'SAME'"), [id])
    t.strictSame(
      await column(url, "select count(*)::int from pg_type where typname = 'mood'"),
      [3],
      'each schema has its own enum'
    )
    hasFields(t, await migrations.status(), Array(5).fill({ status: 'current', level: names[2] }))
    t.strictSame(await app.tenancy.doctor(), [])
    const { ok, modes, warnings } = await migrations.check()
    t.strictSame([ok, modes.flatMap(({ problems }) => problems), warnings], [true, [], []])

    await app.purge('s1')
    await app.purge('r1')
    const rows = `${options.rowSchema ?? 'public'}.notes`
    t.strictSame(await column(url, `select tenant_id from ${rows}`), ['r2'])
    t.strictSame(await values('s2', "select body from notes where title = 'SAME'"), ['s2'], 'the extension stays')

    t.strictSame(
      brief(await migrations.rollback({ steps: 3 })).sort(),
      ['d1', 'r2', 's2'].map((id) => `${id} changed ${names.toReversed().join(' ')}`)
    )
    const types = await column(url, "select typname from pg_type where typname in ('mood', 'notes', 'citext')")
    t.strictSame(types, ['citext'])
    hasFields(t, await migrations.run(), Array(3).fill({ status: 'changed', migrations: names }))
    t.strictSame(await values('r2', 'select body from notes'), [])
  })
}

t.test('three runners at once run each module once for each set of tables, with or without a transaction', async (t) => {
  const url = await server.newDatabase()
  const core = { store: memoryStore() }
  const first = await moduleApp(t, url, { '1_runs.js': knexModule(raw('create table runs (name text)')) }, { core })
  await addFleet(first)
  const apps = [first]
  while (apps.length < 3) apps.push(await moduleApp(t, url, {}, { core, migrations: first.path }))
  globalThis.moduleRuns = []
  const count = (name) => `globalThis.moduleRuns.push('${name}'); await knex('runs').insert({ name: '${name}' });`
  await first.write({
    '2_a.js': knexModule(count('a')),
    '3_b.js': knexModule(
      count('b') + raw('create index concurrently runs_name on runs (name)'),
      raw('drop index concurrently runs_name'),
      'exports.config = { transaction: false }'
    ),
    '4_c.js': knexModule(count('c'))
  })
  const results = (await Promise.all(apps.map(({ migrations }) => migrations.run()))).flat()
  t.strictSame(results.map(({ error }) => explain(error)).filter(Boolean), [])
  t.equal(globalThis.moduleRuns.sort().join(''), 'aaaabbbbcccc')
  await first.add('s3', 'schema')
  t.strictSame(await first.values('s3', 'select name from runs order by 1'), ['a', 'b', 'c'])
  const indexes = "select indisvalid from pg_index join pg_class c on c.oid = indexrelid where relname = 'runs_name'"
  t.strictSame(await column(url, indexes), [true, true, true, true])
  hasFields(t, await first.migrations.rollback({ to: '2_a' }), Array(6).fill({ migrations: ['4_c', '3_b'] }))
  t.strictSame(await column(url, indexes), [])
})

t.test('a row-mode table that a module leaves without a policy is closed, reported and purged', async (t) => {
  const app = await moduleApp(t, await server.newDatabase(), {
    '1_logs.js': knexModule("await knex.schema.createTable('logs', (table) => table.text('tenant_id'))")
  }, {
    isolation: 'row',
    central: { '1_bills.js': knexModule("await knex.schema.createTable('bills', (table) => table.text('tenant_id'))") }
  })
  await app.add('r1', 'row')
  await query(app.url, "insert into logs values ('r1'), ('r2'); insert into bills values ('r1')")
  t.match(await failureOf(app.values('r1', 'select * from logs')), /permission denied|policy/)
  hasFields(t, await app.tenancy.doctor(), [{ kind: 'unprotected-table', subject: 'public.logs' }])
  const { ok, modes } = await app.migrations.check({ isolation: ['row'] })
  t.equal(ok, false)
  t.match(modes[0].problems.join(), /public\.logs has no tenant policy/)
  t.match(await failureOf(app.add('r2', 'row')), /CONFLICT: There are rows with the id "r2"/)
  await app.purge('r1')
  t.strictSame(await column(app.url, 'select tenant_id from logs'), ['r2'])
  t.strictSame(await column(app.url, 'select tenant_id from bills'), ['r1'], 'a central table keeps its rows')
  t.strictSame(
    await query(app.url, "select checksum, steps from tenancy.migrations where target = 'rows:public'"),
    [{ checksum: 'schema-module', steps: ['relation logs'] }],
    'this is a stored format'
  )
})

t.test('central and shared modules get the client, and a tenant\'s module cannot reach their tables', async (t) => {
  const app = await moduleApp(t, await server.newDatabase(), {
    '1_notes.js': knexModule(raw(`create table notes (plan text references public.plans); ${protectSql('notes')}`))
  }, {
    sharedTables: { read: ['plans'] },
    shared: {
      '1_plans.js': knexModule(raw("create table plans (name text primary key); insert into plans values ('pro')"))
    },
    central: {
      '1_bills.js': knexModule(raw("create type tier as enum ('a'); create table bills as select 1 as n")),
      '2_more.mjs': 'export const migrationClient = false\n' +
        "export const up = ({ pg }) => pg.query('insert into bills values (2)')"
    }
  })
  for (const id of ['r1', 's1', 'd1']) {
    await app.add(id, FLEET[id])
    t.strictSame(await app.values(id, 'select name from plans'), ['pro'])
  }
  const tenants = ['r1', 's1']
  await app.write({ '2_tier.js': knexModule(raw('alter table notes add tier public.tier')) })
  hasFields(t, await app.migrations.run({ tenants }), Array(2).fill({ status: 'changed' }), 'a central type is usable')
  for (const config of ['', 'exports.config = { transaction: false }']) {
    await app.write({ '3_bad.js': knexModule("await knex('bills').delete().catch(() => {})", '', config) })
    for (const { error } of await app.migrations.run({ tenants })) t.match(explain(error), /reached "public\.bills"/)
  }
  t.strictSame(await column(app.url, 'select n from bills order by 1'), [1, 2])
})

t.test('a database that Knex or Kysely has migrated is adopted by its ledger, in that tool\'s order', async (t) => {
  const migrateWith = {
    knex: (pool, directory) => knexClient(pool).migrate.latest({ directory }),
    kysely: async (pool, migrationFolder) => await new Migrator({
      db: kyselyClient(pool),
      provider: new FileMigrationProvider({ fs, path, migrationFolder })
    }).migrateToLatest()
  }
  for (const [tool, migrationClient] of [['knex', knexClient], ['kysely', kyselyClient]]) {
    const toModule = (sql) => tool === 'knex'
      ? knexModule(raw(sql))
      : `exports.up = (db) => require(${KYSELY}).sql.raw(${JSON.stringify(sql)}).execute(db)`
    const url = await server.newDatabase()
    const app = await moduleApp(t, url, {
      '20231231120000_notes.js': toModule(`create table notes (a int); ${protectSql('notes')}`),
      '20240101_b.js': toModule('alter table notes rename a to b')
    }, { migrationClient })
    const pool = new pg.Pool({ connectionString: url })
    await migrateWith[tool](pool, app.path).finally(() => pool.end())
    await app.write({ 'rename.js': toModule('alter table notes rename b to c'), 'utils.js': 'module.exports = 1' })
    t.match(await failureOf(app.add('r0', 'row', { adopt: true })), new RegExp(`shows that ${tool} has been run here`))
    const without = await moduleApp(t, url, {}, { migrations: app.path, migrationClient: undefined })
    const adoption = { adopt: true, baseline: { ledger: true } }
    t.match(await failureOf(without.add('r1', 'row', adoption)), /Set the option migrationClient/)
    await app.add('r1', 'row', adoption)
    await app.add('s1', 'schema')
    for (const id of ['r1', 's1']) t.strictSame(await app.values(id, 'select c from notes'), [])
    t.strictSame(await app.tenancy.doctor(), [])
    await query(url, 'alter table public.notes add extra int')
    hasFields(t, await app.tenancy.doctor(), [{ kind: 'drifted' }])
  }
})
