import t from 'tap'
import { code } from '../../helpers/app.js'
import { cacheApp, cacheContract } from './contract.js'

cacheContract(t, () => ({}))

t.test('the cache is bounded in entries and in bytes', async (t) => {
  const few = (await cacheApp(t, { maxEntries: 2 })).one
  const small = (await cacheApp(t, { maxBytes: 3000 })).one
  for (const cache of [few, small]) {
    for (const key of ['a', 'b', 'c']) await cache.set(key, 'x'.repeat(1000), { tags: ['t'] })
    t.strictSame([await cache.has('a'), await cache.has('b'), await cache.has('c')], [false, true, true])
    await cache.deleteByTag('t')
    t.equal(await cache.has('c'), false)
  }
  await t.rejects(small.set('big', { text: 'x'.repeat(2000) }), { ...code('INVALID'), message: /1500 bytes/ })
  t.strictSame([(await small.getOrSet('big', () => 'x'.repeat(2000))).length, await small.has('big')], [2000, false])
})
