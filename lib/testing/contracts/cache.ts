import assert from 'node:assert/strict'
import { serialize } from 'node:v8'
import type { CacheDriver } from '../../features/cache/driver.js'
import { contractOf, eventually, type ContractTest, type Factory, type Rules } from './contract.js'

const ONE = 'contract:cache:1:'
const NEIGHBOURS = [
  'contract:cache:11:',
  'contract:cache:A:',
  'contract:cache:a:',
  'contract:cache:*:',
  'contract:cache:%:'
]
const AWKWARD = [
  'a',
  'A',
  'a ',
  'a:b',
  '*',
  '?',
  '[a]',
  '%',
  '_',
  '\\',
  '\'"',
  '../a',
  'é 😀',
  '__proto__',
  'index',
  'k'.repeat(500)
]

/** The driver, with values as the plugin encodes them. */
function cacheOn (driver: CacheDriver) {
  return {
    driver,
    set: async (space: string, key: string, value: unknown, tags: string[] = [], ttl?: number) =>
      await driver.set(space, key, { value: serialize(value), ttl, tags }),
    async holds (space: string, key: string, value: unknown) {
      const expected = value === undefined ? undefined : serialize(value)
      assert.deepEqual(
        [await driver.get(space, key), await driver.has(space, key)],
        [expected, value !== undefined],
        `get and has of ${JSON.stringify(key)} in ${space}`
      )
    }
  }
}

const RULES: Rules<ReturnType<typeof cacheOn>> = {
  async 'bytes come back as they were set, and a miss is undefined' ({ set, holds }) {
    await holds(ONE, 'key', undefined)
    for (const value of [null, '', Buffer.from(Array.from({ length: 100_000 }, (_, n) => n % 256))]) {
      await set(ONE, 'key', value)
      await holds(ONE, 'key', value)
    }
  },

  async 'keys and tags are plain text, and never patterns' ({ driver, set, holds }) {
    for (const name of AWKWARD) await set(ONE, name, name, [name])
    for (const [index, name] of AWKWARD.entries()) {
      for (const kept of AWKWARD.slice(index)) await holds(ONE, kept, kept)
      if (index % 2 === 0) await driver.delete(ONE, name)
      else await driver.deleteByTag(ONE, name)
      await holds(ONE, name, undefined)
    }
  },

  async 'delete says whether there was such a key' ({ driver, set }) {
    await set(ONE, 'key', 1)
    assert.deepEqual([await driver.delete(ONE, 'key'), await driver.delete(ONE, 'key')], [true, false])
  },

  async 'a value goes when its time is up, unless it was set again with none' ({ driver, set, holds }) {
    await set(ONE, 'renewed', 1, [], 100)
    await set(ONE, 'renewed', 2)
    await set(ONE, 'long', 3, [], 600_000)
    await set(ONE, 'short', 4, [], 150)
    await eventually('a value with a ttl of 150 ms is gone', async () => !await driver.has(ONE, 'short'))
    await holds(ONE, 'short', undefined)
    await holds(ONE, 'renewed', 2)
    await holds(ONE, 'long', 3)
  },

  async 'a tag takes the keys that have it now, and no others' ({ driver, set, holds }) {
    await set(ONE, 'both', 1, ['red', 'blue'])
    await set(ONE, 'retagged', 2, ['red'])
    await set(ONE, 'retagged', 2, ['blue'])
    await set(ONE, 'reborn', 3, ['red'])
    await driver.delete(ONE, 'reborn')
    await set(ONE, 'reborn', 3)
    await driver.deleteByTag(ONE, 'red')
    await driver.deleteByTag(ONE, 'unused')
    for (const [key, value] of [
      ['both', undefined],
      ['retagged', 2],
      ['reborn', 3]
    ] as const) {
      await holds(ONE, key, value)
    }
  },

  async 'spaces with alike names never touch each other' ({ driver, set, holds }) {
    const spaces = [ONE, ...NEIGHBOURS]
    const removals = [
      (space: string) => driver.delete(space, 'key'),
      (space: string) => driver.deleteByTag(space, 'tag'),
      (space: string) => driver.clear(space)
    ]
    for (const remove of removals) {
      for (const emptied of spaces) {
        for (const space of spaces) await set(space, 'key', space, ['tag'])
        await remove(emptied)
        for (const space of spaces) await holds(space, 'key', space === emptied ? undefined : space)
      }
    }
  },

  async 'a tag and a clearing go past a thousand keys' ({ driver, set, holds }) {
    const keys = Array.from({ length: 1010 }, (_, n) => `key${n}`)
    for (const remove of [() => driver.deleteByTag(ONE, 'tag'), () => driver.clear(ONE)]) {
      for (const key of keys) await set(ONE, key, 1, ['tag'])
      await remove()
      for (const key of keys) await holds(ONE, key, undefined)
    }
  }
}

/** What the cache plugin counts on in its option `driver`. */
export function cacheContract<Context = void> (create: Factory<CacheDriver, Context>): Array<ContractTest<Context>> {
  return contractOf(create, RULES, (driver, rule) => rule(cacheOn(driver)))
}
