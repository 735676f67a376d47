// The tests of `storeContract()`: for records, for `childrenOf()` and for `watch()`.
import assert from 'node:assert/strict'
import type { BatchingStore, FoundTenant, StoreWatcher } from '../../core/registry/store.js'
import type { TenantKey, TenantStatus } from '../../shared/tenant.js'
import { waitUntil, type Rules } from './contract.js'
import { buildRecord, withDomains } from './records.js'

/** A store with every method, each of which returns a promise. */
export type FullStore = {
  [Name in Exclude<keyof BatchingStore, 'open'>]-?: (
    ...args: Parameters<Required<BatchingStore>[Name]>
  ) => Promise<Awaited<ReturnType<Required<BatchingStore>[Name]>>>
}

const CONFLICT = { code: 'FST_TENANCY_CONFLICT' }
const byId = (value: string): TenantKey => ({ by: 'id', value })
const bySlug = (value: string): TenantKey => ({ by: 'slug', value })
const byDomain = (value: string): TenantKey => ({ by: 'domain', value })
const toIds = (records: ReadonlyArray<FoundTenant | null | undefined>): string[] =>
  records.map((record) => String(record?.id))

async function collectOutcomes (writes: Array<Promise<unknown>>): Promise<unknown[]> {
  return (await Promise.allSettled(writes))
    .map((outcome) => (outcome.status === 'rejected' ? outcome.reason?.code : outcome.status))
    .sort()
}

async function startWatching (store: FullStore): Promise<{ received: unknown[][], stop: () => unknown }> {
  const received: unknown[][] = []
  const watcher: StoreWatcher = {
    changed: (id, notice) => received.push([id, notice]),
    reset: () => received.push(['reset'])
  }
  return { received, stop: await store.watch(watcher) }
}

export const RECORD_RULES: Rules<FullStore> = {
  async 'a record comes back whole by id, slug and domain' (store) {
    const data = JSON.parse(
      '{"__proto__":{"a":1},"text":"é 😀 \\"\\\\ \\u0001","numbers":[0.1,1e308,5e-324,-7],"none":null,"digits":"1"}'
    )
    const record = buildRecord('Ü\'"\\ {1},', {
      slug: 'a',
      domains: ['b.example', 'a.example'],
      type: 'shop',
      parentId: '7',
      data,
      bookkeeping: { v: 9, at: [1] }
    })
    await store.insert(record)
    for (const key of [byId(record.id), bySlug('a'), byDomain('a.example')]) {
      assert.deepEqual(await store.find(key), record)
    }
    assert.deepEqual(await store.list({ limit: 5 }), [record])
    assert.deepEqual(Object.keys((await store.find(bySlug('a')))?.data ?? {}).sort(), Object.keys(data).sort())
  },

  async 'a key finds only an exact match of its own kind' (store) {
    await store.insert(buildRecord('A1', { slug: 'shop', domains: ['shop.example'] }))
    const nearMisses = [...['a1', 'A', 'A%', 'shop'].map(byId), bySlug('A1'), bySlug('shop.example'), byDomain('shop')]
    for (const key of nearMisses) {
      assert.equal(await store.find(key) ?? null, null, `${key.by} ${key.value}`)
    }
  },

  async 'a name finds a record only while it is both claimed and carried' (store) {
    await store.insert(buildRecord('a', { domains: ['b.app.test'], claims: ['domain:b.app.test', 'slug:b'] }))
    assert.equal(await store.find(bySlug('a')) ?? null, null)
    assert.equal(await store.find(bySlug('b')) ?? null, null)
    await assert.rejects(store.insert(buildRecord('b')), CONFLICT)
    await store.insert(buildRecord('c', { slug: 'a' }))
    assert.equal((await store.find(bySlug('a')))?.id, 'c')
  },

  async 'several keys find what each finds alone, in their order' (store) {
    const a = buildRecord('a', { slug: 'shop', domains: ['a.example'], data: { n: 1 }, bookkeeping: { v: 9 } })
    const claims = ['domain:c.app.test', 'slug:c']
    const b = buildRecord('Ü\'"\\ {1},', { slug: 'b', domains: ['c.app.test'], claims })
    for (const record of [a, b]) await store.insert(record)
    const cases: Array<[TenantKey, FoundTenant | null]> = [
      [byId('missing'), null], [byId(b.id), b], [bySlug('shop'), a], [byId('shop'), null], [bySlug('a'), null],
      [byDomain('c.app.test'), b], [bySlug('b'), null], [bySlug('c'), null], [byId('a'), a], [byId('A'), null],
      [byDomain('a.example'), a], [bySlug('shop'), a], [byDomain('shop'), null]
    ]
    const find = async (keys: TenantKey[]): Promise<unknown[]> =>
      Array.from(await store.findByKeys(keys), (found) => found ?? null)
    assert.deepEqual(await find(cases.map(([key]) => key)), cases.map(([, record]) => record))
    const moved = await store.update('a', withDomains('new.example'))
    assert.deepEqual(await find([byDomain('a.example'), byDomain('new.example')]), [null, moved])
    await store.remove('a')
    assert.deepEqual(await find(Array.from({ length: 200 }, () => byId('a'))), Array(200).fill(null))
  },

  async 'what a caller does to a record does not reach the store' (store) {
    const record = buildRecord('a', { data: { n: 1 } })
    await store.insert(record)
    Reflect.set(record.data, 'n', 2)
    Reflect.set(Object((await store.find(byId('a')))?.data), 'n', 3)
    await store.update('a', (current) => Object.assign(current, { data: { n: 4 } }))
    assert.deepEqual((await store.find(byId('a')))?.data, { n: 1 })
  },

  async 'a taken id or claim is a conflict, and writes nothing' (store) {
    await store.insert(buildRecord('a', { domains: ['z.example'] }))
    await store.insert(buildRecord('b'))
    await assert.rejects(store.insert(buildRecord('a', { slug: 'free' })), CONFLICT)
    await assert.rejects(store.insert(buildRecord('c', { slug: 'a' })), CONFLICT)
    await assert.rejects(store.update('b', withDomains('free.example', 'z.example')), CONFLICT)
    assert.deepEqual(
      new Set(await store.list({ limit: 5 })),
      new Set([buildRecord('a', { domains: ['z.example'] }), buildRecord('b')])
    )
    await assert.doesNotReject(store.insert(buildRecord('c', { slug: 'free', domains: ['free.example'] })))
  },

  async 'of racing claims one wins, in whatever order they name the domains' (store) {
    for (let round = 0; round < 10; round++) {
      const domains = Array.from({ length: 60 }, (_, n) => `${n}.round${round}.example`)
      await store.insert(buildRecord(`old${round}`))
      assert.deepEqual(await collectOutcomes([
        store.insert(buildRecord(`a${round}`, { domains })),
        store.insert(buildRecord(`b${round}`, { domains: domains.toReversed() })),
        store.update(`old${round}`, withDomains(...domains.toSorted()))
      ]), ['FST_TENANCY_CONFLICT', 'FST_TENANCY_CONFLICT', 'fulfilled'])
    }
  },

  async 'two tenants that reach for each other\'s domain both get a conflict' (store) {
    for (const id of ['a', 'b']) await store.insert(buildRecord(id, { domains: [`${id}.example`] }))
    for (let round = 0; round < 10; round++) {
      const swap = [store.update('a', withDomains('b.example')), store.update('b', withDomains('a.example'))]
      assert.deepEqual(await collectOutcomes(swap), ['FST_TENANCY_CONFLICT', 'FST_TENANCY_CONFLICT'])
    }
  },

  async 'an update returns its result, and frees the claims that it drops' (store) {
    await store.insert(buildRecord('a', { domains: ['old.example', 'kept.example'] }))
    assert.deepEqual(
      await store.update('a', withDomains('kept.example', 'new.example')),
      buildRecord('a', { domains: ['kept.example', 'new.example'] })
    )
    await store.insert(buildRecord('b', { domains: ['old.example'] }))
    const holders = await Promise.all(['old', 'kept', 'new'].map((name) => store.find(byDomain(`${name}.example`))))
    assert.deepEqual(toIds(holders), ['b', 'a', 'a'])
    assert.equal(await store.update('missing', () => assert.fail('there is nothing to change')), null)
  },

  async 'concurrent updates lose nothing' (store) {
    await store.insert(buildRecord('a', { data: { n: 0 } }))
    await Promise.all(
      Array.from({ length: 40 }, () =>
        store.update('a', (record) => ({ ...record, data: { n: Number(record.data.n) + 1 } }))
      )
    )
    assert.deepEqual((await store.find(byId('a')))?.data, { n: 40 })
  },

  async 'what a change throws comes out as it is' (store) {
    await store.insert(buildRecord('a'))
    const thrown = new Error('no')
    await assert.rejects(store.update('a', () => { throw thrown }), (error) => error === thrown)
  },

  async 'a removal frees the id and the claims, and may be repeated' (store) {
    for (const id of ['1', '11']) await store.insert(buildRecord(id, { domains: [`${id}.example`] }))
    await store.remove('1')
    await store.remove('1')
    assert.deepEqual(toIds(await store.list({ limit: 5 })), ['11'])
    await assert.doesNotReject(store.insert(buildRecord('1', { domains: ['1.example'] })))
  },

  async 'pages hold each record once, always in the same order' (store) {
    const all = ['1', '10', '2', 'A', 'B', '_', 'a', 'a-b', 'ab', 'b', 'é']
    for (const [n, id] of [...all.entries()].reverse()) {
      await store.insert(buildRecord(id, { slug: `s${n}`, status: n % 2 === 0 ? 'active' : 'suspended' }))
    }
    async function walk (status?: readonly TenantStatus[]): Promise<FoundTenant[]> {
      const seen: FoundTenant[] = []
      for (let page; (page === undefined || page.length === 3) && seen.length <= all.length; seen.push(...page)) {
        page = await store.list({ after: toIds(seen).at(-1), limit: 3, status })
        assert.ok(page.length <= 3, 'a page is no longer than its limit')
      }
      return seen
    }
    assert.deepEqual(toIds(await walk()).sort(), all)
    assert.deepEqual(toIds(await walk()), toIds(await store.list({ limit: 50 })))
    assert.deepEqual(
      toIds((await walk(['suspended'])).filter(({ status }) => status === 'suspended')).sort(),
      all.filter((_, n) => n % 2 === 1)
    )
  }
}

export const FAMILY_RULES: Rules<FullStore> = {
  async 'children are found by their parent of the moment' (store) {
    const tree = [['1', null], ['11', null], ['a', '1'], ['b', '11'], ['c', '1'], ['d', 'a']] as const
    for (const [id, parentId] of tree) await store.insert(buildRecord(id, { parentId }))
    async function listChildren (...parentIds: string[]): Promise<string[]> {
      return toIds(await store.childrenOf(parentIds)).sort()
    }
    assert.deepEqual(await listChildren('1'), ['a', 'c'])
    assert.deepEqual(await listChildren('11', 'a'), ['b', 'd'])
    assert.deepEqual(await listChildren('d', '*'), [])
    await store.update('c', (record) => ({ ...record, parentId: '11' }))
    await store.update('a', (record) => ({ ...record, type: 'shop' }))
    await store.remove('b')
    assert.deepEqual([await listChildren('1'), await listChildren('11')], [['a'], ['c']])
  }
}

export const WATCH_RULES: Rules<FullStore> = {
  async 'watchers hear each write that has a notice and changes something' (store) {
    const { received } = await startWatching(store)
    const longest = '\u0001'.repeat(999)
    await store.insert(buildRecord('a'), 'made')
    await store.insert(buildRecord('b'))
    await store.insert(buildRecord('c', { slug: 'a' }), 'conflict').catch(() => {})
    await store.update('a', withDomains('a.example'), longest)
    await store.update('a', (record) => record, 'unchanged')
    await store.update('a', () => { throw new Error('no') }, 'thrown').catch(() => {})
    await store.update('missing', withDomains(), 'missing')
    await store.remove('missing', 'missing')
    await store.remove('a', 'removed')
    await waitUntil('the removal is heard', () => received.at(-1)?.[1] === 'removed')
    assert.deepEqual(received, [['a', 'made'], ['a', longest], ['a', 'removed']])
  },

  async 'a write is visible by the time it is heard of' (store) {
    let found: unknown
    await store.watch({ changed: (id) => { found = store.find(byId(String(id))) }, reset () {} })
    await store.insert(buildRecord('a'), 'made')
    await waitUntil('the write is heard', () => found !== undefined)
    assert.deepEqual(await found, buildRecord('a'))
  },

  async 'a watcher that stops hears no more, and the others go on' (store) {
    const [first, second] = await Promise.all([startWatching(store), startWatching(store)])
    await first.stop()
    await store.insert(buildRecord('a'), 'made')
    await waitUntil('the write is heard', () => second.received.length === 1)
    await second.stop()
    const third = await startWatching(store)
    await store.remove('a', 'removed')
    await waitUntil('the write is heard', () => third.received.length === 1)
    assert.deepEqual([first.received, second.received], [[], [['a', 'made']]])
  }
}
