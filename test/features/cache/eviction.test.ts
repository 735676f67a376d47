import { performance } from 'node:perf_hooks'
import fc from 'fast-check'
import t from 'tap'
import { MaxHeap } from '../../../lib/features/cache/max-heap.js'
import { MemoryDriver } from '../../../lib/features/cache/memory-driver.js'
import { cacheApp } from './contract.js'

const keysUpTo = (count) => Array.from({ length: count }, (_, n) => `k${n}`)
const entryOf = (bytes) => ({ value: Buffer.alloc(bytes), ttl: undefined, tags: [] })

async function listKept (cache, keys) {
  const found = await Promise.all(keys.map((key) => cache.has(key)))
  return keys.filter((_, index) => found[index])
}

t.test('a tenant that fills the cache with large values evicts only its own', async (t) => {
  const { one: quiet, eleven: noisy, central } = await cacheApp(t)
  for (const cache of [quiet, central]) for (const key of keysUpTo(1000)) await cache.set(key, key)
  for (const key of keysUpTo(20)) await noisy.set(key, Buffer.alloc(4_000_000))
  t.strictSame(await listKept(quiet, keysUpTo(1000)), keysUpTo(1000))
  t.strictSame(await listKept(central, keysUpTo(1000)), keysUpTo(1000))
  t.strictSame(await listKept(noisy, keysUpTo(20)), keysUpTo(20).slice(4))
})

t.test('at the limit on entries, the tenant with the most loses the one that it used least recently', async (t) => {
  const { one: quiet, eleven: noisy } = await cacheApp(t, { maxEntries: 4 })
  await quiet.set('large', 'x'.repeat(100_000))
  for (const key of keysUpTo(3)) await noisy.set(key, 1)
  await noisy.get('k0')
  await noisy.set('k3', 1)
  t.equal(await quiet.has('large'), true)
  t.strictSame(await listKept(noisy, keysUpTo(4)), ['k0', 'k2', 'k3'])
})

t.test('a tenant that comes to a full cache gets an equal part of it', async (t) => {
  const { one: first, eleven: second } = await cacheApp(t, { maxEntries: 100 })
  for (const cache of [first, second]) for (const key of keysUpTo(500)) await cache.set(key, 1)
  t.equal((await listKept(first, keysUpTo(500))).length, 50)
  t.equal((await listKept(second, keysUpTo(500))).length, 50)
})

t.test('tenants that have not used the cache for 15 minutes make room first', async (t) => {
  let now = 0
  t.capture(performance, 'now', () => now)
  const driver = new MemoryDriver(10, 1e6)
  for (const space of keysUpTo(9)) driver.set(space, 'key', entryOf(1))
  now = 14 * 60_000
  driver.get('k0', 'key')
  for (const key of keysUpTo(20)) driver.set('active', key, entryOf(1))
  const countActive = () => keysUpTo(20).filter((key) => driver.has('active', key)).length
  t.equal(countActive(), 1)
  now = 15 * 60_000
  for (const key of keysUpTo(20)) driver.set('active', key, entryOf(1))
  t.equal(countActive(), 9)
  t.equal(driver.has('k0', 'key'), true)
})

t.test('the expired entries of light tenants make room for a heavy one', async (t) => {
  let now = 0
  t.capture(performance, 'now', () => now)
  const driver = new MemoryDriver(100, 1e6)
  for (const space of keysUpTo(9)) for (const key of keysUpTo(10)) driver.set(space, key, { ...entryOf(1), ttl: 10 })
  now = 10
  for (const key of keysUpTo(300)) driver.set('heavy', key, entryOf(1))
  t.equal(keysUpTo(300).filter((key) => driver.has('heavy', key)).length, 100)
})

t.test('whatever is stored, the limits hold, the newest entry is kept, and nothing removed comes back', async (t) => {
  const step = fc.record({
    action: fc.constantFrom('set', 'set', 'set', 'delete', 'deleteByTag', 'clear'),
    space: fc.constantFrom('a', 'b', 'c', 'd'),
    key: fc.constantFrom(...keysUpTo(6)),
    tag: fc.constantFrom('x', 'y'),
    bytes: fc.nat(5000)
  })
  fc.assert(fc.property(fc.integer({ min: 1, max: 12 }), fc.array(step, { size: 'large' }), (maxEntries, steps) => {
    const driver = new MemoryDriver(maxEntries, 20_000)
    let stored = []
    return steps.every(({ action, space, key, tag, bytes }) => {
      const value = Buffer.alloc(bytes)
      driver[action](space, action === 'deleteByTag' ? tag : key, { value, ttl: undefined, tags: [tag] })
      const isRemoved = (entry) => entry.space === space &&
        (action === 'clear' || (action === 'deleteByTag' ? entry.tag === tag : entry.key === key))
      stored = stored.filter((entry) => !isRemoved(entry))
      if (action === 'set') stored.push({ space, key, tag, bytes })
      const found = [...'abcd'].flatMap((name) => keysUpTo(6).flatMap((key) => driver.get(name, key) ?? []))
      const right = stored.filter((entry) => driver.get(entry.space, entry.key)?.length === entry.bytes)
      return found.length === right.length &&
        found.length <= maxEntries &&
        Buffer.concat(found).length <= 20_000 &&
        (action !== 'set' || driver.has(space, key))
    })
  }), { seed: 18, numRuns: 100 })
  t.pass('for 100 sequences')
})

t.test('the heap knows its two heaviest members as their weights change', async (t) => {
  const change = fc.tuple(fc.nat(15), fc.option(fc.nat(50), { freq: 3 }))
  fc.assert(fc.property(fc.array(change, { size: 'large' }), (changes) => {
    const weights = new Map()
    const heap = new MaxHeap((member) => weights.get(member))
    return changes.every(([member, weight]) => {
      if (weight === null) {
        heap.remove(member)
        weights.delete(member)
      } else {
        weights.set(member, weight)
        heap.update(member)
      }
      const [first, second] = [...weights.values()].sort((a, b) => b - a)
      return weights.get(heap.heaviest) === first && weights.get(heap.secondHeaviest) === second
    })
  }), { seed: 18, numRuns: 200 })
  t.pass('for 200 sequences')
})
