import t from 'tap'
import { code, until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { purge, redisApp } from './setup.js'

const { skip } = redisServer

function record (redis, event = 'message') {
  const heard = []
  redis.on(event, (...args) => heard.push(args))
  return heard
}

for (const protocol of [2, 3]) {
  t.test(`a message reaches only its own tenant, without the prefix, on RESP${protocol}`, { skip }, async (t) => {
    const { app, a, b } = await redisApp(t, (await testRedis(t)).client({ protocol }))
    const central = app.tenancy.central.redis
    const [ofA, patterns, buffers, ofB, ofCentral] = [
      record(a),
      record(a, 'pmessage'),
      record(a, 'messageBuffer'),
      record(b, 'pmessage'),
      record(central)
    ]
    t.equal(await a.subscribe('né', Buffer.from([255])), 2)
    await Promise.all([a.psubscribe('n*'), b.psubscribe('*'), central.subscribe('né')])
    await a.publish('né', 'for a')
    await a.publish(Buffer.from([255]), 'bytes')
    await b.publish('né', 'for b')
    await central.publish('né', 'last')
    await until(() => ofCentral.length > 0)
    t.strictSame(ofA.map(([, message]) => message), ['for a', 'bytes'])
    t.strictSame(patterns, [['n*', 'né', 'for a']])
    t.strictSame(buffers[1], [Buffer.from([255]), Buffer.from('bytes')])
    t.strictSame(ofB, [['*', 'né', 'for b']])
    t.strictSame(ofCentral, [['né', 'last']])
    t.strictSame([await a.unsubscribe(), await a.punsubscribe('n*'), await a.publish('né', 'unheard')], [1, 0, 0])
  })
}

t.test('two scopes of one tenant do not unsubscribe each other, and a failing listener stops nobody', { skip }, async (t) => {
  const { a, viewOf } = await redisApp(t, (await testRedis(t)).client())
  const second = await viewOf('A')
  let calls = 0
  const removed = () => { calls += 100 }
  second.on('message', () => { throw new Error('sync') }).on('message', async () => { throw new Error('async') })
  second.once('message', () => calls++).on('message', removed).off('message', removed)
  const [first, later] = [record(a), record(second)]
  await Promise.all([a.subscribe('c'), second.subscribe('c')])
  await a.unsubscribe('c')
  await Promise.all([a.publish('c', '1'), a.publish('c', '2')])
  await until(() => later.length === 2)
  t.strictSame([first, calls], [[], 1])
})

t.test('listeners run as the message\'s tenant, and only one added at boot hears several', { skip }, async (t) => {
  const { app, a, b } = await redisApp(t, (await testRedis(t)).client())
  const { redis, run, central } = app.tenancy
  const heard = []
  const listener = (name) => (_channel, message) => heard.push(`${name} ${message} ${app.tenancy.current?.id}`)
  redis.on('message', listener('boot'))
  await run('A', () => redis.on('message', listener('own')).subscribe('c'))
  await run('A', () => central.redis.on('message', listener('central')).subscribe('c'))
  await Promise.all([a.subscribe('c'), run('B', () => redis.subscribe('c'))])
  await Promise.all([a.publish('c', 'a'), b.publish('c', 'b'), central.redis.publish('c', 'c')])
  await until(() => heard.length >= 4)
  t.strictSame(heard, ['own a A', 'boot a A', 'boot b B', 'central c undefined'])
})

t.test('all tenants share one further connection, which opens on first use and closes with the app', { skip }, async (t) => {
  const { app, client, viewOf } = await redisApp(t, (await testRedis(t)).client())
  const connections = async () => (await client.client('LIST')).trim().split('\n').length
  t.equal(await connections(), 1)
  await Promise.all(
    Array.from({ length: 200 }, async () => (await viewOf((await app.tenancy.tenants.create({})).id)).subscribe('c'))
  )
  t.equal(await connections(), 2)
  await app.close()
  await until(async () => await connections() === 1)
})

t.test('a tenant\'s subscriptions are bounded, and end with its purge', { skip }, async (t) => {
  const { app, a, b, client, viewOf } = await redisApp(t, (await testRedis(t)).client())
  await a.subscribe(Array.from({ length: 10_000 }, (_, at) => at))
  await t.rejects((await viewOf('A')).psubscribe('*'), /Too many subscriptions/)
  await b.subscribe('c')
  await purge(app, 'A')
  await until(async () => (await client.pubsub('CHANNELS')).length === 1)
  await t.rejects(a.subscribe('c'), code('NOT_FOUND'))
  t.equal(await a.off('message', () => {}).unsubscribe(), 0)
})

t.test('subscriptions return after a restart, but not one that failed meanwhile', { skip }, async (t) => {
  const server = await testRedis(t)
  const { a, client } = await redisApp(t, server.client(), { timeout: 400 })
  const heard = record(a)
  await Promise.all([a.subscribe('c'), a.psubscribe('p*')])
  await server.stop()
  await t.rejects(a.subscribe('failed'), code('REDIS_UNAVAILABLE'))
  await server.restart()
  await until(async () => await a.publish('p1', '').catch(() => 0) === 1)
  await a.publish('c', 'back')
  await until(() => heard.length > 0)
  t.strictSame(await client.pubsub('CHANNELS'), [`${a.prefix}c`])
})

t.test('a request with no tenant cannot listen to every tenant', { skip: redisServer.skip }, async (t) => {
  const { app } = await redisApp(t, (await testRedis(t)).client())
  const listen = async () => { app.tenancy.redis.on('message', () => {}); return 'listening' }
  for (const mode of ['central', 'universal', false]) app.get(`/${mode}`, { config: { tenancy: mode } }, listen)
  await t.rejects(app.tenancy.runWithoutTenant(listen), { code: /^FST_TENANCY_NO_TENANT$/ })
  for (const mode of ['central', 'universal', false]) {
    t.match((await app.inject({ url: `/${mode}`, headers: { host: 'app.test' } })).body, /NO_TENANT/)
  }
  await t.rejects(listen(), { code: /^FST_TENANCY_NO_TENANT$/ })
})
