import { setTimeout as sleep } from 'node:timers/promises'
import { eq, sql } from 'drizzle-orm'
import postgres from 'postgres'
import t from 'tap'
import { forEachLimited } from '../../lib/shared/concurrency.js'
import { code, gate, until } from '../helpers/app.js'
import { databaseApp, MODES, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'
import { tasks } from '../helpers/schema.js'

const server = await testPostgres(t)
const files = { '0000_notes': 'create table notes (body text)' }
const OURS = `
  select count(*)::int as count from pg_stat_activity
  where usename = current_user and application_name = 'fastify-tenancy database'`

t.test('200 database tenants run on a budget of 20 with no failure', async (t) => {
  const { app, tenancy, tenants } = await databaseApp(t, await server.newDatabase(), {
    files,
    isolation: 'database',
    maxConnections: 20,
    acquireTimeout: 60_000
  })
  app.post('/', async ({ tenancy: { db, tenant } }) => {
    await db.transaction((tx) => tx.execute(sql`insert into notes values (${tenant.id})`))
    return (await valuesOf(db, 'select distinct body from notes')).join()
  })
  const watcher = postgres(server.url, { max: 1 })
  const seen = { most: 0, isOver: false }
  const watching = (async () => {
    for (; !seen.isOver; await sleep(5)) seen.most = Math.max(seen.most, (await watcher.unsafe(OURS))[0].count)
  })()
  const ids = Array.from({ length: 200 }, (_, n) => `t${n}`)
  await forEachLimited(ids, 4, async (id) => { await tenants.create({ id }) })
  const answers = await Promise.all(
    [...ids, ...ids].map(
      async (id) => (await app.inject({ method: 'POST', url: '/', headers: { host: `${id}.app.test` } })).body
    )
  )
  t.strictSame(answers, [...ids, ...ids])
  hasFields(t, tenancy.stats().connections, { default: { max: 20, inUse: 0, idle: 20, waiting: 0 } })
  await app.close()
  seen.isOver = true
  await watching
  t.equal(seen.most, 20)
  t.equal((await watcher.unsafe(OURS))[0].count, 0, 'close() leaves no connection')
  await watcher.end()
})

t.test('a held transaction commits, while those who need its slot wait in order or time out clearly', async (t) => {
  const { tenancy, add } = await databaseApp(t, await server.newDatabase(), {
    files,
    maxConnections: 1,
    acquireTimeout: 300
  })
  const [a, b, c] = [await add('a'), await add('b', { isolation: 'database' }), await add('c')]
  for (const db of [a, b, c]) await db.execute('select')
  const [held, release] = [gate(), gate()]
  const holding = a.transaction(async (tx) => {
    await tx.execute("insert into notes values ('kept')")
    held.open()
    await release.opened
  })
  await held.opened
  hasFields(t, await t.rejects(async () => await b.execute('select')), {
    ...code('DATABASE_BUSY'),
    statusCode: 503,
    headers: { 'retry-after': '1' },
    message: /300 ms/
  })
  const order = []
  const waiting = [
    [c, 'c1'],
    [c, 'c2'],
    [c, 'c3'],
    [a, 'a1']
  ].map(([db, name]) => db.execute('select').then(() => order.push(name)))
  await until(() => tenancy.stats().connections.default.waiting === 4)
  release.open()
  await Promise.all([holding, ...waiting])
  t.strictSame(order, ['c1', 'a1', 'c2', 'c3'], 'in order within a tenant, and tenants in turn')
  t.strictSame(await valuesOf(a, 'select body from notes'), ['kept'])
})

t.test('one tenant cannot take every connection', async (t) => {
  const { tenancy, add } = await databaseApp(t, await server.newDatabase(), { files, maxConnections: 4 })
  const [busy, quiet] = [await add('busy'), await add('quiet')]
  const { open, opened } = gate()
  const hogging = Array.from({ length: 20 }, () => busy.transaction(() => opened))
  await until(() => tenancy.stats().connections.default.waiting === 17)
  t.strictSame(await valuesOf(quiet, 'select 1'), [1])
  open()
  await Promise.all(hogging)
})

t.test('transactions that each ask for a second connection all end', async (t) => {
  const { tenancy, add } = await databaseApp(t, await server.newDatabase(), {
    files,
    maxConnections: 2,
    acquireTimeout: 200
  })
  const db = await add('a')
  const outcomes = await Promise.allSettled(
    Array.from({ length: 10 }, () => db.transaction(async () => await db.execute('select')))
  )
  t.strictSame(outcomes.filter(({ reason }) => reason !== undefined && reason.code !== 'FST_TENANCY_DATABASE_BUSY'), [])
  hasFields(t, tenancy.stats().connections.default, { inUse: 0, waiting: 0 })
  t.strictSame(await valuesOf(db, 'select 1'), [1])
})

t.test('a forgotten transaction gives its connection back, and a callback\'s own network error costs none', async (t) => {
  const { add } = await databaseApp(t, await server.newDatabase(), {
    files,
    maxConnections: 1,
    idleTransactionTimeout: 500
  })
  const db = await add('a')
  const { open, opened } = gate()
  const forgotten = db.transaction(() => opened)
  const pid = await sleep(20).then(() => valuesOf(db, 'select pg_backend_pid()'))
  open()
  await t.rejects(forgotten, code('DATABASE_UNAVAILABLE'))
  const own = Object.assign(new Error('elsewhere'), { code: 'CONNECTION_CLOSED' })
  t.equal(await db.transaction(async () => { throw own }).catch((error) => error), own)
  t.strictSame(await valuesOf(db, 'select pg_backend_pid()'), pid)
})

t.test('a server that is down or silent gives 503 in time, and service returns with it', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const { add } = await databaseApp(t, proxy.url, {
    files,
    maxConnections: 2,
    statementTimeout: 300,
    options: { connect_timeout: 2 }
  })
  const db = await add('a')
  for (const fault of ['cut', 'stall', 'forget']) {
    await Promise.all([db.execute('select pg_sleep(0.02)'), db.execute('select pg_sleep(0.02)')])
    proxy[fault]()
    const outcomes = await Promise.allSettled([db.execute('select'), db.transaction((tx) => tx.execute('select'))])
    t.strictSame(outcomes.map(({ reason }) => reason?.code), Array(2).fill('FST_TENANCY_DATABASE_UNAVAILABLE'), fault)
    proxy.resume()
    await until(() => db.execute('select').then(() => true, () => false))
  }
  await t.rejects(async () => await db.execute('select pg_sleep(5)'), { cause: { code: '57014' } })
})

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a statement takes one round trip, its binding included`, async (t) => {
    const url = await server.newDatabase()
    const { connect } = await import('node:net')
    let trips = 0
    const socket = (_options, host, port) => new Promise((resolve) => {
      const own = connect(port, host, () => resolve(own))
      const write = own.write.bind(own)
      own.write = (...args) => { trips++; return write(...args) }
    })
    const { add } = await databaseApp(t, url, { isolation, maxConnections: 2, options: { socket } })
    const dbs = [await add('a'), await add('b')]
    const read = (db) => db.select().from(tasks).where(eq(tasks.priority, 'high'))
    for (const db of [...dbs, ...dbs]) await read(db)
    trips = 0
    for (const db of [...dbs, ...dbs]) await read(db)
    t.equal(trips, 4)
  })
}
