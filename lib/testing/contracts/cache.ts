import assert from 'node:assert/strict'
import { serialize } from 'node:v8'
import type { CacheDriver } from '../../features/cache/driver.js'
import { buildContract, waitUntil, type ContractTest, type Factory, type Rules } from './contract.js'

const SPACE = 'contract:cache:1:'
/** Prefixes that a careless driver could confuse with `SPACE`, or with each other. */
const SIMILAR_SPACES = ['11', 'A', 'a', '*', '%'].map((name) => `contract:cache:${name}:`)
const AWKWARD_NAMES = [
  'a', 'A', 'a ', 'a:b', '*', '?', '[a]', '%', '_', '\\', '\'"', '../a', 'é 😀', '__proto__', 'index', 'k'.repeat(500)
]

/** Wraps a driver with helpers that encode values as the cache plugin does. */
function wrapDriver (driver: CacheDriver) {
  return {
    driver,
    set: async (space: string, key: string, value: unknown, tags: string[] = [], ttl?: number) =>
      await driver.set(space, key, { value: serialize(value), ttl, tags }),
    async assertValue (space: string, key: string, value: unknown) {
      const expected = value === undefined ? undefined : serialize(value)
      assert.deepEqual(
        [await driver.get(space, key), await driver.has(space, key)],
        [expected, value !== undefined],
        `get and has of ${JSON.stringify(key)} in ${space}`
      )
    }
  }
}

const RULES: Rules<ReturnType<typeof wrapDriver>> = {
  async 'bytes come back as they were set, and a miss is undefined' ({ set, assertValue }) {
    await assertValue(SPACE, 'key', undefined)
    for (const value of [null, '', Buffer.from(Array.from({ length: 100_000 }, (_, n) => n % 256))]) {
      await set(SPACE, 'key', value)
      await assertValue(SPACE, 'key', value)
    }
  },

  async 'keys and tags are plain text, and never patterns' ({ driver, set, assertValue }) {
    for (const name of AWKWARD_NAMES) await set(SPACE, name, name, [name])
    for (const [index, name] of AWKWARD_NAMES.entries()) {
      for (const kept of AWKWARD_NAMES.slice(index)) await assertValue(SPACE, kept, kept)
      if (index % 2 === 0) await driver.delete(SPACE, name)
      else await driver.deleteByTag(SPACE, name)
      await assertValue(SPACE, name, undefined)
    }
  },

  async 'delete says whether there was such a key' ({ driver, set }) {
    await set(SPACE, 'key', 1)
    assert.deepEqual([await driver.delete(SPACE, 'key'), await driver.delete(SPACE, 'key')], [true, false])
  },

  async 'a value goes when its time is up, unless it was set again with none' ({ driver, set, assertValue }) {
    await set(SPACE, 'renewed', 1, [], 100)
    await set(SPACE, 'renewed', 2)
    await set(SPACE, 'long', 3, [], 600_000)
    await set(SPACE, 'short', 4, [], 150)
    await waitUntil('a value with a ttl of 150 ms is gone', async () => !await driver.has(SPACE, 'short'))
    await assertValue(SPACE, 'short', undefined)
    await assertValue(SPACE, 'renewed', 2)
    await assertValue(SPACE, 'long', 3)
  },

  async 'a tag takes the keys that have it now, and no others' ({ driver, set, assertValue }) {
    await set(SPACE, 'both', 1, ['red', 'blue'])
    await set(SPACE, 'retagged', 2, ['red'])
    await set(SPACE, 'retagged', 2, ['blue'])
    await set(SPACE, 'reborn', 3, ['red'])
    await driver.delete(SPACE, 'reborn')
    await set(SPACE, 'reborn', 3)
    await driver.deleteByTag(SPACE, 'red')
    await driver.deleteByTag(SPACE, 'unused')
    await assertValue(SPACE, 'both', undefined)
    await assertValue(SPACE, 'retagged', 2)
    await assertValue(SPACE, 'reborn', 3)
  },

  async 'spaces with alike names never touch each other' ({ driver, set, assertValue }) {
    const spaces = [SPACE, ...SIMILAR_SPACES]
    const removals = [
      (space: string) => driver.delete(space, 'key'),
      (space: string) => driver.deleteByTag(space, 'tag'),
      (space: string) => driver.clear(space)
    ]
    for (const remove of removals) {
      for (const emptied of spaces) {
        for (const space of spaces) await set(space, 'key', space, ['tag'])
        await remove(emptied)
        for (const space of spaces) await assertValue(space, 'key', space === emptied ? undefined : space)
      }
    }
  },

  async 'a tag and a clearing go past a thousand keys' ({ driver, set, assertValue }) {
    const keys = Array.from({ length: 1010 }, (_, n) => `key${n}`)
    for (const remove of [() => driver.deleteByTag(SPACE, 'tag'), () => driver.clear(SPACE)]) {
      for (const key of keys) await set(SPACE, key, 1, ['tag'])
      await remove()
      for (const key of keys) await assertValue(SPACE, key, undefined)
    }
  }
}

/** Returns tests of the behaviour that the cache plugin relies on in its option `driver`. */
export function cacheContract<Context = void> (create: Factory<CacheDriver, Context>): Array<ContractTest<Context>> {
  return buildContract(create, RULES, (driver, rule) => rule(wrapDriver(driver)))
}
