import t from 'tap'
import { Placements } from '../../../lib/database/placement/placements.js'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { appWith, brief, folderOf, journal, tenantTableSql } from './folders.js'

const server = await testPostgres(t)
const files = { '0_notes.sql': tenantTableSql('notes', 'body text') }
const TITLE = { '1_title.sql': 'alter table notes add title text' }
const count = (results, status) => results.filter((result) => result.status === status).length

async function fleet (t, schemas, rows) {
  const app = await appWith(t, await server.newDatabase(), files)
  for (let n = 0; n < rows; n++) await app.add(`r${n}`, { isolation: 'row' })
  for (let n = 0; n < schemas; n++) await app.add(`s${n}`)
  return app
}

t.test('a canary is a count or a share of the tenants that are behind, active ones first', async (t) => {
  const { write, migrations, tenants } = await fleet(t, 10, 0)
  await tenants.suspend('s0')
  await write(TITLE)
  const changed = async (options) =>
    (await migrations.run(options)).filter(({ status }) => status === 'changed').map(({ tenantId }) => tenantId)
  t.strictSame(await changed({ canary: '15%', dryRun: true }), ['s1', 's2'])
  t.strictSame(await changed({ canary: '15%' }), ['s1', 's2'])
  const results = await migrations.run({ canary: 3 })
  t.strictSame(['current', 'changed', 'behind'].map((status) => count(results, status)), [2, 3, 5])
  t.equal((await changed({ canary: 100 })).length, 5)
  for (const canary of [0, -1, 1.5, '0%', '101%', '10', null]) {
    await t.rejects(migrations.run({ canary }), code('INVALID'), String(canary))
  }
})

t.test('a canary never takes in more tenants than it was given, through the tables that they share', async (t) => {
  const { write, migrations } = await fleet(t, 1, 3)
  await write(TITLE)
  t.strictSame(brief(await migrations.run({ canary: 2 })), [
    'r0 behind', 'r1 behind', 'r2 behind', 's0 changed 1_title'
  ])
  await t.rejects(migrations.run({ canary: 2 }), { ...code('INVALID'), message: /3 of them share their tables/ })
  t.equal(count(await migrations.run({ canary: 3 }), 'changed'), 3)
  await write({ '2_rows.sql': "-- tenancy:per-tenant\ninsert into notes (body) values ('a')" })
  t.strictSame(brief(await migrations.run({ canary: 1 })), ['r0 changed 2_rows', 'r1 behind', 'r2 behind', 's0 behind'])
})

t.test('a run stops after so many failures, of schema tenants or of row tenants', async (t) => {
  for (const [schemas, rows] of [[5, 0], [0, 5]]) {
    const { write, migrations } = await fleet(t, schemas, rows)
    await write({ '1_fail.sql': '-- tenancy:per-tenant\nselect 1 / 0' })
    t.strictSame(
      (await migrations.run({ maxFailures: 2, concurrency: 1 })).map(({ status, reason }) => reason ?? status),
      ['failed', 'failed', 'aborted', 'aborted', 'aborted']
    )
    await t.rejects(migrations.run({ maxFailures: 0 }), code('INVALID'))
  }
})

t.test('a dry run and a result say how many tenants are affected, and only the named placements are read', async (t) => {
  const { write, migrations } = await fleet(t, 1, 3)
  await write(TITLE)
  const readsOfAll = t.capture(Placements.prototype, 'all', Placements.prototype.all)
  for (const dryRun of [true, false]) {
    hasFields(t, await migrations.run({ tenants: ['r1', 's0'], dryRun }), [{ affected: 3 }, { affected: 1 }])
  }
  t.strictSame(readsOfAll(), [])
  t.strictSame((await migrations.run()).map(({ affected }) => affected), Array(4).fill(undefined))
})

t.test("among the shared rows, each migration's tables get and lose their rights before the next begins", async (t) => {
  const { write, migrations, url } = await fleet(t, 0, 1)
  await write({
    '1_tags.sql': `${tenantTableSql('tags', 'id serial')} drop policy own on notes`,
    '2_fail.sql': 'select 1 / 0'
  })
  await migrations.run()
  const granted = await query(
    url,
    "select relname from pg_class where relnamespace = 'public'::regnamespace and relacl::text ~ " +
      "'tenancy_row' order by 1"
  )
  t.strictSame(granted.map(({ relname }) => relname), ['tags', 'tags_id_seq'])
})

const THREE = ['create table a ()', 'create table b ()', 'create table c ()']
const named = (...names) => Object.fromEntries(names.map((name, at) => [name, THREE[at]]))
const sectioned = (marker) => Object.fromEntries(THREE.map((sql, at) => [`0${at + 1}_t.sql`, `${marker}\n${sql};`]))

/** Each ledger has the first two migrations. `unfinished` makes it one that cannot be trusted. */
const LEDGERS = {
  'drizzle-kit 0.x': {
    files: { ...named('0_a.sql', '1_b.sql', '2_c.sql'), 'meta/_journal.json': journal('0_a', '1_b', '2_c') },
    sql:
      'create table __drizzle_migrations (id serial, hash text, created_at bigint); insert into ' +
      "__drizzle_migrations (hash, created_at) values ('x', 1000), ('y', 999)"
  },
  'drizzle-kit 1.x': {
    files: named('20250101000000_a/migration.sql', '20250102000000_b/migration.sql', '20250103000000_c/migration.sql'),
    sql: `create table __drizzle_migrations (hash text, created_at bigint, name text);
      insert into __drizzle_migrations values ('x', ${Date.UTC(2025, 0, 1)}, null), ('y', 1, '20250102000000_b')`
  },
  Prisma: {
    files: named('1_a/migration.sql', '2_b/migration.sql', '3_c/migration.sql'),
    sql: `create table _prisma_migrations (migration_name text, finished_at timestamptz, rolled_back_at timestamptz);
      insert into _prisma_migrations values ('1_a', now(), null), ('2_b', now(), null), ('3_c', null, now())`,
    unfinished: 'update _prisma_migrations set rolled_back_at = null'
  },
  'golang-migrate': {
    files: named('001_a.up.sql', '002_b.up.sql', '003_c.up.sql'),
    sql:
      'create table schema_migrations (version bigint, dirty boolean); insert into schema_migrations ' +
      'values (2, false)',
    unfinished: 'update schema_migrations set dirty = true'
  },
  Flyway: {
    files: named('V1__a.sql', 'V1_1__b.sql', 'V2__c.sql'),
    sql: `create table flyway_schema_history (installed_rank int, version text, type text, script text, success boolean);
      insert into flyway_schema_history values (1, '1', 'BASELINE', '', true), (2, '1.1', 'SQL', '', true), (3, '2', 'SQL', '', true), (10, '2', 'UNDO_SQL', '', true)`,
    unfinished: 'update flyway_schema_history set success = false'
  },
  dbmate: {
    files: sectioned('-- migrate:up'),
    sql: "create table schema_migrations (version text); insert into schema_migrations values ('01'), ('02')"
  },
  goose: {
    files: sectioned('-- +goose Up'),
    sql: `create table goose_db_version (id serial, version_id bigint, is_applied boolean);
      insert into goose_db_version (version_id, is_applied) values (0, true), (1, true), (2, true), (3, true), (3, false)`
  },
  'sql-migrate': {
    files: sectioned('-- +migrate Up'),
    sql:
      'create table gorp_migrations (id text, applied_at timestamptz); insert into gorp_migrations values ' +
      "('01_t.sql'), ('02_t.sql')"
  }
}

t.test("an adoption is offered the other tool's ledger, and takes its baseline from it", async (t) => {
  for (const [tool, { files, sql, unfinished }] of Object.entries(LEDGERS)) {
    await t.test(tool, async (t) => {
      const { url, add, migrations } = await appWith(t, await server.newDatabase(), files)
      const legacy = (name, more = '') =>
        query(url, `create schema ${name}; set search_path = ${name}; ${THREE[0]}; ${THREE[1]}; ${sql}; ${more}`)
      await legacy('legacy')
      await t.rejects(add('a', { name: 'legacy', adopt: true }), { cause: { message: /baseline: \{ ledger: true \}/ } })
      await t.resolves(
        (await add('a', { name: 'legacy', adopt: true, baseline: { ledger: true } })).execute('select from a, b, c')
      )
      hasFields(t, await migrations.status(), [{ status: 'current' }])
      if (unfinished === undefined) return
      await legacy('halfway', unfinished)
      await t.rejects(add('b', { name: 'halfway', adopt: true, baseline: { ledger: true } }), {
        ...code('CONFLICT'),
        message: /did not finish/
      })
    })
  }
})

t.test("a ledger is found in Drizzle's own schema or by name, and one that does not fit is refused", async (t) => {
  const { files, sql } = LEDGERS['drizzle-kit 0.x']
  const { url, add, migrations } = await appWith(t, await server.newDatabase(), files, {
    centralMigrations: await folderOf(t, files)
  })
  await query(url, `create schema drizzle; set search_path = drizzle; ${sql}`)
  hasFields(t, await migrations.baseline({ central: true, ledger: true }), [
    { migrations: ['0_a', '1_b'], pending: ['2_c'] }
  ])
  await query(
    url,
    "create schema legacy; create table legacy.history (version text); insert into legacy.history values ('7')"
  )
  const adopt = (ledger) => add('a', { name: 'legacy', adopt: true, baseline: { ledger } })
  await t.rejects(
    adopt(true),
    { message: /No ledger of another tool was found/ },
    "the central database's says nothing about a schema"
  )
  await t.rejects(adopt('history'), { message: /lists "7", which the folder lacks/ })
  await t.rejects(adopt('x"; drop table a; --'), code('INVALID'))
  await t.resolves(adopt('drizzle.__drizzle_migrations'))
  await t.rejects(migrations.baseline({ ledger: true, through: '0_a' }), code('INVALID'))
})
