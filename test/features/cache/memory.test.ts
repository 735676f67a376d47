import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { encode } from '../../../lib/features/cache/entries.js'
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

t.test('the memory that entries really take stays within maxBytes, whatever their shape', async (t) => {
  setFlagsFromString('--expose-gc')
  const collectGarbage = runInNewContext('gc')
  async function measure () {
    for (let round = 0; round < 2; round++) {
      collectGarbage()
      await setImmediate()
    }
    const { heapUsed, external } = process.memoryUsage()
    return heapUsed + external
  }
  const MAX_BYTES = 8 * 1024 * 1024
  const toSpace = (n) => `tenancy:v1:default:cache:t:${n}:dbd259ce-699b-42ca-aaf2-5ab33dcc71d2:`
  const shapes = {
    'many tags': [3000, (n) => [toSpace(0), Array.from({ length: 20 }, (_, at) => `${at}:${n}`)]],
    'many tenants': [20_000, (n) => [toSpace(n), ['t']]],
    'tags that are cut from long texts': [10_000, (n) => [toSpace(0), [`${n}`.padEnd(4000).toUpperCase().slice(0, 20)]]]
  }
  function fill (count, build) {
    const driver = new MemoryDriver(100_000, MAX_BYTES)
    for (let n = 0; n < count; n++) {
      const [space, tags] = build(n)
      driver.set(space, `k${n}`, { value: encode(n, 100), ttl: undefined, tags })
    }
    return driver
  }
  for (const [name, [count, build]] of Object.entries(shapes)) {
    await measure()
    const held = [fill(count, build)]
    const withCache = await measure()
    held.pop()
    const share = (withCache - await measure()) / MAX_BYTES
    t.ok(share > 0.4 && share < 1.05, `${name}: ${Math.round(share * 100)}% of maxBytes`)
  }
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
  await t.rejects(cache.set('k', 1), { message: 'full' })
})
