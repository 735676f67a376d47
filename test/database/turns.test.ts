import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { ConnectionPool } from '../../lib/database/pool/connection-pool.js'

function createPool (max, maxPerRequester = max) {
  const pool = new ConnectionPool(max, maxPerRequester)
  const open = new Set()
  const served = []
  async function acquire (requester, { key = '', preferred = undefined } = {}) {
    const connection = await pool.acquire({
      requester,
      purpose: 'statement',
      key,
      preferred,
      timeout: 60_000,
      open () {
        const opened = { key, close: async () => { open.delete(opened) } }
        open.add(opened)
        return opened
      }
    })
    served.push(requester)
    return connection
  }
  return { pool, open, served, acquire, release: (connection) => pool.release(connection, true) }
}

t.test('a waiter that a freed connection suits goes first, but the next in turn is skipped only so often', async (t) => {
  const cases = {
    'its preferred connection': (connection) => [{ preferred: { key: '' } }, { preferred: connection }],
    'of its database': () => [{ key: 'another' }, {}]
  }
  for (const [name, requestsFor] of Object.entries(cases)) {
    const { acquire, release, served } = createPool(1)
    const connection = await acquire('first')
    const [patient, eager] = requestsFor(connection)
    const all = [
      acquire('patient', patient).then(release),
      ...Array.from({ length: 20 }, (_, n) => acquire(`eager ${n}`, eager).then(release))
    ]
    release(connection)
    await Promise.all(all)
    t.equal(served.indexOf('patient') - 1, 16, name)
  }
})

t.test('a preferred connection that another tenant has', async (t) => {
  async function twoConnections () {
    const fixture = createPool(2)
    const [preferred, spare] = [await fixture.acquire('other'), await fixture.acquire('third')]
    fixture.release(spare)
    return { ...fixture, preferred, spare }
  }

  t.test('is waited for, though another connection is idle', async (t) => {
    const { acquire, release, preferred } = await twoConnections()
    const acquiring = acquire('a', { preferred })
    await nextTurn()
    release(preferred)
    t.equal(await acquiring, preferred)
  })

  t.test('for eight turns of the event loop', async (t) => {
    const { acquire, served, preferred, spare } = await twoConnections()
    const acquiring = acquire('a', { preferred })
    let turns = 0
    for (; !served.includes('a'); turns++) await nextTurn()
    t.equal(turns, 8)
    t.equal(await acquiring, spare)
  })

  t.test('and keeps no one else from the idle one meanwhile', async (t) => {
    const { acquire, release, preferred, spare } = await twoConnections()
    const acquiring = acquire('a', { preferred })
    t.equal(await acquire('b'), spare)
    release(preferred)
    t.equal(await acquiring, preferred)
  })

  t.test('but not by a tenant with a second statement, which stays behind the first', async (t) => {
    const { acquire, release, preferred, spare } = await twoConnections()
    const [first, second] = [acquire('a', { preferred }), acquire('a', { preferred })]
    await nextTurn()
    release(preferred)
    t.equal(await first, spare)
    t.equal(await second, preferred)
  })
})

t.test('whatever is asked for, the limits hold, a tenant is served in order, and no one is left waiting', async (t) => {
  const step = fc.record({
    requester: fc.constantFrom('a', 'b', 'c', 'd'),
    key: fc.constantFrom('x', 'y'),
    preferred: fc.nat(5),
    after: fc.nat(2),
    holds: fc.nat(12)
  })
  await fc.assert(
    fc.asyncProperty(fc.integer({ min: 1, max: 4 }), fc.array(step, { maxLength: 30 }), async (max, steps) => {
      const { pool, open, acquire, release } = createPool(max, 1)
      const [lent, last, work] = [new Set(), new Map(), []]
      let isRight = true
      for (const [index, { requester, key, preferred, after, holds }] of steps.entries()) {
        for (let turn = 0; turn < after; turn++) await nextTurn()
        work.push(acquire(requester, { key, preferred: [...open][preferred] }).then(async (connection) => {
          isRight &&=
            connection.key === key &&
            open.size <= max &&
            !lent.has(connection) &&
            !lent.has(requester) &&
            index > (last.get(requester) ?? -1)
          lent.add(connection).add(requester)
          last.set(requester, index)
          for (let turn = 0; turn < holds; turn++) await nextTurn()
          lent.delete(connection)
          lent.delete(requester)
          release(connection)
        }))
      }
      await Promise.all(work)
      return isRight && pool.stats().inUse === 0 && pool.stats().waiting === 0
    }),
    { seed: 7, numRuns: 300 }
  )
  t.pass('for 300 sequences')
})
