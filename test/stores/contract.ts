import { code, until } from '../helpers/app.js'
import { recordOf, watched, withDomains } from './records.js'

const byId = (value) => ({ by: 'id', value })
const bySlug = (value) => ({ by: 'slug', value })
const byDomain = (value) => ({ by: 'domain', value })
const ids = (records) => records.map(({ id }) => id)
const outcomesOf = async (writes) => (await Promise.allSettled(writes)).map((outcome) => outcome.reason?.code ?? outcome.status).sort()

/** What every full store does. `newStore(t)` resolves to an open, empty one. */
export function storeContract (t, newStore) {
  const test = (title, body) => t.test(title, async (t) => await body(t, await newStore(t)))

  test('a record comes back whole by id, slug and domain', async (t, store) => {
    const data = JSON.parse('{"__proto__":{"a":1},"text":"é 😀 \\"\\\\ \\u0001","numbers":[0.1,1e308,5e-324,-7],"none":null,"digits":"1"}')
    const record = recordOf('Ü\'"\\ {1},', { slug: 'a', domains: ['b.example', 'a.example'], type: 'shop', parentId: '7', data, bookkeeping: { v: 9, at: [1] } })
    await store.insert(record)
    for (const key of [byId(record.id), bySlug('a'), byDomain('a.example')]) t.strictSame(await store.find(key), record)
    t.strictSame(await store.list({ limit: 5 }), [record])
    t.strictSame(Object.keys((await store.find(bySlug('a'))).data).sort(), Object.keys(data).sort())
  })

  test('children are found by their parent of the moment', async (t, store) => {
    for (const [id, parentId] of [['1', null], ['11', null], ['a', '1'], ['b', '11'], ['c', '1'], ['d', 'a']]) await store.insert(recordOf(id, { parentId }))
    const under = async (...parentIds) => ids(await store.childrenOf(parentIds)).sort()
    t.strictSame([await under('1'), await under('11', 'a'), await under('d', '*')], [['a', 'c'], ['b', 'd'], []])
    await store.update('c', (record) => ({ ...record, parentId: '11' }))
    await store.update('a', (record) => ({ ...record, type: 'shop' }))
    await store.remove('b')
    t.strictSame([await under('1'), await under('11')], [['a'], ['c']])
  })

  test('a key finds only an exact match of its own kind', async (t, store) => {
    await store.insert(recordOf('A1', { slug: 'shop', domains: ['shop.example'] }))
    for (const key of [byId('a1'), byId('A'), byId('A%'), byId('shop'), bySlug('A1'), bySlug('shop.example'), byDomain('shop')]) {
      t.equal(await store.find(key), null, `${key.by} ${key.value}`)
    }
  })

  test('a name finds a record only while it is both claimed and carried', async (t, store) => {
    await store.insert(recordOf('a', { domains: ['b.app.test'], claims: ['domain:b.app.test', 'slug:b'] }))
    t.equal(await store.find(bySlug('a')), null)
    t.equal(await store.find(bySlug('b')), null)
    await t.rejects(store.insert(recordOf('b')), code('CONFLICT'))
    await store.insert(recordOf('c', { slug: 'a' }))
    t.equal((await store.find(bySlug('a'))).id, 'c')
  })

  test('what a caller does to a record does not reach the store', async (t, store) => {
    const record = recordOf('a', { data: { n: 1 } })
    await store.insert(record)
    record.data.n = 2
    ;(await store.find(byId('a'))).data.n = 3
    await store.update('a', (current) => Object.assign(current, { data: { n: 4 } }))
    t.strictSame((await store.find(byId('a'))).data, { n: 1 })
  })

  test('a taken id or claim is a conflict that names it and writes nothing', async (t, store) => {
    await store.insert(recordOf('a', { domains: ['z.example'] }))
    await store.insert(recordOf('b'))
    await t.rejects(store.insert(recordOf('a', { slug: 'free' })), { ...code('CONFLICT'), message: 'The id "a" is taken' })
    await t.rejects(store.insert(recordOf('c', { slug: 'a' })), { ...code('CONFLICT'), message: 'The slug "a" is taken' })
    await t.rejects(store.update('b', withDomains('free.example', 'z.example')), { ...code('CONFLICT'), message: 'The domain "z.example" is taken' })
    t.strictSame(await store.list({ limit: 5 }), [recordOf('a', { domains: ['z.example'] }), recordOf('b')])
    await t.resolves(store.insert(recordOf('c', { slug: 'free', domains: ['free.example'] })))
  })

  test('of racing claims one wins, in whatever order they name the domains', async (t, store) => {
    for (let round = 0; round < 10; round++) {
      const domains = Array.from({ length: 60 }, (_, n) => `${n}.round${round}.example`)
      await store.insert(recordOf(`old${round}`))
      t.strictSame(await outcomesOf([
        store.insert(recordOf(`a${round}`, { domains })),
        store.insert(recordOf(`b${round}`, { domains: domains.toReversed() })),
        store.update(`old${round}`, withDomains(...domains.toSorted()))
      ]), ['FST_TENANCY_CONFLICT', 'FST_TENANCY_CONFLICT', 'fulfilled'])
    }
  })

  test('two tenants that reach for each other\'s domain both get a conflict', async (t, store) => {
    for (const id of ['a', 'b']) await store.insert(recordOf(id, { domains: [`${id}.example`] }))
    for (let round = 0; round < 10; round++) {
      const swap = [store.update('a', withDomains('b.example')), store.update('b', withDomains('a.example'))]
      t.strictSame(await outcomesOf(swap), ['FST_TENANCY_CONFLICT', 'FST_TENANCY_CONFLICT'])
    }
  })

  test('an update returns its result, and frees the claims that it drops', async (t, store) => {
    await store.insert(recordOf('a', { domains: ['old.example', 'kept.example'] }))
    t.strictSame(await store.update('a', withDomains('kept.example', 'new.example')), recordOf('a', { domains: ['kept.example', 'new.example'] }))
    await store.insert(recordOf('b', { domains: ['old.example'] }))
    const holders = await Promise.all(['old', 'kept', 'new'].map((name) => store.find(byDomain(`${name}.example`))))
    t.strictSame(ids(holders), ['b', 'a', 'a'])
    t.equal(await store.update('missing', () => t.fail('there is nothing to change')), null)
  })

  test('concurrent updates lose nothing', async (t, store) => {
    await store.insert(recordOf('a', { data: { n: 0 } }))
    await Promise.all(Array.from({ length: 40 }, () => store.update('a', (record) => ({ ...record, data: { n: record.data.n + 1 } }))))
    t.equal((await store.find(byId('a'))).data.n, 40)
  })

  test('what a change throws comes out as it is', async (t, store) => {
    await store.insert(recordOf('a'))
    const thrown = new Error('no')
    t.equal(await store.update('a', () => { throw thrown }).catch((error) => error), thrown)
  })

  test('a removal frees the id and the claims, and may be repeated', async (t, store) => {
    for (const id of ['1', '11']) await store.insert(recordOf(id, { domains: [`${id}.example`] }))
    await store.remove('1')
    await store.remove('1')
    t.strictSame(ids(await store.list({ limit: 5 })), ['11'])
    await t.resolves(store.insert(recordOf('1', { domains: ['1.example'] })))
  })

  test('pages hold each record once, in the order of the ids\' characters', async (t, store) => {
    const all = ['1', '10', '2', 'A', 'B', '_', 'a', 'a-b', 'ab', 'b', 'é']
    const statuses = ['active', 'suspended', 'deleted']
    for (const [n, id] of [...all.entries()].reverse()) await store.insert(recordOf(id, { slug: `s${n}`, status: statuses[n % 3] }))
    async function walk (status?) {
      const seen = []
      for (let page; page === undefined || page.length === 3; seen.push(...ids(page))) page = await store.list({ after: seen.at(-1), limit: 3, status })
      return seen
    }
    t.strictSame(await walk(), all)
    t.strictSame(await walk(['suspended']), all.filter((_, n) => n % 3 === 1))
    t.strictSame(await walk(['deleted', 'active', 'active']), all.filter((_, n) => n % 3 !== 1))
    t.strictSame(await walk([]), [])
    t.strictSame(ids(await store.list({ after: 'aa', limit: 2 })), ['ab', 'b'])
  })

  test('watchers hear each write that has a notice and changes something', async (t, store) => {
    const { heard } = await watched(t, store)
    const longest = '\u0001'.repeat(999)
    await store.insert(recordOf('a'), 'made')
    await store.insert(recordOf('b'))
    await store.insert(recordOf('c', { slug: 'a' }), 'conflict').catch(() => {})
    await store.update('a', withDomains('a.example'), longest)
    await store.update('a', (record) => record, 'unchanged')
    await store.update('a', () => { throw new Error('no') }, 'thrown').catch(() => {})
    await store.update('missing', withDomains(), 'missing')
    await store.remove('missing', 'missing')
    await store.remove('a', 'removed')
    await until(() => heard.at(-1)?.[1] === 'removed')
    t.strictSame(heard, [['a', 'made'], ['a', longest], ['a', 'removed']])
  })

  test('a write is visible by the time it is heard of', async (t, store) => {
    let found
    t.teardown(await store.watch({ changed: (id) => { found = store.find(byId(id)) }, reset () {} }))
    await store.insert(recordOf('a'), 'made')
    await until(() => found !== undefined)
    t.strictSame(await found, recordOf('a'))
  })

  test('a watcher that stops hears no more, and the others go on', async (t, store) => {
    const [first, second] = await Promise.all([watched(t, store), watched(t, store)])
    await first.stop()
    await store.insert(recordOf('a'), 'made')
    await until(() => second.heard.length === 1)
    await second.stop()
    const third = await watched(t, store)
    await store.remove('a', 'removed')
    await until(() => third.heard.length === 1)
    t.strictSame([first.heard, second.heard], [[], [['a', 'made']]])
  })
}
