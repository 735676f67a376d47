import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { Cluster } from 'ioredis'
import t from 'tap'
import { RedisDriver } from '../../../lib/features/cache/redis-driver.js'
import { RedisLink } from '../../../lib/shared/redis/link.js'
import { cacheContract as driverContract } from '../../../plugins/testing.js'
import { code, until } from '../../helpers/app.js'
import { freePort } from '../../helpers/programs.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { cacheApp, cacheContract } from './contract.js'

t.test('the cache on Redis', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  const setUp = async (t, options = {}) => {
    const redis = server.client(options)
    return { redis, ...await cacheApp(t, { redis, timeout: 500 }) }
  }
  const indexSize = async (redis) => await redis.zcard((await redis.keys('*index'))[0] ?? 'none')

  cacheContract(t, () => ({ redis: server.client() }))
  for (const { name, run } of driverContract(() => new RedisDriver(new RedisLink(server.client(), 5000)))) {
    t.test(name, run)
  }

  t.test('any run of calls gives what it gives in memory, and a clear leaves no key', async (t) => {
    const { one: memory } = await cacheApp(t)
    const { one, redis } = await setUp(t, { enableAutoPipelining: true })
    const text = fc.string({ unit: fc.constantFrom(...'ak\0*ÿ%'), minLength: 1, maxLength: 2 })
    const call = fc.oneof(
      fc.tuple(
        fc.constant('set'),
        text,
        fc.nat(),
        fc.record({ ttl: fc.constantFrom(undefined, 60_000), tags: fc.array(text, { maxLength: 3 }) })
      ),
      fc.tuple(fc.constantFrom('get', 'has', 'delete', 'deleteByTag'), text)
    )
    await t.resolves(fc.assert(fc.asyncProperty(fc.array(call, { minLength: 40, maxLength: 80 }), async (calls) => {
      for (const [name, ...args] of calls) if (await one[name](...args) !== await memory[name](...args)) return false
      await Promise.all([one.clear(), memory.clear()])
      return await redis.dbsize() === 0
    }), { seed: 4, numRuns: 40 }))
  })

  t.test('clearing a tenant or a tag scans nothing, however many entries there are', async (t) => {
    const { one, eleven, redis } = await setUp(t)
    await Promise.all(Array.from({ length: 900 }, (_, n) => one.set(`k${n}`, n, { tags: [n % 2 ? 'odd' : 'even'] })))
    await eleven.set('k1', 'kept', { tags: ['odd'] })
    await redis.config('RESETSTAT')
    await one.deleteByTag('odd')
    t.equal(await redis.dbsize(), 450 + 3)
    await one.clear()
    t.strictSame([await redis.dbsize(), await eleven.get('k1')], [2, 'kept'])
    t.notMatch(await redis.info('commandstats'), /cmdstat_(scan|keys)/)
  })

  t.test('the index sheds expired and evicted entries, and ends with the last', async (t) => {
    const { one, redis } = await setUp(t)
    await one.set('lasting', 1)
    await Promise.all(Array.from({ length: 200 }, (_, n) => one.set(`brief${n}`, n, { ttl: 50, tags: [`tag${n}`] })))
    await Promise.all(Array.from({ length: 20 }, (_, n) => one.set(`evicted${n}`, n, { tags: ['t'] })))
    await redis.del(await redis.keys('*evicted*'))
    await sleep(80)
    await until(async () => { await one.set('lasting', 1); return await indexSize(redis) === 2 })
    await one.set('lasting', 1, { ttl: 30 })
    await sleep(60)
    t.strictSame(await redis.keys('*'), [])
  })

  t.test('a value whose index was evicted is a miss, and a purge still finds it', async (t) => {
    const { app, one, redis } = await setUp(t)
    await one.set('k', 'stale', { tags: ['t'] })
    await redis.del(await redis.keys('*index'))
    await one.set('other', 1)
    t.strictSame([await one.get('k'), await one.has('k')], [undefined, false])
    await app.tenancy.tenants.delete(1)
    await app.tenancy.tenants.purge(1)
    t.strictSame(await redis.keys('*'), [])
  })

  t.test('stored entries of format 1 open, and those of a newer Node are a miss', async (t) => {
    const { central, redis } = await setUp(t)
    const space = 'tenancy:v1:default:cache:central::'
    await redis.set(`${space}v:k`, Buffer.from('ff0f22026869', 'hex'))
    await redis.zadd(
      `${space}index`,
      0,
      Buffer.from('kk\xff0000000000000000\xfft', 'latin1'),
      0,
      'pk',
      0,
      Buffer.from('tt\xffk', 'latin1')
    )
    t.equal(await central.get('k'), 'hi')
    await redis.set(`${space}v:k`, Buffer.from('ff7f22026869', 'hex'))
    t.equal(await central.get('k'), undefined)
    await central.deleteByTag('t')
    t.equal(await redis.dbsize(), 0)
  })

  t.test('with Redis down calls fail and are not sent later, a purge can be rerun, and all recovers', async (t) => {
    const { app, one, eleven, redis } = await setUp(t, { maxRetriesPerRequest: null })
    await Promise.all([one.set('k', 'before'), eleven.set('k', 1), app.tenancy.tenants.delete(11)])
    await server.stop()
    await until(() => redis.status !== 'ready')
    await Promise.all(
      [one.set('k', 'during'), one.get('k'), one.clear()].map((call) =>
        t.rejects(call, code('REDIS_UNAVAILABLE')).then((error) => t.equal(error.statusCode, 503))
      )
    )
    await t.rejects(app.tenancy.tenants.purge(11), code('PURGE_FAILED'))
    await server.restart()
    await until(() => redis.status === 'ready')
    t.equal(await one.get('k'), 'before')
    await one.set('k', 'script is loaded')
    redis.disconnect(true)
    await once(redis, 'reconnecting')
    await Promise.all([one.set('k', 'older'), once(redis, 'ready').then(() => one.set('k', 'newer'))])
    t.equal(await one.get('k'), 'newer', 'a write that waited is not overtaken')
    await app.tenancy.tenants.purge(11)
    t.strictSame(await redis.keys('*:11:*'), [])
    await app.close()
    t.equal(await redis.ping(), 'PONG', 'the client is left open')
  })

  t.test('a full server gives a coded error, and the entry stays as it was', async (t) => {
    const { one, redis } = await setUp(t)
    await one.set('k', 'before')
    await redis.config('SET', 'maxmemory', '1')
    await t.rejects(one.set('k', 'after'), code('REDIS_UNAVAILABLE'))
    await redis.config('SET', 'maxmemory', '0')
    t.equal(await one.get('k'), 'before')
  })

  t.test('getOrSet returns its result when Redis refuses to store it', async (t) => {
    const { one, redis } = await setUp(t)
    await redis.config('SET', 'maxmemory', '1')
    const result = await one.getOrSet('k', () => 'made').finally(() => redis.config('SET', 'maxmemory', '0'))
    t.strictSame([result, await one.has('k')], ['made', false])
  })

  for (const policy of ['volatile-lru', 'volatile-ttl', 'allkeys-lru']) {
    t.test(`entries with no ttl do not fill a server that has the policy ${policy}`, async (t) => {
      const redis = (await testRedis(t, ['--appendonly', 'no', '--maxmemory-policy', policy])).client()
      const { one } = await cacheApp(t, { redis })
      const used = Number(/used_memory:(\d+)/.exec(await redis.info('memory'))[1])
      await redis.config('SET', 'maxmemory', used + 1_000_000)
      for (let n = 0; n < 200; n++) await one.set(`k${n}`, 'x'.repeat(20_000), { tags: ['t'] })
      t.match(await redis.info('stats'), /evicted_keys:[1-9]/)
      await one.deleteByTag('t')
      const left = await Promise.all(Array.from({ length: 200 }, (_, n) => one.has(`k${n}`)))
      t.equal(left.includes(true), false)
    })
  }

  t.test('every key can be evicted, also one that was stored with no expiry, and none expires early', async (t) => {
    const { one, redis } = await setUp(t)
    await one.set('old', 1)
    for (const key of await redis.keys('*')) await redis.persist(key)
    const readYears = async () =>
      await Promise.all((await redis.keys('*')).map(async (key) => Math.round(await redis.ttl(key) / 31_557_600)))
    await until(async () => { await one.set('new', 1); return !(await readYears()).includes(0) })
    t.strictSame(await readYears(), [100, 100, 100])
  })

  t.test('the eviction of any key never brings back a replaced or deleted entry', async (t) => {
    const { one, redis } = await setUp(t)
    const [key, tag] = [fc.constantFrom('a', 'b', 'c'), fc.constantFrom('x', 'y')]
    const call = fc.oneof(
      fc.tuple(fc.constant('set'), key, fc.nat(), fc.record({
        ttl: fc.constantFrom(undefined, 60_000),
        tags: fc.array(tag, { maxLength: 2 })
      })),
      fc.tuple(fc.constant('evict'), fc.nat()),
      fc.oneof(fc.tuple(fc.constant('delete'), key), fc.tuple(fc.constant('deleteByTag'), tag), fc.constant(['clear']))
    )
    const { one: memory } = await cacheApp(t)
    await t.resolves(fc.assert(fc.asyncProperty(fc.array(call, { minLength: 30, maxLength: 50 }), async (calls) => {
      for (const [name, ...args] of [['clear'], ...calls]) {
        if (name === 'evict') {
          const keys = (await redis.keys('*')).sort()
          await redis.del(keys[args[0] % keys.length] ?? 'none')
        } else {
          await Promise.all([one[name](...args), memory[name](...args)])
        }
        for (const each of 'abc') if (![undefined, await memory.get(each)].includes(await one.get(each))) return false
      }
      return true
    }), { seed: 6, numRuns: 20 }))
  })

  t.test('a lazy client works, and a cluster, a key prefix or a URL is refused at boot', async (t) => {
    await t.resolves(setUp(t, { lazyConnect: true }))
    const node = await testRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', String(await freePort())])
    const refused = [
      [{ redis: new Cluster([], { lazyConnect: true }) }, /Cluster/],
      [{ redis: node.client({ db: 0 }) }, /Cluster/],
      [{ redis: server.client({ keyPrefix: 'x:' }) }, /namespace/],
      [{ redis: 'redis://:hunter2@localhost' }, /^(?!.*hunter2).*ioredis client/],
      [{ redis: server.client(), maxEntries: 5 }, /maxmemory/]
    ]
    for (const [options, message] of refused) await t.rejects(cacheApp(t, options), { ...code('BAD_OPTION'), message })
  })
})
