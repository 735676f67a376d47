import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { RedisLink } from '../../../lib/shared/redis/link.js'
import { code } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { cacheApp } from './contract.js'

const outcomes = async (calls) => (await Promise.allSettled(calls)).map(({ status, value, reason }) =>
  status === 'fulfilled' ? value : reason.code ?? /WRONGTYPE/.exec(reason.message)?.[0])

t.test('cache calls that are made in one tick', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  const setUp = async (t, options = {}) => {
    const redis = server.client(options)
    const caches = await cacheApp(t, { redis })
    // This loads the script.
    await caches.one.has('k')
    return { redis, ...caches }
  }

  t.test('share calls of the script, except for a large value', async (t) => {
    const { one, eleven, redis } = await setUp(t)
    const countCalls = async (values) => {
      await redis.config('RESETSTAT')
      await Promise.all(values.map((value, n) => (n % 2 ? one : eleven).set(`k${n}`, value)))
      t.strictSame(await Promise.all(values.map((_, n) => (n % 2 ? one : eleven).get(`k${n}`))), values)
      return Number(/cmdstat_evalsha:calls=(\d+)/.exec(await redis.info('commandstats'))[1])
    }
    t.equal(await countCalls(Array.from({ length: 32 }, (_, n) => 'v'.repeat(n))), 2 + 2)
    t.equal(await countCalls([1, 2, 'x'.repeat(1_000_000), 4, 5]), 3 + 1)
  })

  for (const enableAutoPipelining of [false, true]) {
    t.test(`take effect in order, each for its own tenant, with auto-pipelining ${enableAutoPipelining}`, async (t) => {
      const [real, memory] = [await setUp(t, { enableAutoPipelining }), await cacheApp(t)]
      const text = fc.constantFrom('a', 'b', '\0', '"\\', 'ÿ😀', '\u2028')
      const value = fc.oneof(fc.nat(), fc.string({ unit: 'grapheme' }), fc.constant('x'.repeat(20_000)))
      const options = fc.record({ ttl: fc.constantFrom(undefined, 60_000), tags: fc.array(text, { maxLength: 2 }) })
      const call = fc.tuple(fc.constantFrom('one', 'eleven', 'central'), fc.oneof(
        { weight: 5, arbitrary: fc.tuple(fc.constant('set'), text, value, options) },
        { weight: 5, arbitrary: fc.tuple(fc.constantFrom('get', 'has'), text) },
        { weight: 1, arbitrary: fc.tuple(fc.constantFrom('delete', 'deleteByTag', 'clear'), text) }
      ))
      await t.resolves(fc.assert(fc.asyncProperty(fc.array(call, { minLength: 60, maxLength: 90 }), async (calls) => {
        const run = async (caches) =>
          JSON.stringify(await Promise.all(calls.map(([who, [name, ...args]]) => caches[who][name](...args))))
        return await run(real) === await run(memory)
      }), { seed: 3, numRuns: 40 }))
    })
  }

  t.test('are not overtaken by another plugin\'s command on the same client', async (t) => {
    const { one, redis } = await setUp(t)
    const [, size] = await Promise.all([one.set('k', 1), new RedisLink(redis).call((client) => client.dbsize())])
    t.equal(size, 2)
  })

  t.test('fail one by one, and a failure gives nobody another\'s value', async (t) => {
    const { one, eleven, redis } = await setUp(t)
    await one.set('k', 'first')
    await redis.set((await redis.keys('*index'))[0], 'no sorted set')
    t.strictSame(
      await outcomes([
        eleven.set('a', 'before'), one.set('k', 'secret of one'), eleven.set('b', 'after'),
        one.get('k'), eleven.get('a'), eleven.get('b')
      ]),
      [undefined, 'WRONGTYPE', undefined, 'WRONGTYPE', 'before', 'after']
    )
  })

  t.test('fail together with an error that shows nobody another\'s key or value', async (t) => {
    const admin = server.client()
    await admin.acl('SETUSER', 'app', 'on', 'nopass', '~*', '&*', '+@all')
    const { one, eleven } = await setUp(t, { username: 'app', password: 'any' })
    for (const command of ['evalsha', 'eval']) {
      await admin.acl('SETUSER', 'app', '+@all', `-${command}`)
      await admin.script('FLUSH')
      const [{ reason }] = await Promise.allSettled([one.get('k'), eleven.set('secret key', 1)])
      t.match(reason.message, 'NOPERM')
      t.notMatch(inspect(reason, { depth: null }), 'secret key')
    }
  })

  t.test('keep the longest keys and tags, and a list of tags with a gap, apart from the others', async (t) => {
    const { one, eleven } = await setUp(t, { stringNumbers: true })
    const long = '\0'.repeat(1022)
    const tags = Array.from({ length: 64 }, (_, n) => long + n)
    t.strictSame(
      await outcomes([
        one.set(long, '', { tags, ttl: 3_155_760_000_000 }), one.set('\ud800', 1), one.set('k', 1, { ttl: 1e21 }),
        one.set('gap', 2, { tags: Object.assign([], { 1: 'tag' }) }), eleven.set(long, Buffer.alloc(0)),
        one.get(long), one.get('gap'), eleven.get(long), eleven.get('gap'), one.deleteByTag(tags[63]), one.has(long)
      ]),
      [
        undefined, 'FST_TENANCY_INVALID', 'FST_TENANCY_INVALID', undefined, undefined,
        '', 2, Buffer.alloc(0), undefined, undefined, false
      ]
    )
  })

  t.test('read on a replica, where each write is refused', async (t) => {
    const { one, eleven, redis } = await setUp(t)
    await one.set('k', 'kept')
    await redis.replicaof('127.0.0.1', server.port)
    const results = await outcomes([eleven.set('k', 1), one.get('k'), eleven.get('k')])
    await server.client().replicaof('NO', 'ONE')
    t.strictSame(results, ['FST_TENANCY_REDIS_UNAVAILABLE', 'kept', undefined])
  })

  t.test('read and delete on a full server, where no write gets in behind them', async (t) => {
    const { one, eleven, redis } = await setUp(t)
    await Promise.all([one.set('k', 'kept'), eleven.set('k', 'doomed')])
    await redis.config('SET', 'maxmemory', '1')
    const results = await outcomes([one.set('k', 1), one.get('k'), eleven.delete('k'), one.set('k', 2), one.get('k')])
    await redis.config('SET', 'maxmemory', '0')
    t.strictSame(results, ['FST_TENANCY_REDIS_UNAVAILABLE', 'kept', true, 'FST_TENANCY_REDIS_UNAVAILABLE', 'kept'])
  })

  t.test('each count towards the limit of waiting commands', async (t) => {
    const link = new RedisLink(server.client(), 5000)
    const batch = link.call((client) => client.ping(), 100_000)
    await t.rejects(link.call((client) => client.ping()), code('REDIS_UNAVAILABLE'))
    await batch
    t.equal(await link.call((client) => client.ping()), 'PONG')
  })

  t.test('leave an index that lasts as long as its last entry', async (t) => {
    const { one, redis } = await setUp(t)
    const HOUR = 3_600_000
    const set = fc.tuple(fc.constantFrom('a', 'b', 'c'), fc.constantFrom(undefined, HOUR, 2 * HOUR, 3 * HOUR))
    await t.resolves(fc.assert(fc.asyncProperty(fc.array(set, { minLength: 1, maxLength: 4 }), async (sets) => {
      await Promise.all(sets.map(([key, ttl]) => one.set(key, 1, { ttl })))
      const hours = async (pattern) =>
        await Promise.all((await redis.keys(pattern)).map(async (key) => Math.round(await redis.pttl(key) / HOUR)))
      return (await hours('*index'))[0] === Math.max(...await hours('*:v:*'))
    }), { seed: 5, numRuns: 200 }))
  })

  t.test('keep an index from growing while entries expire', async (t) => {
    const { one, redis } = await setUp(t)
    await one.set('lasting', 1)
    for (let round = 0; round < 30; round++) {
      await Promise.all(Array.from({ length: 100 }, (_, n) => one.set(`${round} ${n}`, n, { ttl: 1 })))
      await sleep(3)
    }
    t.ok(await redis.zcard((await redis.keys('*index'))[0]) < 1000, 'of 6,000 members')
  })
})
