// The rules by which the pool shares its connections, with no server. fairness.test.ts has the same with Postgres.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { ConnectionPool } from '../../lib/database/pool/connection-pool.js'
import { BACKGROUND } from '../../lib/database/pool/fair-shares.js'

function createPool (t, max = 20, maxPerRequester = 15) {
  const pool = new ConnectionPool(max, maxPerRequester)
  const held = new Map()
  const open = () => ({ key: '', close: async () => {} })
  const acquire = async (requester, { purpose = 'statement', timeout = 60_000, ...share } = {}) =>
    await pool.acquire({ requester, purpose, share, key: '', timeout, open })
  t.teardown(() => pool.close(0))
  return {
    pool,
    acquire,
    /** Asks for that many connections, and resolves to how many the requester has then. */
    async hold (requester, count, share = undefined) {
      if (!held.has(requester)) held.set(requester, [])
      for (let n = 0; n < count; n++) acquire(requester, share).then((got) => held.get(requester).push(got), () => {})
      await nextTurn()
      return held.get(requester).length
    },
    async releaseOne (requester) {
      pool.release(held.get(requester).shift(), true)
      await nextTurn()
    }
  }
}

t.test('one busy tenant gets three quarters of the connections, and several leave some free', async (t) => {
  const { hold } = createPool(t)
  t.strictSame([await hold('a', 30), await hold('b', 30), await hold('quiet', 1)], [15, 3, 1])
  const two = createPool(t)
  t.strictSame([await two.hold('a', 10), await two.hold('b', 10), await two.hold('quiet', 3)], [10, 5, 3])
})

t.test('busy tenants end up with equal shares, and leave a connection free', async (t) => {
  for (const count of [2, 3, 5, 9]) {
    const { pool, hold, releaseOne } = createPool(t)
    const names = Array.from({ length: count }, (_, n) => `noisy ${n}`)
    for (const name of names) await hold(name, 1000)
    for (let round = 0; round < 4; round++) {
      for (const name of names) for (let left = await hold(name, 0); left > 0; left--) await releaseOne(name)
    }
    const shares = await Promise.all(names.map((name) => hold(name, 0)))
    t.ok(Math.max(...shares) - Math.min(...shares) <= 2, `${count} tenants have ${shares}`)
    t.ok(pool.stats().inUse >= 15, 'most connections are in use')
    t.equal(await hold('quiet', 1), 1)
  }
})

t.test('a maxConnectionsPerTenant as high as maxConnections keeps nothing free', async (t) => {
  const { hold } = createPool(t, 20, 20)
  t.strictSame([await hold('a', 10), await hold('b', 30)], [10, 10])
  t.equal(await createPool(t, 20, 20).hold('row', 30, { sharesTables: true }), 20)
})

t.test('a tenant with a long transaction still gets its turn in a pool that is full of quick statements', async (t) => {
  const { hold, releaseOne } = createPool(t)
  await hold('long', 1)
  for (let n = 0; n < 19; n++) await hold(`quick ${n}`, 1)
  t.equal(await hold('long', 1), 1)
  await releaseOne('quick 0')
  t.equal(await hold('long', 0), 2)
})

t.test('in a pool that is full of slow statements, a tenant with one of them gets its turn for a second', async (t) => {
  const { hold, releaseOne } = createPool(t)
  await hold('long', 1)
  for (let n = 0; n < 19; n++) await hold(`slow ${n}`, 1)
  await sleep(300)
  await hold('long', 1)
  await releaseOne('slow 0')
  t.equal(await hold('long', 0), 1, 'not while the connection can be kept for a quiet tenant')
  for (let n = 19; n < 24; n++) await hold(`slow ${n}`, 1)
  await releaseOne('slow 1')
  t.equal(await hold('long', 0), 2)
})

t.test('a higher limit applies to the statements that are waiting already', async (t) => {
  const { hold } = createPool(t)
  t.equal(await hold('a', 2, { limit: 1 }), 1)
  t.equal(await hold('a', 1, { limit: 8 }), 3)
})

t.test('slow statements of many tenants count as heavy use, like many statements of one', async (t) => {
  const { hold } = createPool(t)
  for (let n = 0; n < 15; n++) await hold(`slow ${n}`, 1)
  await sleep(300)
  t.strictSame([await hold('busy', 30), await hold('quiet', 1)], [3, 1])
})

t.test('when the pool is full, the next connection goes to a quiet tenant before busy ones', async (t) => {
  const { hold, releaseOne } = createPool(t, 6, 6)
  t.strictSame([await hold('a', 3), await hold('b', 9), await hold('a', 9), await hold('quiet', 1)], [3, 3, 3, 0])
  await releaseOne('a')
  t.equal(await hold('quiet', 0), 1)
})

t.test('row tenants leave connections to the others, also beside a migration', async (t) => {
  for (const [max, perTenant, expected] of [[20, 15, 18], [10, 7, 8], [5, 3, 3], [100, 75, 93]]) {
    const { pool, hold } = createPool(t, max, perTenant)
    await hold(BACKGROUND, 1)
    for (let n = 0; n < 2 * max; n++) await hold(`row ${n}`, 1, { sharesTables: true })
    t.equal(pool.stats().inUse - 1, expected)
    t.equal(await hold('schema', 1), 1)
  }
})

t.test('busy row tenants leave a connection to a quiet row tenant', async (t) => {
  const { hold } = createPool(t)
  const row = { sharesTables: true }
  const held = []
  for (const name of ['a', 'b', 'c']) held.push(await hold(name, 30, row))
  t.strictSame([...held, await hold('quiet', 1, row)], [15, 2, 1, 1])
  const limited = createPool(t)
  t.strictSame([await limited.hold('a', 30, { ...row, limit: 20 }), await limited.hold('quiet', 1, row)], [18, 1])
})

t.test('a tenant\'s own limit replaces the pool\'s, but never gives it the last connection', async (t) => {
  t.equal(await createPool(t).hold('a', 30, { limit: 4 }), 4)
  t.equal(await createPool(t, 20, 2).hold('a', 30, { limit: 6 }), 6)
  t.equal(await createPool(t).hold('a', 30, { limit: 18 }), 18)
  t.equal(await createPool(t).hold('a', 30, { limit: 100 }), 19)
})

t.test('what an open transaction may wait for passes the queue, one at a time and within the limit', async (t) => {
  const { hold } = createPool(t)
  const purpose = 'transaction'
  t.strictSame([await hold('a', 10, { purpose }), await hold('b', 10, { purpose })], [10, 5])
  t.equal(await hold('b', 3), 6)
  t.equal(await hold('b', 3, { purpose: 'innerTransaction' }), 7)
  const limited = createPool(t)
  await limited.hold('a', 2, { limit: 2, purpose })
  t.equal(await limited.hold('a', 1, { limit: 2 }), 2)
})

t.test('whatever is asked for, the limits hold, each lease ends once, and no one is left waiting', async (t) => {
  const purpose = fc.constantFrom('statement', 'transaction', 'innerTransaction')
  const step = fc.record({ tenant: fc.nat(5), purpose, after: fc.nat(1), holds: fc.nat(12) })
  const size = fc.integer({ min: 1, max: 12 })
  await fc.assert(fc.asyncProperty(size, size, fc.array(step, { size: 'medium' }), async (max, limit, steps) => {
    const maxPerRequester = Math.max(1, Math.floor(max * 0.75))
    const { pool, acquire } = createPool(t, max, maxPerRequester)
    const [counts, work] = [Array(6).fill(0), []]
    let [isRight, ended] = [true, 0]
    for (const { tenant, purpose, after, holds } of steps) {
      if (after === 1) await nextTurn()
      const share = {
        limit: tenant < 2 ? limit : undefined,
        sharesTables: tenant % 2 === 0,
        purpose,
        onRelease: () => ended++
      }
      work.push(acquire(`t${tenant}`, share).then(async (connection) => {
        isRight &&= ++counts[tenant] <= (share.limit ?? maxPerRequester) && pool.stats().inUse <= max
        for (let turn = 0; turn < holds; turn++) await nextTurn()
        counts[tenant]--
        pool.release(connection, true)
      }))
    }
    await Promise.all(work)
    return isRight && ended === steps.length && pool.stats().inUse + pool.stats().waiting === 0
  }), { seed: 18, numRuns: 200 })
  t.pass('for 200 sequences')
})
