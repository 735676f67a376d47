// This has a process of its own, so that no other test's garbage changes the measurement.
import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { encode } from '../../../lib/features/cache/entries.js'
import { MemoryDriver } from '../../../lib/features/cache/memory-driver.js'

const MAX_BYTES = 8 * 1024 * 1024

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

t.test('the memory that entries really take stays within maxBytes, whatever their shape', async (t) => {
  const toSpace = (n) => `tenancy:v1:default:cache:t:${n}:dbd259ce-699b-42ca-aaf2-5ab33dcc71d2:`
  const shapes = {
    'many tags': [3000, (n) => [toSpace(0), Array.from({ length: 20 }, (_, at) => `${at}:${n}`)]],
    'many tenants': [20_000, (n) => [toSpace(n), ['t']]],
    'no tags': [40_000, () => [toSpace(0), []]],
    'two entries for each tenant': [30_000, (n) => [toSpace(n >> 1), []]],
    'tags that are cut from long texts': [10_000, (n) => [toSpace(0), [`${n}`.padEnd(4000, 'x').slice(0, 20)]]]
  }
  const shares = {}
  const drivers = []
  for (const [name, [count, build]] of Object.entries(shapes)) {
    const before = await measure()
    const driver = new MemoryDriver(100_000, MAX_BYTES)
    drivers.push(driver)
    for (let n = 0; n < count; n++) {
      const [space, tags] = build(n)
      driver.set(space, `k${n}`, { value: encode(n, 100), ttl: undefined, tags })
    }
    shares[name] = Math.round((await measure() - before) / MAX_BYTES * 100)
  }
  for (const [name, share] of Object.entries(shares)) t.ok(share < 110, `${name}: ${share}% of maxBytes`)
  t.ok(drivers[0].has(toSpace(0), 'k2500'), 'the latest entries are kept')
})

t.test('tenants whose entries come and go leave no memory behind in a cache that never fills', async (t) => {
  const driver = new MemoryDriver(100_000, MAX_BYTES)
  const entry = { value: encode(1, 100), ttl: undefined, tags: [] }
  const before = await measure()
  for (let n = 0; n < 100_000; n++) {
    driver.set(`space ${n}`, 'key', entry)
    driver.clear(`space ${n}`)
  }
  const grown = await measure() - before
  t.ok(grown < MAX_BYTES / 4, `${grown} bytes`)
  t.equal(driver.has('space 0', 'key'), false)
})
