import fc from 'fast-check'
import t from 'tap'
import { BoundedMap } from '../../../lib/core/registry/bounded-map.js'

t.test('after any run of calls the map is within its limit, and has the newest value or none', async (t) => {
  const call = fc.tuple(fc.constantFrom('set', 'set', 'set', 'use', 'use', 'delete'), fc.constantFrom(...'abcdefg'))
  const calls = fc.array(fc.oneof({ weight: 50, arbitrary: call }, fc.constant(['clear'])), { minLength: 200 })
  t.doesNotThrow(() => fc.assert(fc.property(fc.integer({ min: 1, max: 5 }), calls, (max, calls) => {
    const [map, all] = [new BoundedMap(max), new Map()]
    return calls.every(([name, key]) => {
      const value = { isUsed: false }
      if (name === 'use') Object.assign(map.get(key) ?? {}, { isUsed: true })
      else for (const each of [map, all]) each[name](key, value)
      return map.size <= max && (name !== 'set' || map.get(key) === value) &&
        [...'abcdefg'].every((each) => [undefined, all.get(each)].includes(map.get(each)))
    })
  }), { seed: 1 }))
})

t.test('a value that was used once outlasts unused ones, but not for ever', async (t) => {
  const map = new BoundedMap(3)
  const add = (keys) => { for (const key of keys) map.set(key, { isUsed: false }) }
  const list = () => [...'abcdefg'].filter((key) => map.get(key) !== undefined).join('')
  add('abc')
  map.get('a').isUsed = true
  add('de')
  t.equal(list(), 'ade')
  add('f')
  t.equal(list(), 'def')
})
