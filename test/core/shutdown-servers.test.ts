// The grace period of app.close(), with every resource on a real server.
import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'drizzle-orm'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantQueue from '../../plugins/queue.js'
import tenantRedis from '../../plugins/redis.js'
import tenantStorage from '../../plugins/storage.js'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { buildApp, code, gate, listen, overHttp } from '../helpers/app.js'
import { databaseApp, folderWith, valuesOf } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'
import { redisServer, testRedis } from '../helpers/redis.js'

const server = await testPostgres(t)
const { skip } = redisServer
const redis = skip ? undefined : await testRedis(t)

async function setUp (t, serverOptions = {}) {
  const url = await server.newDatabase()
  const parts = await databaseApp(t, url, {
    isolation: 'schema',
    files: { '0000_notes': 'create table notes (body text)' },
    core: { store: postgresStore({ url }) },
    server: serverOptions
  })
  const { app, tenants } = parts
  const client = redis.client()
  await app.register(tenantCache, { redis: client })
  await app.register(tenantRedis, { client })
  await app.register(tenantQueue, { connection: client })
  await app.register(tenantStorage, { root: (await folderWith(t)).path })
  // This is added last, so Fastify runs it first.
  app.addHook('onClose', async () => client.disconnect())
  app.tenancy.addResource('mailer', { open: () => ({ isOpen: true }), close: (mailer) => { mailer.isOpen = false } })
  for (const id of ['a', 'b']) await tenants.create({ id })

  async function useEverything (scope) {
    const { id } = scope.tenant
    await scope.db.execute(sql`insert into notes values (${id})`)
    await scope.cache.set('key', id)
    await scope.redis.set('key', id)
    await scope.storage.put('key', id)
    await scope.queue('mail').add('send', id)
    await tenants.list()
    return scope.mailer.isOpen && await scope.cache.get('key')
  }
  return { ...parts, useEverything }
}

t.test('work of every kind keeps all its resources while the app closes', { skip }, async (t) => {
  const { app, tenancy, tenants, useEverything } = await setUp(t)
  const closing = gate()
  const late = async (scope) => { await closing.opened; await sleep(100); return await useEverything(scope) }
  const responded = gate()
  app.addHook('preClose', async () => closing.open())
  async function onResponse (request) {
    responded.open(late(request.tenancy))
    await responded.opened
  }
  app.get('/', { onResponse }, () => '')
  await tenants.create({ id: 'gone' })
  await tenants.delete('gone')
  tenancy.addProvisioner('late', { provision: late, purge: async () => { await closing.opened; await sleep(100) } })
  await overHttp(await listen(app), 'a.app.test')
  const [held, release] = await tenancy.run('b', (scope) => [scope, scope.hold()])

  const outcomes = Promise.all([
    responded.opened,
    late(held).finally(release),
    tenancy.run('a', late),
    tenancy.each(late, { tenants: ['a', 'b'], concurrency: 1 }).then((results) => results.map(({ value }) => value)),
    tenants.create({ id: 'c' }).then(({ status }) => status),
    tenants.provision('b').then(({ status }) => status),
    tenants.purge('gone').then(() => 'purged')
  ])
  await app.close()
  t.strictSame(await outcomes, ['a', 'b', 'a', ['a', 'b'], 'active', 'active', 'purged'])
})

t.test('a migration run reaches every tenant while the app closes', { skip }, async (t) => {
  const { app, tenancy, folder } = await setUp(t)
  await folder.add('0001_slow', 'select pg_sleep(0.1); create table more (body text)')
  await app.ready()
  const results = tenancy.migrations.run({ concurrency: 1 })
  await app.close()
  t.strictSame((await results).map(({ error, migrations }) => error ?? migrations), [['0001_slow'], ['0001_slow']])
})

// Each of these takes the whole grace period, so they run at the same time.
t.test('work that outlasts the grace period', { skip, jobs: 4 }, async (t) => {
  t.test('is told that the app has closed, and reports no success', async (t) => {
    const warnings = []
    const logger = { level: 'warn', stream: { write: (line) => warnings.push(JSON.parse(line).msg) } }
    const { app, tenancy, tenants } = await setUp(t, { logger })
    const closed = gate()
    const after = (use) => tenancy.run('a', async (scope) => { await closed.opened; await use(scope) })
    tenancy.addProvisioner('late', { provision: ({ db }) => closed.opened.then(() => valuesOf(db, 'select 1')) })
    const uses = [
      (scope) => valuesOf(scope.db, 'select 1'),
      () => valuesOf(tenancy.db, 'select 1'),
      () => tenancy.cache.get('key'),
      () => tenancy.redis.get('key'),
      () => tenancy.storage.put('key', 'late'),
      () => tenancy.queue('mail').add('send', {}),
      () => tenancy.mailer,
      () => tenants.update('a', { type: 'late' })
    ]
    const outcomes = Promise.allSettled([
      tenancy.each(() => closed.opened, { concurrency: 1 }),
      tenants.create({ id: 'c' }),
      ...uses.map(after)
    ])
    await app.close()
    closed.open()

    const [each, create, ...others] = (await outcomes).map(({ reason }) => reason)
    t.strictSame(others.map((error) => error?.code), uses.map(() => 'FST_TENANCY_CLOSED'))
    t.match(others[0].message, /outlasted its grace period/)
    t.strictSame(each.results.map(({ tenantId }) => tenantId), ['a'])
    t.strictSame(each.failures.map(({ tenantId, error }) => [tenantId, error.code]), [['b', 'FST_TENANCY_CLOSED']])
    t.strictSame([create.code, create.cause.code], ['FST_TENANCY_PROVISION_FAILED', 'FST_TENANCY_CLOSED'])
    t.equal(warnings.filter((message) => message.includes('still in progress')).length, 1)
  })

  t.test('does not stop an app.close() that it awaits itself', async (t) => {
    const app = await buildApp(t)
    t.equal(await app.tenancy.run('A', async () => { await app.close(); return 'closed' }), 'closed')
  })

  t.test('does not let each() succeed with only the first page of tenants', async (t) => {
    const app = await buildApp(t)
    for (let id = 0; id < 1000; id++) await app.tenancy.tenants.create({ id })
    let visits = 0
    const visit = async () => { if (++visits === 1000) await app.close() }
    await t.rejects(app.tenancy.each(visit, { concurrency: 1 }), code('CLOSED'))
  })

  t.test('leaves time for the last call of a consumer that only an onClose hook stops', async (t) => {
    const app = await buildApp(t)
    app.tenancy.addResource('thing', { view: (owner) => () => owner.scope().tenant.id })
    const calls = []
    const consume = () => calls.push(app.tenancy.run('A', async (scope) => { await sleep(1500); return scope.thing() }))
    const timer = setInterval(consume, 100)
    app.addHook('onClose', async () => clearInterval(timer))
    consume()
    await app.close()
    t.strictSame(new Set(await Promise.all(calls)), new Set(['A']))
  })
})
