import { inspect } from 'node:util'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { findDatabaseHandle } from '../../lib/database/handle.js'
import { parseServerName } from '../../lib/database/placement/placement-request.js'
import { parseDatabaseSettings } from '../../lib/database/settings.js'
import { memoryStore } from '../../plugins/tenancy.js'
import { code, until } from '../helpers/app.js'
import { databaseApp, MODES, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { failureOf, ordinaryOwner } from '../helpers/hosted.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)
const nameOf = (url) => new URL(url).pathname.slice(1)
const whereIs = async (db) => (await valuesOf(db, 'select current_database()'))[0]
const errorOf = async (work) => {
  let error = await Promise.resolve(work).then(() => new Error('no error'), (error) => error)
  while (error.code === undefined && error.cause !== undefined) error = error.cause
  return error
}

/** `known` is what the `servers` function answers with. A function in it is called. */
async function dynamicApp (t, { url = undefined, known = new Map(), ...options } = {}) {
  url ??= await server.newDatabase()
  const calls = []
  const logged = []
  const built = await databaseApp(t, url, {
    async servers (name) {
      calls.push(name)
      const found = known.get(name)
      return typeof found === 'function' ? await found() : found
    },
    server: { logger: { level: 'warn', stream: { write: (line) => logged.push(line) } } },
    ...options
  })
  const { cluster } = findDatabaseHandle(built.tenancy)
  const letGo = async () => await until(() => {
    cluster.servers.sweep()
    return Object.keys(cluster.stats()).length === 1
  })
  return { ...built, url, known, calls, logged, cluster, letGo }
}

t.test('a server is added while the app runs, under a name such as a UUID, and takes every mode', async (t) => {
  const { add, known, tenants, tenancy, cluster } = await dynamicApp(t)
  const name = '0b8f6c1e-7a52-4d3b-9c11-5e2f8a6d4b90'
  await t.rejects(add('early', { server: name }), { ...code('INVALID'), message: /There is no server/ })
  t.equal(await tenants.get('early'), null)
  const { url } = await ordinaryOwner(server, 'customer')
  known.set(name, { url, maxConnections: 3 })
  for (const isolation of MODES) {
    const db = await add(isolation, { isolation, server: ` ${name.toUpperCase()}` })
    const placement = await tenancy.placement(isolation)
    hasFields(t, placement, { isolation, server: name })
    t.equal(await whereIs(db), isolation === 'database' ? placement.database : nameOf(url))
  }
  t.equal(tenancy.stats().connections[name].max, 3)
  await tenancy.migrations.run()
  t.strictSame(await tenancy.doctor(), [])
  known.delete(name)
  await t.rejects(cluster.assertServer(name), code('INVALID'))
})

t.test('assertServer knows the names of a servers object', async (t) => {
  const { cluster } = await dynamicApp(t, { servers: { eu: { url: server.url } } })
  await cluster.assertServer('eu')
  await cluster.assertServer('default')
  await t.rejects(cluster.assertServer('mars'), { ...code('INVALID'), message: /"default", "eu"/ })
  t.notMatch(await failureOf(cluster.assertServer('postgres://me:hunter2@db')), 'hunter2')
})

t.test('an idle server is let go, and concurrent uses then share one lookup outside any scope', async (t) => {
  const { add, known, calls, tenancy, cluster, letGo } = await dynamicApp(t)
  const url = await server.newDatabase()
  const seen = []
  known.set('eu', async () => {
    seen.push(await failureOf((async () => await tenancy.db.execute('select 1'))()))
    return { url: (await tenancy.central.pg.query('select $1::text as url', [url])).rows[0].url }
  })
  const db = await add('a', { server: 'eu' })
  await whereIs(db)
  const eu = cluster.getServer('eu')
  const warm = eu.acquire('a', { database: null })
  t.notOk(warm instanceof Promise, 'a warm server needs no promise')
  cluster.servers.sweep()
  await eu.refresh()
  cluster.servers.sweep()
  t.ok('eu' in tenancy.stats().connections, 'a server with a connection in use stays')
  eu.pool.release(warm, true)

  await letGo()
  t.strictSame(Object.keys(tenancy.stats().connections), ['default'])
  const sessions = 'select from pg_stat_activity where datname = $1 and backend_type = $2'
  await until(async () => (await query(server.url, sessions, [nameOf(url), 'client backend'])).length === 0)
  calls.length = 0
  const answers = await tenancy.run('a', async () => await Promise.all([1, 2, 3, 4].map(() => whereIs(db))))
  t.strictSame(answers, Array(4).fill(nameOf(url)))
  t.strictSame(calls, ['eu'])
  t.equal(cluster.getServer('eu'), eu)
  for (const message of seen) t.match(message, /no (?:current )?tenant/i)
})

t.test('a server that nothing refers to leaves memory', async (t) => {
  // The timer that limits a query refers to its connection until it fires.
  const { known, cluster, letGo } = await dynamicApp(t, { acquireTimeout: 500 })
  known.set('eu', { url: server.url })
  await cluster.getServer('eu').getInfo()
  const reference = new WeakRef(cluster.getServer('eu'))
  await letGo()
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  await until(() => {
    collect()
    return reference.deref() === undefined
  }, 15_000)
  t.equal((await cluster.getServer('eu').getInfo()).database, nameOf(server.url))
})

t.test('changed options are picked up, and the last good ones serve while the function fails', async (t) => {
  const { add, known, tenancy, cluster, logged } = await dynamicApp(t)
  const { url, user } = await ordinaryOwner(server, 'rotating')
  known.set('eu', { url })
  const db = await add('a', { server: 'eu' })
  await query(server.url, `alter role ${user} password 'second'`)
  known.set('eu', { url: url.replace('hunter2', 'second') })
  await query(server.url, 'select pg_terminate_backend(pid, 5000) from pg_stat_activity where usename = $1', [user])
  await until(async () => await whereIs(db).then(() => true, () => false))

  known.set('eu', { url: url.replace('hunter2', 'second'), maxConnections: 2 })
  cluster.servers.sweep()
  await until(() => tenancy.stats().connections.eu.max === 2)
  await Promise.all([1, 2, 3, 4, 5].map(() => whereIs(db)))
  hasFields(t, tenancy.stats().connections.eu, { inUse: 0, idle: 2 })

  known.set('eu', () => { throw new Error(url) })
  cluster.servers.sweep()
  await until(() => logged.some((line) => line.includes('could not refresh')))
  t.equal(await whereIs(db), nameOf(url))
  t.notMatch(logged.join(), 'hunter2')

  known.delete('eu')
  cluster.servers.sweep()
  await until(async () => (await errorOf(whereIs(db))).statusCode === 503)
})

t.test('a failing lookup gives 503, shows no credentials, and is soon tried again', async (t) => {
  const { add, known, calls, cluster, letGo } = await dynamicApp(t, { acquireTimeout: 1000 })
  const url = await server.newDatabase()
  known.set('eu', { url })
  const db = await add('a', { server: 'eu' })
  const secret = Object.assign(new URL(url), { password: 'hunter2' }).href
  const answers = [
    () => { throw Object.assign(new Error(secret, { cause: secret }), { code: secret }) },
    () => new Promise(() => {}),
    secret,
    { url: secret.replace('postgres:', 'mysql:') },
    { url: secret.replace('hunter2', 'hunter2/x') },
    { url: `${url}?target_session_attrs=hunter2` },
    { url, maxConnections: secret },
    { url, options: { idle_timeout: secret } },
    { get url () { throw new Error(secret) } }
  ]
  await letGo()
  for (const answer of answers) {
    known.set('eu', answer)
    const error = await errorOf(cluster.assertServer('eu'))
    hasFields(t, error, { code: 'FST_TENANCY_DATABASE_UNAVAILABLE', statusCode: 503 })
    t.notMatch(inspect(error, { depth: 10, showHidden: true }), 'hunter2')
  }
  calls.length = 0
  for (let i = 0; i < 20; i++) t.equal((await errorOf(whereIs(db))).statusCode, 503)
  t.ok(calls.length < 20, 'not every statement calls the function')
  known.set('eu', { url })
  await until(async () => await whereIs(db).then(() => true, () => false))

  known.set('wrong', { url: secret })
  const refused = await add('b', { server: 'wrong' }).catch((error) => error)
  t.equal(refused.cause.code, 'FST_TENANCY_DATABASE_UNAVAILABLE')
  t.notMatch(inspect(refused, { depth: 10, showHidden: true }), 'hunter2')
})

t.test('a dead or unknown server stops neither the boot nor the work on other tenants', async (t) => {
  const core = { store: memoryStore() }
  const first = await dynamicApp(t, { core })
  for (const name of ['dead', 'gone', 'well']) {
    first.known.set(name, { url: await server.newDatabase() })
    await first.add(name, { isolation: 'row', server: name })
  }
  const known = new Map(first.known)
  known.delete('gone')
  known.set('dead', { url: Object.assign(new URL(known.get('dead').url), { password: 'hunter2' }).href })
  const { app, tenancy, folder, calls, logged } = await dynamicApp(t, { url: first.url, known, core })
  t.strictSame(calls, [], 'the function is not called before the app is ready')
  await app.ready()
  await until(() => logged.filter((line) => line.includes('could not check the shared rows')).length === 2)
  await folder.add('0001_more', 'select 1')
  const results = await tenancy.migrations.run()
  t.strictSame(results.map(({ tenantId, status }) => `${tenantId} ${status}`).sort(), [
    'dead failed', 'gone failed', 'null changed', 'well changed'
  ])
  const problems = await tenancy.doctor()
  t.strictSame([...new Set(problems.map(({ kind }) => kind))], ['unreachable'])
  t.strictSame(problems.flatMap(({ tenantId }) => tenantId ?? []).sort(), ['dead', 'gone'])
  t.strictSame(Object.keys((await tenancy.readiness()).servers), ['default'])
  t.notMatch(logged.join() + JSON.stringify(problems), 'hunter2')
})

t.test('place chooses for a tenant that names neither a mode nor a server', async (t) => {
  const asked = []
  const { tenants, tenancy, known, url } = await dynamicApp(t, {
    isolation: 'row',
    async place ({ id, data }) {
      asked.push(id)
      return data.choice
    }
  })
  known.set('eu', { url: await server.newDatabase() })
  const create = async (id, choice, database?) =>
    await tenancy.placement((await tenants.create({ id, data: choice ? { choice } : {}, database })).id)
  const abroad = { isolation: 'schema', server: 'eu' }
  hasFields(t, await create('both', abroad), abroad)
  hasFields(t, await create('half', { server: 'eu' }), { isolation: 'row', server: 'eu' })
  hasFields(t, await create('none'), { isolation: 'row', server: 'default' })
  hasFields(t, await create('named', abroad, { name: 'own' }), { ...abroad, schema: 'own' })
  hasFields(t, await create('mode', abroad, { isolation: 'row' }), { isolation: 'row', server: 'default' })
  t.strictSame(asked, ['both', 'half', 'none', 'named'])

  await t.rejects(create('x', { isolation: 'row' }, { name: 'x' }), { ...code('INVALID'), message: /database.name/ })
  await t.rejects(create('x', { server: 'mars' }), code('INVALID'))
  for (const choice of ['eu', { mode: 'row' }, { isolation: 'table' }, { server: 'EU' }, { server: url }]) {
    const failure = await failureOf(create('x', choice))
    t.match(failure, /place (?:must return|returned)/)
    t.notMatch(failure, url)
  }
  t.equal(await tenants.get('x'), null)
})

t.test('place is not asked again for a tenant that has a location', async (t) => {
  let choice = { isolation: 'schema' }
  let fails = true
  const seed = () => { if (fails) throw new Error('Not yet') }
  const first = await dynamicApp(t, { seed, place: () => choice })
  await first.tenants.create({ id: 'a' }, { provision: false })
  await t.rejects(first.tenants.provision('a'), code('PROVISION_FAILED'))
  fails = false
  choice = { server: 'mars' }
  await first.tenants.provision('a')
  hasFields(t, await first.tenancy.placement('a'), { isolation: 'schema', server: 'default' })

  const { tenants, tenancy } = await dynamicApp(t, { url: first.url, place: () => choice })
  await tenants.create({ id: 'a', database: { adopt: true } })
  hasFields(t, await tenancy.placement('a'), { isolation: 'schema', server: 'default' })
})

t.test("a server's name is either refused or comes out clean and stable", async (t) => {
  const settings = parseDatabaseSettings({ url: server.url, servers: () => undefined }, 'shop')
  const parse = (name) => parseServerName(settings, 'server', name)
  fc.assert(fc.property(fc.uuid(), (id) => parse(` ${id.toUpperCase()}\n`) === id), { seed: 17 })
  fc.assert(fc.property(fc.string({ maxLength: 70 }), (text) => {
    try {
      return /^[\w-]{1,64}$/.test(parse(text)) && parse(parse(text)) === parse(text)
    } catch (error) {
      return error.code === 'FST_TENANCY_INVALID'
    }
  }), { seed: 17 })
  t.throws(() => parse('a'.repeat(65)), code('INVALID'))
})

t.test("a server of the function is never sent the password in the process's environment", async (t) => {
  const { add, known } = await dynamicApp(t)
  const { url } = await ordinaryOwner(server, 'stranger')
  const withoutPassword = Object.assign(new URL(url), { password: '' }).href
  known.set('bare', { url: withoutPassword }).set('own', { url: withoutPassword, options: { password: 'hunter2' } })
  process.env.PGPASSWORD = 'hunter2'
  t.teardown(() => { delete process.env.PGPASSWORD })
  t.match(await failureOf(add('a', { server: 'bare' })), /password/)
  t.equal(await whereIs(await add('b', { server: 'own' })), nameOf(url))
})
