import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { startPostgresPair } from '../../tools/servers/postgres-pair.js'
import { ask, buildApp, code, until, whoami } from '../helpers/app.js'
import { databaseApp, MODES, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const files = { '0000_notes': tenantTableSql('notes', 'n integer') }
const UP = { ready: true, store: 'up', servers: { default: 'up' } }
const DOWN = { ready: false, store: 'down', servers: { default: 'down' } }
const readOnly = { ...code('DATABASE_UNAVAILABLE'), statusCode: 503, message: /read-only/ }
const write = async (db, n) => await db.execute(`insert into notes (n) values (${n})`)

// These tests spend their time waiting.
t.jobs = 5

async function appWithTenants (t, url, options = {}) {
  const built = await databaseApp(t, url, { files, core: { store: postgresStore({ url }) }, ...options })
  const dbs = []
  for (const isolation of MODES) dbs.push(await built.add(isolation, { isolation }))
  return { ...built, dbs }
}

/** Opens several connections for each tenant, and for the store. */
async function fillPools ({ dbs, tenants }) {
  await Promise.all([1, 2, 3].flatMap(() => [tenants.list(), ...dbs.map((db) => db.execute('select pg_sleep(0.05)'))]))
}

t.test('an address that leads to a standby gives 503, and the app heals when the standby is promoted', async (t) => {
  const pair = await startPostgresPair()
  const built = await appWithTenants(t, pair.proxy.url)
  t.teardown(pair.close)
  const { dbs, tenants, tenancy } = built
  for (const db of dbs) await write(db, 1)
  await pair.waitUntilSynced()
  pair.proxy.switchTo(pair.standby.url)
  await pair.primary.stop()
  await until(() => fillPools(built).then(() => true, () => false))

  for (const db of dbs) {
    t.strictSame(await valuesOf(db, 'select n from notes'), [1], 'reads go on')
    await t.rejects(write(db, 2), readOnly)
    await t.rejects(db.transaction((tx) => write(tx, 2)), readOnly)
    await t.rejects(db.transaction((tx) => write(tx, 2), { isolationLevel: 'serializable' }), readOnly)
  }
  await t.rejects(tenants.suspend('row'), code('STORE_UNAVAILABLE'))
  t.strictSame(await tenancy.readiness(), DOWN)

  await pair.promote()
  for (const db of dbs) await write(db, 3)
  await tenants.update('row', { type: 'shop' })
  t.strictSame(await tenancy.readiness(), UP)
  for (const db of dbs) t.strictSame(await valuesOf(db, 'select n from notes order by 1'), [1, 3])
})

t.test('connections to a former primary that stays up are left for the new one, even by the listener', async (t) => {
  const pair = await startPostgresPair()
  const { url } = pair.proxy
  const built = await appWithTenants(t, url, { core: { store: postgresStore({ url }), lookupCache: { ttl: 600_000 } } })
  const { app, dbs, tenants } = built
  app.get('/', whoami)
  await fillPools(built)
  t.equal(await ask(app, 'row.app.test'), 'row')
  await pair.waitUntilSynced()
  await query(pair.primary.url, 'alter system set default_transaction_read_only = on')
  await query(pair.primary.url, 'select pg_reload_conf()')
  await pair.promote()
  await sleep(200)
  pair.proxy.switchTo(pair.standby.url)

  await t.rejects(write(dbs[0], 1), readOnly)
  await t.resolves(Promise.all(dbs.flatMap((db) => [write(db, 2), write(db, 3)])), 'one refusal drops all connections')
  const other = await buildApp(t, { store: postgresStore({ url: pair.standby.url }) }, { seed: false })
  t.teardown(pair.close)
  await other.tenancy.tenants.suspend('row')
  await t.resolves(until(async () => await ask(app, 'row.app.test') === '403 SUSPENDED', 15_000))
  await t.resolves(tenants.activate('row'))
  t.strictSame(await query(pair.standby.url, 'select n from public.notes order by 1'), [{ n: 2 }, { n: 3 }])
})

t.test('connections that were opened while the database was read-only do not outlast that time', async (t) => {
  const url = await server.newDatabase()
  const name = new URL(url).pathname.slice(1)
  const proxy = await testProxy(t, url)
  const { add, tenants, tenancy } = await databaseApp(t, proxy.url, {
    files,
    core: { store: postgresStore({ url: proxy.url }) }
  })
  const db = await add('a')
  await query(server.url, `alter database ${name} set default_transaction_read_only = on`)
  proxy.cut()
  proxy.resume()
  await until(() => fillPools({ dbs: [db], tenants }).then(() => true, () => false))
  await t.rejects(write(db, 1), readOnly)
  await t.rejects(tenancy.central.db.execute('create table t ()'), readOnly)
  await t.rejects(tenants.suspend('a'), code('STORE_UNAVAILABLE'))
  t.strictSame(await tenancy.readiness(), DOWN)
  await t.resolves(databaseApp(t, url, { files, core: { store: postgresStore({ url }) } }), 'a process can boot')

  await until(() => fillPools({ dbs: [db], tenants }).then(() => true, () => false))
  await query(server.url, `alter database ${name} reset default_transaction_read_only`)
  await sleep(4000)
  await t.resolves(
    Promise.all([1, 2, 3].flatMap((n) => [write(db, n), tenants.update('a', { data: { n } })])),
    'no write has to fail to get rid of them'
  )
  t.strictSame(await tenancy.readiness(), UP)
})

t.test("an app's own read-only transaction is no outage, and nor is a server that it wants read-only", async (t) => {
  const url = await server.newDatabase()
  const { add } = await databaseApp(t, url, { files, core: { store: postgresStore({ url }) }, maxConnections: 1 })
  const db = await add('a')
  const backend = await valuesOf(db, 'select pg_backend_pid()')
  for (const attempt of [
    () => db.transaction((tx) => write(tx, 1), { accessMode: 'read only' }),
    () => db.transaction(async (tx) => [await tx.setTransaction({ accessMode: 'read only' }), await write(tx, 1)]),
    () => db.execute('set transaction read only; delete from notes')
  ]) {
    await t.rejects(attempt, { message: /^A database query failed$/, cause: { code: '25006' } })
  }
  t.strictSame(await valuesOf(db, 'select pg_backend_pid()'), backend)

  await query(server.url, `alter database ${new URL(url).pathname.slice(1)} set default_transaction_read_only = on`)
  const replica = `${url}?target_session_attrs=read-only`
  const { tenancy } = await databaseApp(t, replica, { files, core: { store: postgresStore({ url: replica }) } })
  hasFields(t, await tenancy.readiness(), UP)
  t.equal(await sqlState(tenancy.run('a', (scope) => write(scope.db, 1))), '25006')
})

t.test('with listenIdleTimeout an idle app holds no connection, and misses no change', async (t) => {
  const url = await server.newDatabase()
  const proxy = await testProxy(t, url)
  const options = { idle_timeout: 0.3 }
  const store = postgresStore({ url: proxy.url, listenIdleTimeout: 1000, options })
  const core = { store, lookupCache: { ttl: 600_000 } }
  const { app, add, tenants } = await databaseApp(t, proxy.url, { files, options, core })
  app.get('/', whoami)
  await write(await add('a'), 1)
  t.equal(await ask(app, 'a.app.test'), 'a')
  const name = new URL(url).pathname.slice(1)
  const connections = async () =>
    (await query(server.url, 'select from pg_stat_activity where datname = $1', [name])).length
  await until(async () => await connections() === 0, 10_000)
  const before = proxy.roundTrips()
  await sleep(2500)
  t.equal(proxy.roundTrips(), before, 'nothing is sent')

  const other = await buildApp(t, { store: postgresStore({ url }) }, { seed: false })
  await other.tenancy.tenants.suspend('a')
  await tenants.list()
  await t.resolves(until(async () => await ask(app, 'a.app.test') === '403 SUSPENDED'), 'the next query wakes it')
  await other.tenancy.tenants.activate('a')
  await t.resolves(until(async () => await tenants.list() && await ask(app, 'a.app.test') === 'a'), 'and it listens')
  t.throws(() => postgresStore({ url, listenIdleTimeout: 60 }), { ...code('BAD_OPTION'), message: /listenIdleTimeout/ })
})
