import Fastify from 'fastify'
import fc from 'fast-check'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenancy, { memoryStore } from '../../plugins/tenancy.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { extractRelease, releaseSkip } from './earlier-release.js'

t.test('the cache on Redis, shared with the earlier release', { skip: redisServer.skip || releaseSkip }, async (t) => {
  const load = await extractRelease(t)
  const redis = (await testRedis(t)).client()
  const store = memoryStore()
  async function boot (core, cache, options) {
    const app = Fastify()
    t.teardown(() => app.close())
    await app.register(core, { centralDomains: ['app.test'], store })
    await app.register(cache, options)
    return app.tenancy
  }
  const apps = {
    earlier: await boot((await load('tenancy')).default, (await load('cache')).default, { redis }),
    current: await boot(tenancy, tenantCache, { redis })
  }
  const memory = await boot(tenancy, tenantCache, {})
  const ids = ['1', '11']
  for (const id of ids) await apps.current.tenants.create({ id })
  const use = (app, id, name, ...args) => app.run(id, ({ cache }) => cache[name](...args))

  t.test('each reads, replaces and clears what the other wrote', async (t) => {
    const text = fc.constantFrom('a', 'b', '\0', 'ÿ*')
    const options = fc.record({ ttl: fc.constantFrom(undefined, 60_000), tags: fc.array(text, { maxLength: 2 }) })
    const release = fc.constantFrom('earlier', 'current')
    const call = fc.tuple(release, fc.constantFrom(...ids), fc.oneof(
      fc.tuple(fc.constant('set'), text, fc.nat(), options),
      fc.tuple(fc.constantFrom('get', 'get', 'has', 'delete', 'deleteByTag'), text)
    ))
    const calls = fc.array(call, { minLength: 60, maxLength: 90 })
    await t.resolves(fc.assert(fc.asyncProperty(calls, release, async (calls, clearer) => {
      for (const [who, id, call] of calls) {
        if (await use(apps[who], id, ...call) !== await use(memory, id, ...call)) return false
      }
      for (const id of ids) await Promise.all([use(apps[clearer], id, 'clear'), use(memory, id, 'clear')])
      return await redis.dbsize() === 0
    }), { seed: 7, numRuns: 30 }))
  })

  t.test('each purges what the other wrote', async (t) => {
    for (const [id, writer, purger] of [['1', apps.current, apps.earlier], ['11', apps.earlier, apps.current]]) {
      await use(writer, id, 'set', 'k', id, { tags: ['t'] })
      t.equal(await redis.dbsize(), 2)
      await purger.tenants.delete(id)
      await purger.tenants.purge(id)
      t.equal(await redis.dbsize(), 0)
    }
  })
})
