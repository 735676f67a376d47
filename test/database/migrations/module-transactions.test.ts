import fc from 'fast-check'
import t from 'tap'
import { readCreatedNames, toCreatedNames } from '../../../lib/database/migrations/ledger/created-names.js'
import { buildInventory } from '../../../lib/database/migrations/rewrite/inventory.js'
import { identifier } from '../../../lib/shared/postgres/quote.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql } from './folders.js'
import { explain, failureOf, knexClient, knexModule, KYSELY, kyselyClient, moduleApp, raw } from './module-apps.js'

const server = await testPostgres(t)
const NO_TRANSACTION = 'exports.config = { transaction: false }'
const NOTES = { '1_notes.js': knexModule(raw(tenantTableSql('notes', 'n int'))) }
const insert = (n, client = 'knex') => `await ${client}('notes').insert({ n: ${n} });`

async function appWithTenant (t, isolation = 'schema', options = {}) {
  const app = await moduleApp(t, await server.newDatabase(), NOTES, options)
  await app.add('a', isolation)
  let count = 0
  let hasFailed = false
  return {
    ...app,
    numbers: () => app.values('a', 'select n from notes order by 1'),
    /** Runs one more module, in place of the last if that failed. Resolves to the explanation of its error. */
    async attempt (up, rest = '') {
      if (!hasFailed) count++
      await app.write({ [`2_${count}.js`]: knexModule(up, '', rest) })
      const [{ error, pending }] = await app.migrations.run()
      hasFailed = error !== undefined
      t.equal(pending.length, Number(hasFailed))
      return explain(error)
    }
  }
}

t.test('a module that fails or is refused leaves nothing behind, even if it catches the error', async (t) => {
  const { attempt, numbers } = await appWithTenant(t)
  const caught = (sql) => `try { ${raw(sql)} } catch {}`
  for (const [body, expected] of [
    ["throw new Error('gave up')", /MIGRATION_FAILED.*\n.*gave up/],
    [caught('select 1 / 0'), /division by zero/],
    [caught('select 1 / 0') + insert(2), /division by zero/],
    [caught('drop schema public cascade'), /BAD_MIGRATION: Migration "2_1" cannot run "drop schema public cascade"/],
    [caught('set role none'), /Migrations run as the owner/],
    [caught('commit'), /would end the transaction.*transaction: false/],
    [caught('rollback'), /would end the transaction/],
    [raw('begin') + insert(2), /still open when the module ends/],
    [raw('create index concurrently on notes (n)'), /cannot run in a transaction.*transaction: false/],
    ["await knex.schema.createSchema('audit')", /Every tenant would share that schema/],
    ["await knex.raw('select ?; select 2', [1])", /must be one statement/],
    ['await Promise.all([1, 2].map(() => knex.transaction((trx) => trx.raw("select"))))', /Await each before/],
    ['await knex.tenant.id', /export migrationClient = false/],
    ["for await (const row of knex('absent').stream());", /"absent" does not exist/]
  ]) {
    t.match(await attempt(insert(1) + body), expected)
    t.strictSame(await numbers(), [], body)
  }
})

t.test('a transaction inside a module commits or rolls back by itself', async (t) => {
  for (const rest of ['', NO_TRANSACTION]) {
    const { attempt, numbers } = await appWithTenant(t)
    t.equal(await attempt(`
      await knex.transaction(async (trx) => {
        ${insert(1, 'trx')} ${insert(2)}
        await trx.transaction(async (inner) => { ${insert(3, 'inner')} await inner.raw('select 1 / 0') }).catch(() => {})
      })
      await knex.transaction(async (trx) => { ${insert(4, 'trx')} throw new Error() }).catch(() => {})
      await knex.transaction(async (trx) => { ${insert(5, 'trx')} await trx.raw('x').catch(() => {}) }).catch(() => {})
      ${raw('begin')} ${insert(6)} ${raw('rollback')} ${raw('begin; insert into notes (n) values (7)')} ${raw('commit')}
      for await (const { n } of knex('public.notes').where('n', 7).stream()) await knex('notes').insert({ n: n * 10 })
      ${raw('create temp table notes (n int)')} ${raw('drop table notes')}
      knex.schema.hasTable('notes').then(async () => { ${insert(8)} })`, rest), '')
    t.strictSame(await numbers(), [1, 2, 7, 8, 70])
  }
})

t.test('a client is of no use after its migration, and its settings do not stay on the connection', async (t) => {
  const { attempt, tenancy } = await appWithTenant(t, 'schema', { maxConnections: 1 })
  for (const rest of ['', NO_TRANSACTION]) {
    t.equal(await attempt(`globalThis.keptClient = knex; ${raw("set work_mem = '77MB'")}`, rest), '')
    await t.rejects(globalThis.keptClient('notes').select(), code('TRANSACTION_ENDED'))
    t.not((await tenancy.central.pg.query('show work_mem')).rows[0].work_mem, '77MB')
  }
})

t.test('a module without a transaction keeps what it did, drops a failed index, and starts again', async (t) => {
  const { attempt, numbers, url, values } = await appWithTenant(t)
  const index = raw('create unique index concurrently if not exists one on notes (n)')
  t.match(await attempt(insert(1) + insert(1) + index, NO_TRANSACTION), /could not create unique index/)
  t.strictSame(await numbers(), [1, 1])
  t.strictSame(await query(url, "select from pg_class where relname = 'one'"), [])
  t.equal(await attempt(raw('delete from notes') + index + raw('vacuum notes'), 'exports.transaction = false'), '')
  t.equal(await attempt(raw("create type mood as enum ('calm')")), '')
  const addAndUse = raw("alter type mood add value 'busy'") + raw("alter table notes add mood mood default 'busy'")
  t.match(await attempt(addAndUse), /To use an enum value in the module that adds it/)
  t.equal(await attempt(addAndUse, NO_TRANSACTION), '')
  t.strictSame(await values('a', 'insert into notes (n) values (1) returning mood'), ['busy'])
})

t.test('row-mode tables are never open without their policy while a module commits as it goes', async (t) => {
  const { attempt, add, values, url, purge } = await appWithTenant(t, 'row')
  await add('b', 'row')
  await values('b', 'insert into notes (n) values (1)')
  t.match(await attempt(insert(1)), /To insert rows for each tenant, use a data module/)
  globalThis.readAsA = async () => { globalThis.seenByA = await failureOf(values('a', 'select n from notes')) }
  const body = raw('create table logs (tenant_id text)') + raw('drop policy own on notes')
  t.match(await attempt(`${body} await globalThis.readAsA(); throw new Error('gave up')`, NO_TRANSACTION), /gave up/)
  t.match(globalThis.seenByA, /permission denied/)
  await query(url, "insert into logs values ('a'), ('b')")
  await purge('b')
  t.strictSame(await query(url, 'select * from logs'), [{ tenant_id: 'a' }], 'a failed module\'s table is on record')
})

t.test('without the option, a module of Knex or Kysely fails, and runs once the option is set', async (t) => {
  const create = JSON.stringify(tenantTableSql('notes', 'n int'))
  for (const [migrationClient, text] of [
    [knexClient, `exports.up = async (knex) => { try { await knex.raw(${create}) } catch {} }`],
    [knexClient, `exports.up = async (db) => { await db('pg_class').first(); await db.raw(${create}) }`],
    [kyselyClient, `exports.up = async (db) => { try { await require(${KYSELY}).sql.raw(${create}).execute(db) } catch {} }`]
  ]) {
    const url = await server.newDatabase()
    const core = { store: memoryStore() }
    const without = await moduleApp(t, url, { '1_notes.js': text }, { core, migrationClient: undefined })
    for (const mode of ['row', 'schema']) t.match(await failureOf(without.add(mode, mode)), /option migrationClient/)
    const app = await moduleApp(t, url, {}, { core, migrations: without.path, migrationClient })
    for (const mode of ['row', 'schema']) {
      await app.add(mode, mode)
      t.strictSame(await app.values(mode, 'select n from notes'), [])
    }
    for (const { error } of await without.migrations.run()) t.match(error.message, /option migrationClient/)
  }
})

t.test('a migrationClient that cannot be using its pool is refused', async (t) => {
  const url = await server.newDatabase()
  const knex = knexClient({ connect () {}, end () {}, totalCount: 0 })
  for (const migrationClient of [{}, knex, () => knex]) {
    await t.rejects(moduleApp(t, url, NOTES, { migrationClient }), code('BAD_OPTION'))
  }
  const app = await moduleApp(t, url, NOTES, { migrationClient: (pg) => { knexClient(pg) } })
  t.match(await failureOf(app.add('a', 'schema')), /migrationClient returned no client/)
})

t.test('a data module beside them runs as each tenant, and its pg has transactions and streams', async (t) => {
  const app = await moduleApp(t, await server.newDatabase(), {
    ...NOTES,
    '2_data.mjs': `
      export const migrationClient = false
      export async function up ({ pg, tenant }) {
        const client = await pg.connect()
        for (const end of ['commit', 'rollback']) {
          await client.query('begin')
          await client.query('insert into notes (n) values ($1)', [tenant.id.length])
          await client.query(end)
        }
        client.release()
        for await (const { n } of pg.stream('select n from notes')) {
          await pg.query('insert into notes (n) values ($1)', [n * 10])
        }
      }`,
    '3_more.js': knexModule(raw('alter table notes add m int'), '', '// No migrationClient = false here')
  })
  for (const [id, mode] of Object.entries({ a: 'row', bb: 'row', ccc: 'schema', dddd: 'database' })) {
    await app.add(id, mode)
    t.strictSame(await app.values(id, 'select n from notes where m is null order by 1'), [id.length, id.length * 10])
  }
  await app.write({ '4_late.js': 'exports.up = () => {}; exports.migrationClient = Boolean(0)' })
  t.match((await app.migrations.run())[0].error.message, /Write it as: export const migrationClient = false/)
})

t.test('without the option, central and shared modules get pg', async (t) => {
  const toFolder = (table) => ({ '1_a.mjs': `export const up = ({ pg }) => pg.query('create table ${table} ()')` })
  const { migrations, url } = await moduleApp(t, await server.newDatabase(), {}, {
    migrationClient: undefined, central: toFolder('bills'), shared: toFolder('plans')
  })
  hasFields(t, await migrations.run(), [{ status: 'changed', migrations: ['shared/1_a', '1_a'] }])
  t.strictSame(await query(url, 'select from bills, plans'), [])
})

t.test('the ledger gives back whatever names a module has created', async (t) => {
  const name = fc.string({ minLength: 1, maxLength: 12, unit: fc.constantFrom('a', 'B', ' ', '"', '\n', '.', 'é') })
  t.doesNotThrow(() => fc.assert(fc.property(name, name, name, (table, type, schema) => {
    const [a, b, c] = [table, type, schema].map(identifier)
    const text = `create table ${a} (); create type public.${b} as (); create table ${c}.${a} ()`
    const created = buildInventory([{ path: 'a', text, isTransactional: true }])
    const steps = toCreatedNames(created)
    const read = readCreatedNames([{ name: 'a', checksum: 'schema-module', isApplied: true, steps }])
    return ['objects', 'relations', 'schemas', 'commonTables']
      .every((key) => JSON.stringify([...read[key]]) === JSON.stringify([...created[key]]))
  }), { seed: 1, numRuns: 200 }))
})
