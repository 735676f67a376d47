import t from 'tap'
import { startProxy } from '../../../../tools/servers/proxy.js'
import tenantDatabase from '../../../../plugins/database.js'
import tenantPostgres from '../../../../plugins/postgres.js'
import { buildApp, code } from '../../../helpers/app.js'
import { databaseApp, MODES } from '../../../helpers/database.js'
import { addNote, listIds, postgresApp } from '../../../helpers/pg.js'
import { testPostgres } from '../../../helpers/postgres.js'

const server = await testPostgres(t)
const { a, b, tenancy, inUse } = await postgresApp(t, await server.newDatabase(), { isolation: 'row' })
await Promise.all([addNote(a, 1), addNote(b, 2)])

t.test("app.tenancy.pg follows the current tenant, and central.pg is the owner's", async (t) => {
  const { pg, central } = tenancy
  t.strictSame(await Promise.all(['A', 'B', 'A'].map((id) => tenancy.run(id, () => listIds(pg)))), [[1], [2], [1]])
  t.strictSame(await tenancy.run('B', () => listIds(a)), [1], "a scope's own pool keeps its tenant")
  t.strictSame(await tenancy.run('B', () => listIds(central.pg)), [1, 2])
  await t.rejects(pg.query('select 1'), code('NO_TENANT'))
  await t.rejects(pg.connect(), code('NO_TENANT'))
})

t.test("each callback form works, and calls back as its caller's tenant", async (t) => {
  const text = 'select id from notes where id > $1'
  const forms = [
    (done) => tenancy.pg.query('select id from notes', done),
    (done) => tenancy.pg.query(text, [0], done),
    (done) => tenancy.pg.query({ text, values: [0] }, done),
    (callback) => tenancy.pg.query({ text, values: [0], callback }),
    (done) => tenancy.pg.connect((_error, client, release) => client.query(text, [0], (error, result) => {
      release()
      done(error, result)
    }))
  ]
  const call = (id, form) => tenancy.run(id, () => new Promise((resolve) => {
    t.equal(form((error, { rows }) => resolve([error, tenancy.tenant.id, rows])), undefined)
  }))
  for (const form of forms) {
    const results = await Promise.all([call('A', form), call('B', form)])
    t.strictSame(results, [[null, 'A', [{ id: 1 }]], [null, 'B', [{ id: 2 }]]])
  }
  t.equal((await new Promise((resolve) => a.query('select nothing', resolve))).code, '42703')
  t.equal((await new Promise((resolve) => tenancy.pg.connect(resolve))).code, 'FST_TENANCY_NO_TENANT')
})

t.test('a client fails after its release, and under another tenant', async (t) => {
  for (const pool of [tenancy.pg, a]) {
    const client = await tenancy.run('A', () => pool.connect())
    t.equal(inUse(), 0)
    for (const text of ['select 1', 'begin', 'commit', 'rollback']) {
      await t.rejects(tenancy.run('B', () => client.query(text)), code('WRONG_SCOPE'), text)
    }
    t.strictSame(await tenancy.run('A', () => listIds(client)), [1])
    client.release()
    client.release()
    await t.rejects(tenancy.run('A', () => listIds(client)), code('TRANSACTION_ENDED'))
  }
  const kept = await tenancy.run('A', () => tenancy.pg.connect())
  await t.rejects(listIds(kept), code('NO_TENANT'))
  t.strictSame(await tenancy.run('B', async () => await listIds(await a.connect())), [1], 'B may ask for it by name')
})

t.test('what is unsafe on a shared connection is refused', async (t) => {
  const client = await a.connect()
  for (const text of [
    'set role postgres', 'SET search_path = public', "set local tenancy.tenant_id = 'B'", 'reset all', 'discard all',
    'listen news', 'prepare p as select 1', 'copy notes to stdout', "prepare transaction 'x'", "commit prepared 'x'",
    'set session characteristics as transaction read only', 'begin isolation level chaos', 'select 1; reset role',
    'begin; set role postgres; commit'
  ]) {
    for (const queryable of [a, client]) await t.rejects(queryable.query(text), code('UNSAFE_STATEMENT'), text)
    await client.query('rollback')
  }
  for (const text of ['begin', 'commit', 'begin; select 1', 'select 1; commit', 'begin; commit and chain']) {
    await t.rejects(a.query(text), { ...code('UNSAFE_STATEMENT'), message: /connect\(\)/ }, text)
  }
  await t.rejects(a.query('select $1; delete from notes', [1]), code('UNSAFE_STATEMENT'))
  await t.rejects(client.query('select pg_catalog.PG_TRY_ADVISORY_LOCK(1)'), { message: /pg_advisory_xact_lock/ })
  await t.resolves(client.query("select 'pg_advisory_lock(1)'"))
  for (const add of ['on', 'once', 'addListener']) t.throws(() => a[add]('connect', () => {}), code('UNSUPPORTED'))
  t.strictSame([await listIds(a), inUse()], [[1], 0])
})

t.test('end() leaves the pool working, and the counts are those of the plugin', async (t) => {
  await a.on('error', () => {}).end()
  const client = await a.connect()
  await client.query('begin; select 1')
  const { idle } = tenancy.stats().connections.default
  t.strictSame([a.totalCount, a.idleCount, a.waitingCount], [idle + 1, idle, 0])
  await client.query('commit')
})

t.test('the budget and the timeouts apply', async (t) => {
  const options = { maxConnections: 1, acquireTimeout: 300, statementTimeout: 200 }
  const { a, b } = await postgresApp(t, await server.newDatabase(), options)
  await t.rejects(a.query('select pg_sleep(5)'), { code: '57014' })
  const [holder, waiter] = await Promise.all([a.connect(), b.connect()])
  await holder.query('begin; select 1')
  await t.rejects(listIds(b), code('DATABASE_BUSY'))
  await waiter.query('begin')
  await t.rejects(addNote(waiter, 1), code('DATABASE_BUSY'))
  await holder.query('commit')
  await t.rejects(addNote(waiter, 2), code('DATABASE_BUSY'), 'it does not go on outside its transaction')
  await t.rejects(waiter.query('commit'), code('DATABASE_BUSY'))
  t.strictSame(await listIds(waiter), [])
})

for (const isolation of MODES) {
  t.test(`in ${isolation} mode it takes no more round trips than node-postgres`, async (t) => {
    const proxy = await startProxy(await server.newDatabase())
    const { a, app } = await postgresApp(t, proxy.url, { isolation })
    t.teardown(() => app.close().finally(proxy.close))
    const client = await a.connect()
    async function count (work) {
      const before = proxy.roundTrips()
      await work()
      return proxy.roundTrips() - before
    }
    await listIds(a)
    t.equal(await count(() => a.query('select $1::date, $2::jsonb, $3::int[]', [new Date(), {}, [1]])), 1)
    t.equal(await count(() => addNote(client, 1)), 1)
    t.equal(await count(async () => {
      await client.query('begin')
      await client.query('set transaction isolation level serializable')
      await addNote(client, 2)
      await client.query('commit')
    }), 3)
  })
}

t.test('the Drizzle plugin gives pg too, and only one of the two can be registered', async (t) => {
  const url = await server.newDatabase()
  const { app, add, tenancy } = await databaseApp(t, url)
  await (await add('A')).execute("insert into projects (name) values ('one')")
  t.strictSame((await tenancy.run('A', (scope) => scope.pg.query('select name from projects'))).rows, [{ name: 'one' }])
  await t.rejects(async () => await app.register(tenantPostgres, { url }), { message: /has a database plugin already/ })
  const other = await buildApp(t)
  await t.rejects(async () => await other.register(tenantPostgres, { url, schema: {} }), code('BAD_OPTION'))
})

t.test("an app's own resource named pg wins, whichever comes first", async (t) => {
  for (const isFirst of [true, false]) {
    const app = await buildApp(t)
    const addOwn = () => app.tenancy.addResource('pg', { open: (tenant) => `own ${tenant.id}` })
    if (isFirst) addOwn()
    await app.register(tenantDatabase, { url: await server.newDatabase() })
    if (!isFirst) addOwn()
    t.strictSame(await app.tenancy.run('A', (scope) => [scope.pg, app.tenancy.pg]), ['own A', 'own A'])
    t.equal(app.tenancy.central.pg, undefined)
    t.throws(addOwn, code('BAD_OPTION'))
  }
})
