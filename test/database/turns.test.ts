import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { Budget } from '../../lib/database/pool/connection-pool.js'

function budgetOf (max, maxPerHolder = max) {
  const budget = new Budget(max, maxPerHolder)
  const open = new Set()
  const served = []
  async function take (holder, { key = '', favourite = undefined } = {}) {
    const connection = await budget.take({
      holder,
      key,
      favourite,
      timeout: 60_000,
      open () {
        const opened = { key, close: async () => { open.delete(opened) } }
        open.add(opened)
        return opened
      }
    })
    served.push(holder)
    return connection
  }
  return { budget, open, served, take, give: (connection) => budget.give(connection, true) }
}

t.test('a waiter that a freed connection suits goes first, but the next in turn gives way only so often', async (t) => {
  const cases = {
    'its favourite': (connection) => [{ favourite: { key: '' } }, { favourite: connection }],
    'of its database': () => [{ key: 'another' }, {}]
  }
  for (const [name, wishesFor] of Object.entries(cases)) {
    const { take, give, served } = budgetOf(1)
    const connection = await take('first')
    const [patient, eager] = wishesFor(connection)
    const all = [
      take('patient', patient).then(give),
      ...Array.from({ length: 20 }, (_, n) => take(`eager ${n}`, eager).then(give))
    ]
    give(connection)
    await Promise.all(all)
    t.equal(served.indexOf('patient') - 1, 16, name)
  }
})

t.test('a favourite that another tenant has', async (t) => {
  async function twoConnections () {
    const fixture = budgetOf(2)
    const [favourite, spare] = [await fixture.take('other'), await fixture.take('third')]
    fixture.give(spare)
    return { ...fixture, favourite, spare }
  }

  t.test('is waited for, though another connection is idle', async (t) => {
    const { take, give, favourite } = await twoConnections()
    const taking = take('a', { favourite })
    await nextTurn()
    give(favourite)
    t.equal(await taking, favourite)
  })

  t.test('for eight turns of the event loop', async (t) => {
    const { take, served, favourite, spare } = await twoConnections()
    const taking = take('a', { favourite })
    let turns = 0
    for (; !served.includes('a'); turns++) await nextTurn()
    t.equal(turns, 8)
    t.equal(await taking, spare)
  })

  t.test('and keeps no one else from the idle one meanwhile', async (t) => {
    const { take, give, favourite, spare } = await twoConnections()
    const taking = take('a', { favourite })
    t.equal(await take('b'), spare)
    give(favourite)
    t.equal(await taking, favourite)
  })

  t.test('but not by a tenant with a second statement, which stays behind the first', async (t) => {
    const { take, give, favourite, spare } = await twoConnections()
    const [first, second] = [take('a', { favourite }), take('a', { favourite })]
    await nextTurn()
    give(favourite)
    t.equal(await first, spare)
    t.equal(await second, favourite)
  })
})

t.test('whatever is asked for, the limits hold, a tenant is served in order, and no one is left waiting', async (t) => {
  const step = fc.record({
    holder: fc.constantFrom('a', 'b', 'c', 'd'),
    key: fc.constantFrom('x', 'y'),
    favourite: fc.nat(5),
    after: fc.nat(2),
    holds: fc.nat(12)
  })
  await fc.assert(
    fc.asyncProperty(fc.integer({ min: 1, max: 4 }), fc.array(step, { maxLength: 30 }), async (max, steps) => {
      const { budget, open, take, give } = budgetOf(max, 1)
      const [lent, last, work] = [new Set(), new Map(), []]
      let isRight = true
      for (const [index, { holder, key, favourite, after, holds }] of steps.entries()) {
        for (let turn = 0; turn < after; turn++) await nextTurn()
        work.push(take(holder, { key, favourite: [...open][favourite] }).then(async (connection) => {
          isRight &&=
            connection.key === key &&
            open.size <= max &&
            !lent.has(connection) &&
            !lent.has(holder) &&
            index > (last.get(holder) ?? -1)
          lent.add(connection).add(holder)
          last.set(holder, index)
          for (let turn = 0; turn < holds; turn++) await nextTurn()
          lent.delete(connection)
          lent.delete(holder)
          give(connection)
        }))
      }
      await Promise.all(work)
      return isRight && budget.stats().inUse === 0 && budget.stats().waiting === 0
    }),
    { seed: 7, numRuns: 300 }
  )
  t.pass('for 300 sequences')
})
