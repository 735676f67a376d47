// The part of the contract that calls a store directly, in order to move its clock and to repeat or abandon calls.
import assert from 'node:assert'
import fc from 'fast-check'
import { DAY_MS, findMonth, toDay } from '../../../lib/features/limits/periods.js'
import { MemoryUsageStore } from '../../../lib/features/limits/stores/memory.js'
import { openUsageStore } from '../../../lib/features/limits/stores/open.js'
import { silent } from './support.js'

const A = { id: 'A', incarnation: 'first' }
const NOON = Date.parse('2032-02-28T12:00:00Z')

const setClock = (store, time: number | string): void => { store.clockShift = new Date(time).getTime() - Date.now() }

export function testStoreContract (t, createOptions: () => Promise<object>, isShared: boolean): void {
  async function open (t) {
    const store = await openUsageStore(await createOptions(), 'default', 10_000, silent as never)
    t.teardown(() => store.close())
    setClock(store, NOON)
    const apply = async (operation, account = A) => {
      const { results } = await store.apply(account, [operation])
      return results === null ? 'purged' : `${results[0].status} ${results[0].used}`
    }
    return {
      store,
      apply,
      add: (amount, per?, more = {}) => apply({ type: 'add', name: 'emails', amount, max: 10, per, ...more }),
      read: async (account = A, days = findMonth(toDay(NOON))) => (await store.read([account], days, 'w')).accounts[0],
      flush: (sequence, account, counts, { day = toDay(NOON), since = NOON } = {}) => store.flush({
        writer: 'w', sequence, entries: [{ account, day, since, counts }]
      })
    }
  }

  t.test("days and months start at midnight UTC by the store's clock, and never go back", async (t) => {
    const { store, add, read } = await open(t)
    t.strictSame([await add(10, 'day'), await add(1, 'day')], ['ok 10', 'exceeded 10'])
    setClock(store, '2032-02-29T00:00:01Z')
    t.strictSame([await add(1, 'month'), await add(4, 'day'), await add(0, 'month')], ['exceeded 10', 'ok 4', 'ok 14'])
    setClock(store, '2032-03-01T00:00:01Z')
    t.strictSame([await add(-3, 'month'), await add(2, 'month'), await add(0)], ['ok 0', 'ok 2', 'ok 16'])
    setClock(store, '2032-02-29T23:59:00Z')
    t.equal(await add(9, 'month'), 'exceeded 2')
    t.equal((await read()).counts.get('emails'), 14)
    t.equal((await read(A, { from: toDay(NOON) + 1, to: toDay(NOON) + 2 })).counts.get('emails'), 6)
  })

  t.test('an idempotency key lasts for seven days, into the next period too', async (t) => {
    const { store, add } = await open(t)
    await add(3, 'month', { key: 'k' })
    setClock(store, NOON + 7 * DAY_MS - 60_000)
    await store.sweep()
    t.equal(await add(3, 'month', { key: 'k' }), 'ok 0')
    setClock(store, NOON + 7 * DAY_MS + 60_000)
    t.strictSame([await add(2, 'month', { key: 'k' }), await add(2, 'month', { key: 'k' })], ['ok 2', 'ok 2'])
  })

  t.test('a batch that is sent again, or arrives late, counts once', async (t) => {
    const { flush, read, store } = await open(t)
    await Promise.all([1, 1, 1].map((sequence) => flush(sequence, A, { requests: 5, databaseMs: 0.25 })))
    await flush(2, A, { requests: 1, databaseMs: 1e-7 })
    await flush(1, A, { requests: 5 })
    const { counts } = await read()
    t.strictSame([counts.get('requests'), counts.get('databaseMs').toFixed(7)], [6, '0.2500001'])
    t.equal((await store.read([], { from: 0, to: 0 }, 'w')).sequence, 2)
  })

  t.test('after a purge, the old tenant can neither write nor read, and a new one with its id can', async (t) => {
    const { store, add, apply, flush, read } = await open(t)
    const next = { id: 'A', incarnation: 'second' }
    await add(1)
    await flush(1, A, { requests: 1 })
    await store.purge(A)
    await flush(2, A, { requests: 1 })
    t.equal(await add(1), 'purged')
    t.strictSame(await read(next), { quotas: new Map(), counts: new Map(), storedBytes: null })
    t.equal(await apply({ type: 'add', name: 'emails', amount: 2, max: 2 }, next), 'ok 2')
    t.equal(await read(), null)
  })

  t.test('with no incarnation, only the counts from before a purge are refused', async (t) => {
    const { store, flush, read } = await open(t)
    const account = { id: 'A', incarnation: '' }
    await store.purge(account)
    await flush(1, account, { requests: 1 }, { since: NOON - 1000 })
    await flush(2, account, { requests: 2 }, { since: NOON + 60_000 })
    t.strictSame((await read(account)).counts, new Map([['requests', 2]]))
  })

  t.test('the hold of a dead process expires, and if it had the lock, the files must be measured again', async (t) => {
    const { store, apply, read } = await open(t)
    const reserve = (token, bytes, more = {}) =>
      apply({ type: 'reserve', token, file: token, bytes, limit: 100, ...more })
    t.equal(await reserve('early', 1), 'unmeasured null')
    await reserve('count', 0, { file: '*', lock: true })
    await apply({ type: 'settle', token: 'count', total: 10 })
    t.strictSame([await reserve('dead', 60), await reserve('alive', 20)], ['ok 10', 'ok 70'])
    setClock(store, NOON + 10_000)
    await apply({ type: 'renew', token: 'alive' })
    t.equal(await reserve('new', 11), 'exceeded 90')
    setClock(store, NOON + 20_000)
    t.equal(await reserve('new', 70, { lock: true }), 'ok 30')
    t.equal(await reserve('same', 0, { file: 'new', lock: true }), 'busy 30')
    t.equal((await read()).storedBytes, 10)
    setClock(store, NOON + 40_000)
    t.equal((await read()).storedBytes, null)
    t.equal(await reserve('same', 0, { file: 'new', lock: true }), 'ok null')
  })

  t.test('a measurement waits for changes, keeps new ones out, and is void if one was missed', async (t) => {
    const { apply, read } = await open(t)
    const lock = (token, file) => apply({ type: 'reserve', token, file, bytes: 0, lock: true })
    await lock('put', 'f')
    t.strictSame([await lock('count', '*'), await lock('next', 'g')], ['busy null', 'busy null'])
    await apply({ type: 'settle', token: 'put', change: 5 })
    t.equal(await lock('count', '*'), 'ok null')
    await apply({ type: 'settle', token: 'missed', isUnknown: true })
    t.equal(await apply({ type: 'settle', token: 'count', total: 5 }), 'lost null')
    t.equal((await read()).storedBytes, null)
  })

  t.test('the lock of a measurement expires 4 seconds after its last renewal', async (t) => {
    const { store, apply } = await open(t)
    const lock = (token, file) => apply({ type: 'reserve', token, file, bytes: 0, lock: true })
    await lock('count', '*')
    setClock(store, NOON + 2000)
    await apply({ type: 'renew', token: 'count' })
    setClock(store, NOON + 4500)
    t.equal(await lock('put', 'f'), 'busy null')
    setClock(store, NOON + 8000)
    t.equal(await lock('put', 'f'), 'ok null')
    t.equal(await apply({ type: 'settle', token: 'count', total: 5 }), 'lost null')
  })

  if (!isShared) return
  t.test('any sequence of calls gets the same answers as from the store in memory', async (t) => {
    const { store } = await open(t)
    const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 })
    const token = fc.constantFrom('t1', 't2', 't3')
    const size = fc.nat(12)
    const type = fc.constant
    const operation = fc.oneof(
      fc.record({
        type: type('add'),
        name: fc.constantFrom('x', 'y'),
        amount: fc.integer({ min: -6, max: 8 }),
        max: size,
        per: fc.constantFrom('day', 'month', undefined),
        key: optional(token)
      }),
      fc.record({
        type: type('reserve'),
        token,
        file: fc.constantFrom('f', 'g', '*'),
        bytes: size,
        limit: optional(fc.nat(30)),
        lock: optional(type(true))
      }),
      fc.record({ type: type('renew'), token }),
      fc.record({ type: type('settle'), token, total: size }),
      fc.record({ type: type('settle'), token, change: fc.integer({ min: -9, max: 9 }) })
    )
    // No sum of these steps comes close to the life of a hold or of a key.
    const step = fc.record({
      wait: fc.constantFrom(0, 0, 0, 60_000, DAY_MS + 60_000, 17 * DAY_MS + 60_000),
      operations: fc.array(operation, { minLength: 1, maxLength: 10, size: 'max' })
    })
    let count = 0
    await fc.assert(fc.asyncProperty(fc.integer({ min: 20_000, max: 50_000 }), fc.array(step), async (day, steps) => {
      const model = new MemoryUsageStore()
      const account = { id: `tenant-${count++}`, incarnation: `of ${count}` }
      let time = (day + 0.5) * DAY_MS
      for (const { wait, operations } of steps) {
        time += wait
        const [expected, actual] = await Promise.all([model, store].map(async (each) => {
          setClock(each, time)
          const { results } = await each.apply(account, operations)
          const { accounts: [usage] } = await each.read([account], findMonth(toDay(time)), 'w')
          return { results, usage }
        }))
        assert.deepStrictEqual(actual, expected)
      }
    }), { seed: 18, numRuns: 60 })
    t.equal(count, 60)
  })
}
