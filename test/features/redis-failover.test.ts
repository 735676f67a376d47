import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantHandoff from '../../plugins/handoff.js'
import tenantQueue from '../../plugins/queue.js'
import tenantRedis from '../../plugins/redis.js'
import { redisStore } from '../../plugins/stores/redis.js'
import { ask, buildApp, code, gate, until, whoami } from '../helpers/app.js'
import { testProxy } from '../helpers/proxy.js'
import { redisServer, testRedis, testRedisPair } from '../helpers/redis.js'
import { reaches } from './queue/setup.js'
import { redisApp } from './redis/setup.js'

const { skip } = redisServer
/** A limit on waiting that a busy machine keeps to. It is less than the 30 s after which BullMQ recovers a job. */
const PATIENCE = 15_000
const health = (state) =>
  ({ ready: state === 'up', store: state, servers: {}, checks: { cache: state, redis: state, queue: state } })

// The tests have servers of their own, and spend their time waiting for timers.
t.jobs = 5

/** An app with everything that uses Redis. Each part has its own client, so that none is healed by another. */
async function fullApp (t, pair, connection = pair.client()) {
  const app = await buildApp(t, { store: redisStore({ client: pair.client() }) })
  await app.register(tenantCache, { redis: pair.client(), readiness: true })
  await app.register(tenantRedis, { client: pair.client(), allowScripts: true, readiness: true })
  await app.register(tenantQueue, { connection, readiness: true })
  await app.register(tenantHandoff, { redis: pair.client(), onLogin () {} })
  app.get('/', whoami)
  const [jobs, messages] = [[], []]
  app.tenancy.work('mail', (job) => { jobs.push(job.name) })
  await app.ready()
  const { cache, redis, mail } = await app.tenancy.run('A', ({ cache, redis, queue }) => {
    return { cache, redis, mail: queue('mail') }
  })
  redis.on('message', (_channel, message) => messages.push(message))
  await redis.subscribe('news')
  await reaches(await mail.add('before', 0), 'completed')
  const writes = {
    store: () => app.tenancy.tenants.update('A', { data: { n: Math.random() } }),
    cache: () => cache.set('k', 1),
    command: () => redis.incr('command'),
    pipeline: () => redis.pipeline().get('k').incr('pipeline').exec(),
    transaction: () => redis.multi().incr('transaction').exec(),
    script: () => redis.eval("return redis.call('incr', KEYS[1])", 1, 'script'),
    scriptInTransaction: () => redis.multi().eval("return redis.call('incr', KEYS[1])", 1, 'both').exec(),
    handoff: () => app.tenancy.handoff('A', { userId: 1 }),
    job: () => mail.add('job', 0),
    bulk: () => mail.addBulk([{ name: 'bulk', data: 0 }])
  }
  return { app, redis, mail, jobs, messages, writes }
}

/** Another process, which is connected to the present primary. */
async function otherApp (t, pair) {
  const client = pair.primary.admin
  const app = await buildApp(t, { store: redisStore({ client }) }, { seed: false })
  await app.register(tenantRedis, { client })
  await app.register(tenantQueue, { connection: client })
  return app.tenancy
}

for (const old of ['replica', 'isolated']) {
  t.test(`writes get a 503 from an old primary (${old}), and work once the address has moved`, { skip }, async (t) => {
    const pair = await testRedisPair(t)
    const { app, redis, jobs, writes } = await fullApp(t, pair)
    t.strictSame(await app.tenancy.readiness(), health('up'))
    await pair.failover({ old, switchAddress: false })

    await Promise.all(Object.entries(writes).map(async ([name, write]) => {
      const error = await write().then(() => ({}), (error) => error)
      const expected = `FST_TENANCY_${name === 'store' ? 'STORE' : 'REDIS'}_UNAVAILABLE`
      t.strictSame([error.code, error.statusCode, error.cause?.name], [expected, 503, 'ReplyError'], name)
    }))
    t.strictSame(await app.tenancy.readiness(), health('down'))

    pair.switchAddress()
    await until(async () => (await app.tenancy.readiness()).ready, PATIENCE)
    await until(() => writes.handoff().then(() => true, () => false), PATIENCE)
    for (const write of Object.values(writes)) await write()
    t.strictSame(
      await redis.mget('command', 'pipeline', 'transaction', 'script', 'both'),
      ['1', '1', '1', '1', '1'],
      'no refused write was sent again'
    )
    await until(() => jobs.length >= 3, PATIENCE)
    t.strictSame(jobs, ['before', 'job', 'bulk'])
  })
}

for (const old of ['unlinked', 'isolated']) {
  t.test(`an idle app leaves an old primary (${old}), with its subscribers and workers`, { skip }, async (t) => {
    const pair = await testRedisPair(t)
    const { app, jobs, messages, writes } = await fullApp(t, pair, { host: '127.0.0.1', port: pair.proxy.port })
    t.equal(await ask(app, 'b.app.test'), 'B')
    await pair.failover({ old })
    const other = await otherApp(t, pair)
    await other.tenants.suspend('B')
    await other.run('A', ({ queue }) => queue('mail').add('after', 0))

    const countClients = async () => (await pair.secondary.admin.client('LIST')).trim().split('\n').length
    await until(async () => await countClients() === 1, PATIENCE)
    await until(async () => await ask(app, 'b.app.test') === '403 SUSPENDED', PATIENCE)
    await until(async () => await other.run('A', ({ redis }) => redis.publish('news', 'hello')) === 1, PATIENCE)
    await until(() => messages.length > 0 && jobs.length > 1, PATIENCE)
    t.strictSame([messages, jobs], [['hello'], ['before', 'after']])
    for (const [name, write] of Object.entries(writes)) await t.resolves(write(), name)
  })
}

t.test('a job that ends during a failover is recorded as completed, and runs once', { skip }, async (t) => {
  const pair = await testRedisPair(t)
  const app = await buildApp(t)
  await app.register(tenantQueue, { connection: pair.client() })
  const [started, demoted] = [gate(), gate()]
  let runs = 0
  app.tenancy.work('mail', async () => {
    runs++
    started.open()
    await demoted.opened
  })
  await app.ready()
  const job = await app.tenancy.central.queue('mail').add('x', 0, { attempts: 3 })
  await started.opened
  await pair.failover({ switchAddress: false })
  demoted.open()
  await sleep(200)
  pair.switchAddress()
  await until(async () => await job.getState() === 'completed', PATIENCE)
  t.equal(runs, 1)
})

t.test('no client waits for an old primary that is loading its data', { skip }, async (t) => {
  const args = ['--enable-debug-command', 'yes', '--loading-process-events-interval-bytes', '1024']
  const pair = await testRedisPair(t, args)
  const { app, mail, jobs } = await fullApp(t, pair)
  await pair.failover({ old: 'isolated', switchAddress: false })
  const { admin } = pair.secondary
  await admin.config('SET', 'rdbcompression', 'no', 'key-load-delay', '20000')
  await admin.debug('POPULATE', 3000, 'more', 1024)
  admin.debug('RELOAD').catch(() => {})
  await until(() => mail.getJob('x').then(() => false, ({ cause }) => /LOADING/.test(cause.message)), PATIENCE)
  await sleep(2500)
  pair.switchAddress()
  await until(async () => (await app.tenancy.readiness()).ready, PATIENCE)
  await mail.add('after', 0)
  await t.resolves(until(() => jobs.includes('after'), PATIENCE))
})

t.test("a reconnection repeats and loses no command, of the plugin's or of the app's", { skip }, async (t) => {
  const server = await testRedis(t)
  const proxy = await testProxy(t, server.url)
  const admin = server.client()
  const { app, a, client } = await redisApp(t, server.client({ port: proxy.port }), { allowScripts: true })
  let tenantOfEvent = 'no event'
  client.once('ready', () => { tenantOfEvent = app.tenancy.current })
  let sent = 0
  const deadline = Date.now() + PATIENCE
  const isWriting = () => tenantOfEvent === 'no event' && Date.now() < deadline
  const writers = [a, a, client, client].map(async (redis) => {
    while (isWriting()) {
      sent++
      await redis.incr('n')
    }
  })
  const refused = app.tenancy.run('A', ({ redis }) => redis.eval("return redis.error_reply('READONLY test')", 0))
  await t.rejects(refused, code('REDIS_UNAVAILABLE'))
  await Promise.all(writers)
  t.equal(Number(await a.get('n')) + Number(await client.get('n')), sent)
  t.equal(tenantOfEvent, null, "the new connection's events run as no tenant")

  await admin.config('SET', 'min-replicas-to-write', '1')
  await admin.config('RESETSTAT')
  const start = Date.now()
  for (let n = 0; n < 50; n++) await a.incr('n').catch(() => {})
  const connections = Number(/total_connections_received:(\d+)/.exec(await admin.info('stats'))[1])
  t.ok(connections <= 2 + (Date.now() - start) / 1000, 'it reconnects at most once a second')
  t.type(await a.get('n'), 'string', 'reads go on')
})

t.test('a read replica stays ready, and a client that never reconnects stays open', { skip }, async (t) => {
  const pair = await testRedisPair(t)
  const options = { connections: { replica: pair.secondary.admin }, readiness: true }
  const { app, a, client } = await redisApp(t, pair.client({ retryStrategy: () => null }), options)
  t.strictSame((await app.tenancy.readiness()).checks, { redis: 'up', 'redis:replica': 'up' })
  t.strictSame(await pair.primary.admin.keys('*'), [], 'the check stores nothing')
  await a.set('k', 1)
  await pair.failover()
  await t.rejects(a.set('k', 2), code('REDIS_UNAVAILABLE'))
  t.strictSame([await a.get('k'), client.status], ['1', 'ready'])
})

t.test('a subscriber that was left on the old primary follows the client', { skip }, async (t) => {
  const pair = await testRedisPair(t)
  const { a, client } = await redisApp(t, pair.client())
  await a.subscribe('news')
  const id = await client.client('ID')
  await pair.failover({ old: 'unlinked' })
  await pair.secondary.admin.client('KILL', 'ID', id)
  await t.resolves(until(async () => await pair.primary.admin.publish(`${a.prefix}news`, '') === 1, PATIENCE))
})
