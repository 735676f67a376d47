import t from 'tap'
import { MemoryDriver } from '../../../lib/features/cache/memory-driver.js'
import tenantCache from '../../../plugins/cache.js'
import { buildApp, code } from '../../helpers/app.js'
import { cacheApp, cacheContract } from './contract.js'

cacheContract(t, () => ({}))

t.test('the cache is bounded in entries and in bytes', async (t) => {
  const few = (await cacheApp(t, { maxEntries: 2 })).one
  const small = (await cacheApp(t, { maxBytes: 5000 })).one
  for (const cache of [few, small]) {
    for (const key of ['a', 'b', 'c']) await cache.set(key, 'x'.repeat(1000), { tags: ['t'] })
    t.strictSame([await cache.has('a'), await cache.has('b'), await cache.has('c')], [false, true, true])
    await cache.deleteByTag('t')
    t.equal(await cache.has('c'), false)
  }
  await t.rejects(small.set('big', { text: 'x'.repeat(3000) }), { ...code('INVALID'), message: /2500 bytes/ })
  t.strictSame([(await small.getOrSet('big', () => 'x'.repeat(3000))).length, await small.has('big')], [3000, false])
})

t.test('the smallest cache stores the largest value that it allows', async (t) => {
  const { one } = await cacheApp(t, { maxBytes: 1024 })
  await one.set('k', 'x'.repeat(500), { tags: ['t'] })
  t.equal(await one.has('k'), true)
})

t.test('getOrSet returns its result when only the storing fails, and logs that once', async (t) => {
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line).err.message) } }
  const app = await buildApp(t, {}, { server: { logger } })
  const driver = Object.assign(new MemoryDriver(10, 10_000), { set () { throw new Error('full') } })
  await app.register(tenantCache, { driver })
  const { cache } = app.tenancy.central
  t.strictSame(await Promise.all([cache.getOrSet('k', () => 1), cache.getOrSet('k', () => 2)]), [1, 1])
  t.strictSame([await cache.getOrSet('k', () => 3), logs], [3, ['full']])
  await t.rejects(cache.set('k', 1), { message: /^full$/ })
})
