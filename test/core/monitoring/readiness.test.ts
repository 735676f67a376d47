import t from 'tap'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, until } from '../../helpers/app.js'
import { databaseApp } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { testPostgres } from '../../helpers/postgres.js'
import { testProxy } from '../../helpers/proxy.js'

const server = await testPostgres(t)
const PATIENT = { timeout: 20_000 }
const BRIEF = { timeout: 200 }
const becomesReady = (tenancy) => until(async () => (await tenancy.readiness()).ready, 20_000)

/** Holds one connection of each `db` until the returned function is called. */
async function occupy (dbs) {
  const { open, opened } = gate()
  let begun = 0
  const transactions = dbs.map((db) =>
    db
      .transaction(async (tx) => {
        await tx.execute('select 1')
        begun++
        await opened
      })
      .catch(() => {})
  )
  await until(() => begun === dbs.length)
  return async () => { open(); await Promise.all(transactions) }
}

t.test('the store is asked past the cache, once for concurrent calls, and as no tenant', async (t) => {
  const currents = []
  const store = memoryStore()
  const app = await buildApp(
    t,
    {
      store: {
        ...store,
        find: (key) => { if (key.by === 'slug') { currents.push(app.tenancy.current) } return store.find(key) }
      }
    },
    { seed: false }
  )
  const { readiness, stats, tenants, run } = app.tenancy
  await tenants.create({ id: 'a' })
  currents.length = 0
  const reports = await run('a', () => Promise.all(Array.from({ length: 50 }, () => readiness())))
  t.strictSame(reports, Array(50).fill({ ready: true, store: 'up', servers: {} }))
  const before = stats()
  await readiness()
  t.strictSame([currents, stats()], [[null, null], before])

  for (const options of [null, 5, { timeout: 0 }, { timeout: '1s' }, { timeout: 2 ** 31 }, { timout: 1 }]) {
    await t.rejects(readiness(options), code('INVALID'))
  }
  await app.close()
  hasFields(t, await readiness(), { ready: false, store: 'down' })
})

t.test('a store that is late is busy while it answers others, and down when it is silent or fails', async (t) => {
  const logged = []
  let answer
  const store = { find: ({ by, value }) => by === 'id' ? { id: value } : answer() }
  const { tenancy } = await buildApp(
    t,
    { store },
    { seed: false, server: { logger: { level: 'warn', stream: { write: (line) => logged.push(line) } } } }
  )
  const { open, opened } = gate()
  answer = () => opened
  const [report] = await Promise.all([tenancy.readiness(BRIEF), tenancy.tenants.get('other')])
  hasFields(t, report, { ready: true, store: 'busy' })
  open()
  t.equal((await tenancy.readiness()).store, 'up')

  answer = () => { throw new Error('postgres://user:hunter2@db') }
  for (let turn = 0; turn < 3; turn++) {
    t.strictSame(await tenancy.readiness(), { ready: false, store: 'down', servers: {} })
  }
  hasFields(t, logged, { length: 1, 0: /hunter2/ })
  answer = () => null
  t.equal((await tenancy.readiness()).store, 'up')
  answer = () => new Promise(() => {})
  t.equal((await tenancy.readiness(BRIEF)).store, 'down')
})

t.test('the store and each server are reported apart, through an outage and after it', async (t) => {
  const url = await server.newDatabase()
  const [ofStore, eu] = [await testProxy(t, url), await testProxy(t, await server.newDatabase())]
  const { tenancy } = await databaseApp(t, url, {
    isolation: 'schema',
    core: { store: postgresStore({ url: ofStore.url }) },
    servers: { eu: { url: eu.url } }
  })
  t.strictSame(await tenancy.readiness(PATIENT), { ready: true, store: 'up', servers: { default: 'up', eu: 'up' } })
  for (const fault of ['cut', 'stall']) {
    eu[fault]()
    t.strictSame(
      await tenancy.readiness(),
      { ready: false, store: 'up', servers: { default: 'up', eu: 'down' } },
      fault
    )
    eu.resume()
    await becomesReady(tenancy)
    ofStore[fault]()
    t.strictSame(
      await tenancy.readiness(),
      { ready: false, store: 'down', servers: { default: 'up', eu: 'up' } },
      fault
    )
    ofStore.resume()
    await becomesReady(tenancy)
  }
})

t.test('connections that have all gone silent cost one question, not one each', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const { tenancy, add } = await databaseApp(t, proxy.url, { isolation: 'row' })
  await (await occupy(Array(4).fill(await add('a'))))()
  proxy.forget()
  t.equal((await tenancy.readiness(PATIENT)).servers.default, 'down')
  t.equal((await tenancy.readiness(PATIENT)).servers.default, 'up')
})

t.test('a spent budget is busy and is not exceeded, and stats() counts it', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const { tenancy, add } = await databaseApp(t, proxy.url, {
    isolation: 'row',
    maxConnections: 2,
    servers: { eu: { url: await server.newDatabase(), maxConnections: 3 } }
  })
  const dbs = [await add('a'), await add('b')]
  const release = await occupy(dbs)
  for (const report of await Promise.all(Array.from({ length: 20 }, () => tenancy.readiness(BRIEF)))) {
    hasFields(t, report.servers, { default: 'busy' })
  }
  t.strictSame(await tenancy.readiness(), { ready: true, store: 'up', servers: { default: 'busy', eu: 'up' } })
  hasFields(t, tenancy.stats().connections, {
    default: { max: 2, inUse: 2, idle: 0, waiting: 1 },
    eu: { max: 3, inUse: 0, idle: 1, waiting: 0 }
  })
  await release()
  t.equal((await tenancy.readiness(PATIENT)).servers.default, 'up')
  hasFields(t, tenancy.stats().connections.default, { inUse: 0, idle: 2, waiting: 0 })

  proxy.stall()
  const queries = [...dbs, ...dbs].map((db) => db.execute('select 1').catch(() => {}))
  await until(() => tenancy.stats().connections.default.waiting === 2)
  t.equal(
    (await tenancy.readiness(BRIEF)).servers.default,
    'busy',
    'a stall cannot be seen while no connection is free'
  )
  proxy.cut()
  await until(async () => (await tenancy.readiness()).servers.default === 'down', 20_000)
  proxy.resume()
  await Promise.all(queries)
  await becomesReady(tenancy)
})

t.test('behind PgBouncer, it is the server that must answer', { skip: pgbouncer.skip }, async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const url = await testPgBouncer(t, proxy.url, 2)
  const store = postgresStore({ url, pooler: 'transaction', listenUrl: false })
  const { app, tenancy } = await databaseApp(t, url, { isolation: 'row', pooler: 'transaction', core: { store } })
  t.strictSame(await tenancy.readiness(PATIENT), { ready: true, store: 'up', servers: { default: 'up' } })
  proxy.stall()
  t.strictSame(await tenancy.readiness(), { ready: false, store: 'down', servers: { default: 'down' } })
  proxy.resume()
  await becomesReady(tenancy)
  await app.close()
})

t.test('a resource named readiness takes the place of the check', async (t) => {
  for (const definition of [
    { open: (tenant) => ({ id: () => tenant.id }) },
    { view: (owner) => ({ id: () => owner.scope().tenant.id }) }
  ]) {
    const app = await buildApp(t)
    const { readiness } = app.tenancy
    app.tenancy.addResource('readiness', definition)
    t.throws(() => app.tenancy.addResource('readiness', definition), code('BAD_OPTION'))
    app.get('/', async (request) => `${request.tenancy.readiness.id()} ${app.tenancy.readiness.id()}`)
    t.strictSame([await ask(app, 'a.app.test'), await ask(app, 'b.app.test')], ['A A', 'B B'])
    hasFields(t, await readiness(), { ready: true })
  }
})
