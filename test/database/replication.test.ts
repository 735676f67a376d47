import postgres from 'postgres'
import t from 'tap'
import { findDatabaseHandle } from '../../lib/database/handle.js'
import { applySnapshot } from '../../lib/database/replication/apply-snapshot.js'
import { replicateSharedTables } from '../../lib/database/replication/replicate.js'
import { takeSnapshot } from '../../lib/database/replication/snapshot.js'
import tenantPostgres from '../../plugins/postgres.js'
import { memoryStore } from '../../plugins/tenancy.js'
import { buildApp, code, until } from '../helpers/app.js'
import { databaseApp, folderWith, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { failureOf, inDatabase, ordinaryOwner } from '../helpers/hosted.js'
import { query, testPostgres } from '../helpers/postgres.js'
import * as schema from '../helpers/schema.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
let count = 0

const PLANS = "create table plans (name text primary key, seats integer not null); insert into plans values ('pro', 10)"
const ORDERS = tenantTableSql('orders', 'plan text references plans on update cascade on delete cascade')
const EU = { server: 'eu', database: null }
const plansOf = async (db) => await valuesOf(db, "select name || ' ' || seats from plans order by 1")
const summarise = (results) => results.map(({ status, inserted, updated, deleted, kept }) =>
  `${status} +${inserted} ~${updated} -${deleted} =${kept}`)

/** An app with the server `eu`, whose users are no superusers. `boot` starts another process of it. */
async function replicatingApp (t, { shared = PLANS, tenant = ORDERS, replicate = ['plans'], ...options } = {}) {
  const { url } = await ordinaryOwner(server, `central${++count}`)
  const eu = await ordinaryOwner(server, `eu${count}`)
  const sharedFolder = await folderWith(t, { '0000_shared': shared })
  const logged = []
  const common = {
    core: { store: memoryStore() },
    files: { '0000_init': tenant },
    sharedMigrations: sharedFolder.path,
    sharedTables: { replicate },
    servers: { eu: { url: eu.url }, 'eu-again': { url: eu.url }, home: { url } },
    replicationInterval: 0,
    server: { logger: { level: 'warn', stream: { write: (line) => logged.push(line) } } }
  }
  const boot = async (more = {}) => await databaseApp(t, url, { ...common, ...options, ...more })
  const built = await boot()
  const { cluster } = findDatabaseHandle(built.tenancy)
  return { ...built, url, eu, boot, sharedFolder, logged, cluster, central: (text) => query(url, text) }
}

t.test('a new tenant has the central rows before its migrations and its seed, and cannot write them', async (t) => {
  const { add, central, tenancy, folder } = await replicatingApp(t, {
    replicate: [schema.plans],
    seed: async ({ db }) => await db.execute('insert into orders (plan) select max(name) from plans')
  })
  t.strictSame(await plansOf(await add('first', { isolation: 'database' })), ['pro 10'], 'on a new installation')
  await central("insert into plans values ('team', 50)")
  await folder.add('0001_order', "-- tenancy:per-tenant\ninsert into orders (plan) values ('team')")
  const places = [['row', 'eu'], ['schema', 'eu'], ['database', 'eu'], ['database', 'default']]
  for (const [isolation, server] of places) {
    const db = await add(`${isolation}-${server}`, { isolation, server })
    t.strictSame(await valuesOf(db, 'select plan from orders'), ['team', 'team'])
    t.equal(await sqlState(db.execute('update plans set seats = 0')), '42501')
  }
  const { ok, modes } = await tenancy.migrations.check()
  t.ok(ok, `check has the rows too: ${modes.flatMap(({ problems }) => problems)}`)
})

t.test('replicate updates rows in place, a dry run changes nothing, and doctor tells the truth', async (t) => {
  const { add, central, tenancy } = await replicatingApp(t)
  const dbs = [await add('a', { isolation: 'database' }), await add('b', { isolation: 'row', server: 'eu' })]
  await central("insert into plans values ('old', 1)")
  await tenancy.replicate()
  for (const db of dbs) await db.execute("insert into orders (plan) values ('pro')")
  await central("update plans set seats = 11; delete from plans where name = 'old'; insert into plans values ('x', 2)")
  const problems = await tenancy.doctor()
  t.strictSame(problems.map(({ kind, cure }) => `${kind} ${cure.slice(0, 13)}`), Array(2).fill('drifted Run replicate'))

  const changed = Array(2).fill('changed +1 ~1 -1 =0')
  t.strictSame(summarise(await tenancy.replicate({ dryRun: true })), changed)
  t.strictSame((await tenancy.replicate({ signal: AbortSignal.abort() })).map(({ status }) => status), [
    'skipped', 'skipped'
  ])
  t.strictSame(await plansOf(dbs[0]), ['old 1', 'pro 10'])
  t.strictSame(summarise(await tenancy.replicate()), changed)
  for (const db of dbs) {
    t.strictSame(await plansOf(db), ['pro 11', 'x 2'])
    t.strictSame(await valuesOf(db, 'select plan from orders'), ['pro'])
  }
  t.strictSame(summarise(await tenancy.replicate()), Array(2).fill('current +0 ~0 -0 =0'))
  t.strictSame(await tenancy.doctor(), [])
  await t.rejects(tenancy.replicate({ dry: true }), code('INVALID'))
})

t.test('a row that a tenant refers to is kept and reported, even behind a forced policy', async (t) => {
  const { add, central, tenancy } = await replicatingApp(t, {
    shared: `create table tiers (id int primary key); insert into tiers values (1), (2);
      create table plans (name text primary key, seats int, tier int references tiers on delete cascade);
      insert into plans values ('pro', 10, 1), ('unused', 1, 2)`,
    tenant: `${ORDERS}; alter table orders force row level security`,
    replicate: ['plans', 'tiers']
  })
  const other = await add('other', { isolation: 'database' })
  const db = await add('a', { isolation: 'row', server: 'eu' })
  await db.execute("insert into orders (plan) values ('pro')")
  await central(`insert into tiers values (3); update plans set name = 'plus', tier = 3 where name = 'pro';
    delete from tiers where id < 3`)
  const results = await tenancy.replicate()
  t.strictSame(summarise(results), ['changed +2 ~0 -4 =0', 'failed +2 ~0 -2 =2'])
  t.match(results[1].error.message, /"plans" \(pro\).*public\.orders/)
  t.strictSame(await valuesOf(db, 'select plan from orders'), ['pro'])
  t.strictSame(await plansOf(other), ['plus 10'])
  await add('b', { isolation: 'schema', server: 'eu' })

  await db.execute("update orders set plan = 'plus'")
  t.equal(summarise(await tenancy.replicate())[1], 'changed +0 ~0 -2 =0')
  t.strictSame(await plansOf(db), ['plus 10'])
})

t.test('values of any type, identities, cycles, partitions and triggers come through unchanged', async (t) => {
  const { add, central, tenancy, sharedFolder, url, eu } = await replicatingApp(t, {
    shared: `create type mood as enum ('good', 'bad');
      create table "Odd ""one""" (
        id int generated always as identity primary key, code text unique, twice int generated always as (id * 2) stored,
        mood mood, moods mood[], grid int[][], bytes bytea, doc json, ratio float8, span interval, "t" char(3),
        touched timestamptz default now(), twin int
      );
      create table twins (id int primary key, odd int not null references "Odd ""one""" on delete cascade)
        partition by range (id);
      create table all_twins partition of twins default;
      alter table "Odd ""one""" add foreign key (twin) references twins;
      create function touch () returns trigger language plpgsql as 'begin new.touched = now(); return new; end';
      create trigger touch before insert or update on "Odd ""one""" for each row execute function touch()`,
    tenant: 'select 1',
    replicate: ['Odd "one"', 'twins']
  })
  const odd = '"Odd ""one"""'
  await query(server.url, `alter role ${eu.user} set datestyle = 'sql, dmy'`)
  await add('a', { server: 'eu' })
  const dump = async (url) => await query(url, `select to_json(o)::text as row from ${odd} o
    union all select to_json(w)::text from twins w order by 1`)
  const copy = async (change, expected) => {
    await central(change)
    t.strictSame(summarise(await tenancy.replicate()), [expected])
    t.strictSame(await dump(eu.url), await dump(url))
  }
  await copy(String.raw`with w as (insert into twins values (7, 1))
    insert into ${odd} (code, mood, moods, grid, bytes, doc, ratio, span, t, twin) values
      ('a', 'good', '{bad,NULL}', '{{1,2},{3,4}}', '\x00ff5c', '{"b":  1, "a": "é"}', 0.1 + 1e-16, '-1 day 2 s', 'x', 7),
      (E'''\\"\n', null, '{}', null, '', 'null', 'NaN', null, '', null)`, 'changed +3 ~0 -0 =0')
  await copy(`update ${odd} set code = null where id = 1; insert into ${odd} (code) values ('a');
    update twins set odd = 3; delete from ${odd} where id = 1`, 'changed +1 ~1 -1 =0')
  await copy(`update ${odd} set doc = '[]'`, 'changed +0 ~2 -0 =0')
  t.equal((await query(eu.url, "select from pg_trigger where tgname = 'touch' and tgenabled = 'O'")).length, 1)

  await sharedFolder.add('0001_row', `insert into ${odd} (code) values ('later')`)
  await tenancy.migrations.run()
  t.strictSame(await query(eu.url, `select id from ${odd} where code = 'later'`), [{ id: 4 }])
})

t.test('a database gets no rows of a shared migration that it has yet to run', async (t) => {
  const { add, central, tenancy, sharedFolder, boot, eu } = await replicatingApp(t)
  const db = await add('a', { server: 'eu' })
  const older = await boot({ sharedMigrations: (await folderWith(t, { '0000_shared': PLANS })).path })
  await sharedFolder.add('0001_team', "alter table plans add note text; insert into plans values ('team', 50)")
  await add('central')
  await central("insert into plans values ('solo', 1)")
  hasFields(t, (await tenancy.replicate())[0], { status: 'behind', inserted: 0 })
  await older.add('b', { server: 'eu' })
  t.strictSame(await plansOf(db), ['pro 10'])
  t.strictSame((await tenancy.migrations.run()).filter(({ error }) => error), [])
  t.strictSame(summarise(await tenancy.replicate()), ['changed +1 ~0 -0 =0'])
  const fresh = await older.add('c', { isolation: 'database' })
  t.strictSame(await plansOf(fresh), ['pro 10', 'solo 1', 'team 50'], "an older release's new database gets the rows")

  await query(eu.url, 'alter table plans alter note type varchar(2)')
  t.match((await tenancy.replicate())[1].error.message, /differs from the central one in the column "note" text/)
})

t.test('an older snapshot is never written over a newer one, nor over the central rows', async (t) => {
  const { add, central, tenancy, cluster } = await replicatingApp(t)
  const dbs = []
  for (const name of ['eu', 'eu-again', 'home']) dbs.push(await add(name, { server: name }))
  const old = await takeSnapshot(cluster)
  await central("update plans set seats = 20; insert into plans values ('x', 1)")
  await applySnapshot(cluster, { server: 'home', database: null }, old, {})
  await replicateSharedTables(cluster, EU)
  t.equal((await applySnapshot(cluster, { server: 'eu-again', database: null }, old, {})).outcome, 'outdated')
  for (const db of dbs) t.strictSame(await plansOf(db), ['pro 20', 'x 1'])

  const results = await Promise.all([1, 2, 3].map(async () => {
    await central('update plans set seats = seats + 1')
    return await tenancy.replicate()
  }))
  t.strictSame(results.flat().filter(({ error }) => error), [])
  for (const db of dbs) t.strictSame(await plansOf(db), ['pro 23', 'x 4'])
})

t.test('a copy gives way to a migration that locks the tables in another order', async (t) => {
  const { add, central, tenancy, eu } = await replicatingApp(t, {
    shared: `${PLANS}; create table tiers (id int primary key)`,
    replicate: ['plans', 'tiers']
  })
  await Promise.all(['a', 'b', 'c', 'd'].map((id) => add(id, { server: 'eu' })))
  const sql = postgres(eu.url, { max: 1 })
  t.teardown(() => sql.end())
  const isWaiting = async () =>
    (await query(eu.url, "select from pg_locks where relation = 'tiers'::regclass and not granted")).length > 0
  let copying
  await sql.begin(async (migration) => {
    await migration`lock table tiers in share row exclusive mode`
    await add('e', { server: 'eu' })
    await central('update plans set seats = 20')
    copying = tenancy.replicate()
    await until(isWaiting)
    await migration`lock table plans in share row exclusive mode`
  })
  t.strictSame(summarise(await copying), ['changed +0 ~1 -0 =0'])
})

t.test('processes copy a change by themselves, and a database that was down catches up', async (t) => {
  const { add, app, central, tenancy, boot, logged, url, eu } = await replicatingApp(t, { replicationInterval: 200 })
  const second = await boot()
  const up = await add('up', { server: 'eu' })
  await add('down', { isolation: 'database' })
  const { database } = await tenancy.placement('down')
  const hasSeats = async (target, seats) => (await query(target, 'select seats from plans'))[0].seats === seats
  await query(server.url, `alter database ${database} allow_connections false`)
  await query(server.url, 'select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = $1', [database])
  await central('update plans set seats = 20')
  await until(async () => (await plansOf(up))[0] === 'pro 20', 20_000)
  await until(() => logged.some((line) => line.includes('could not replicate') && line.includes(database)), 20_000)
  await app.close()
  await query(server.url, `alter database ${database} allow_connections true`)
  await until(async () => await hasSeats(inDatabase(url, database), 20), 20_000)
  await until(async () => (await central('select from tenancy.replicas where not is_done')).length === 0, 20_000)

  const lastCheck = async () => (await central('select checked_at::text as at from tenancy.replica_checks'))[0].at
  const lastCopy = async () => await query(eu.url, 'select applied::text from tenancy.replication')
  const before = await lastCopy()
  const checks = new Set()
  await until(async () => checks.add(await lastCheck()).size > 3, 20_000)
  t.strictSame(await lastCopy(), before, 'with no change, no database is visited')
  await second.tenants.delete('down')
  await second.tenants.purge('down')
  await until(async () => (await central('select from tenancy.replicas')).length === 1, 20_000)
})

t.test('a server that is down fails its own databases only', async (t) => {
  const { add, central, boot, eu } = await replicatingApp(t)
  for (const id of ['a', 'b', 'c']) await add(id, { isolation: 'database', server: 'eu' })
  await add('d', { isolation: 'database' })
  await central('update plans set seats = 20')
  const { tenancy } = await boot({ servers: () => ({ url: eu.url.replace('hunter2', 'wrong') }) })
  t.strictSame((await tenancy.replicate()).map(({ status, error }) => error?.statusCode ?? status), [
    'changed', 503, 503, 503
  ])
})

t.test('a table that cannot be replicated is refused with the reason', async (t) => {
  const { boot, tenancy, url } = await replicatingApp(t, {
    shared: `${PLANS}; create table keyless (n int); create view summary as select 1 as one;
      create table large as select generate_series(0, 100000) as id; alter table large add primary key (id);
      ${tenantTableSql('owned', 'id int primary key')}`
  })
  await tenancy.migrations.run()
  const reasons = {
    keyless: /no primary key/,
    summary: /is a view/,
    owned: /is a tenant table/,
    absent: /not in the central database/,
    large: /over 100000 rows/
  }
  for (const [table, message] of Object.entries(reasons)) {
    const { app, tenancy, add } = await boot({ sharedTables: { replicate: [table] } })
    await t.rejects(tenancy.replicate(), { ...code('BAD_OPTION'), message })
    t.match(await failureOf(add('a', { server: 'eu' })), message)
    t.match((await tenancy.doctor()).find(({ subject }) => subject === 'sharedTables.replicate').message, message)
    await app.close()
  }
  const sharedTables = { replicate: ['plans'], write: ['public.plans'] }
  await t.rejects(databaseApp(t, url, { files: {}, sharedTables }), { ...code('BAD_OPTION'), message: /write and/ })
  await t.rejects((await boot({ sharedTables: {} })).tenancy.replicate(), code('UNSUPPORTED'))
})

t.test('a process that only reads the table records the same list, and its tenants get the rows', async (t) => {
  const { boot, central, tenancy } = await replicatingApp(t)
  await tenancy.migrations.run()
  await central("insert into plans values ('x', 1)")
  const db = await (await boot({ sharedTables: { read: ['plans'] } })).add('a', { server: 'eu' })
  t.strictSame(await central('select state from tenancy.shared_table_lists'), [{ state: 'active' }])
  await tenancy.replicate()
  t.strictSame(await plansOf(db), ['pro 10', 'x 1'])
})

t.test("replicate gives way to an app's own resource of that name", async (t) => {
  for (const isEarlier of [true, false]) {
    const app = await buildApp(t, {}, { seed: false })
    const addOwn = () => app.tenancy.addResource('replicate', { view: () => 'own' })
    if (isEarlier) addOwn()
    await app.register(tenantPostgres, { url: server.url })
    if (!isEarlier) addOwn()
    t.equal(app.tenancy.replicate, 'own')
  }
})

t.test("a table that the tenants' own migrations create is not replicated", async (t) => {
  await t.rejects(
    replicatingApp(t, { shared: 'select', tenant: PLANS, isolation: 'database' }),
    { ...code('BAD_OPTION'), message: /"plans".*created by the tenants' migrations/ }
  )
})
