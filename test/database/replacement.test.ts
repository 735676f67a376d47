// How a full pool makes room for other databases, with no server. connection-pool.test.ts has the same with Postgres.
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { ConnectionPool } from '../../lib/database/pool/connection-pool.js'
import { until } from '../helpers/app.js'

function createPool (t, max) {
  const clock = { now: 0 }
  t.capture(performance, 'now', () => clock.now)
  const pool = new ConnectionPool(max, max)
  t.teardown(() => pool.close(0))
  const open = new Set()
  const opened = []
  const acquire = async (key) => await pool.acquire({
    requester: key,
    purpose: 'statement',
    key,
    timeout: 60_000,
    open () {
      const connection = { key, close: async () => { open.delete(connection) } }
      open.add(connection)
      opened.push(connection)
      return connection
    }
  })
  /** A new connection takes `ms` to log in. */
  async function use (keys, ms = 1) {
    for (const key of keys) {
      const connection = await acquire(key)
      clock.now += ms
      pool.markOpen(connection)
      pool.release(connection, true)
    }
  }
  /** Opens six connections at once, which then takes ten times as long. */
  async function overload () {
    await use('abcdefghi')
    const connections = await Promise.all([...'jklmno'].map(acquire))
    clock.now += 10
    for (const connection of connections) pool.markOpen(connection)
    for (const connection of connections) pool.release(connection, true)
    opened.length = 0
  }
  const listOpen = () => [...open].map(({ key }) => key).sort().join('')
  return { pool, clock, acquire, use, overload, opened, listOpen }
}

t.test('databases that are used once do not displace the busy ones', async (t) => {
  const { use, listOpen } = createPool(t, 3)
  await use('ababab')
  await use('cdefghij')
  t.equal(listOpen(), 'abj')
})

t.test('databases that have become busy displace those that were', async (t) => {
  const { use, listOpen } = createPool(t, 2)
  await use('ab'.repeat(500))
  await use('cdcd')
  t.equal(listOpen(), 'cd')
})

t.test("a database's second connection goes before the only one of a database that is as busy", async (t) => {
  const { pool, acquire, use, listOpen } = createPool(t, 3)
  await use('bb')
  for (const connection of [await acquire('a'), await acquire('a')]) pool.release(connection, true)
  await use('c')
  t.equal(listOpen(), 'abc')
})

t.test('while connections open quickly, all of them may be replaced at once', async (t) => {
  const { acquire, use, listOpen } = createPool(t, 6)
  await use('abcdefghijkl')
  await Promise.all([...'uvwxyz'].map(acquire))
  t.equal(listOpen(), 'uvwxyz')
})

t.test('once opening has become slow, two connections are replaced at a time', async (t) => {
  const { pool, clock, acquire, use, overload, opened } = createPool(t, 6)
  await overload()
  const listOpened = () => opened.map(({ key }) => key).join('')
  const all = Promise.all([...'vwxyz'].map(acquire))
  await nextTurn()
  t.equal(listOpened(), 'vw')
  await use('o')
  t.equal(listOpened(), 'vw', 'a database that has a connection is served meanwhile')

  clock.now += 10
  pool.markOpen(opened[0])
  await nextTurn()
  t.equal(listOpened(), 'vwx', 'the next starts when one has logged in')
  clock.now += 300
  await until(() => listOpened() === 'vwxyz')
  t.equal((await all).length, 5, 'those that never log in do not hold up the rest')
})

t.test('an opening that is slow by itself, or very slow, lowers no limit', async (t) => {
  for (const ms of [200, 1000]) {
    const { acquire, use, listOpen } = createPool(t, 6)
    await use('abcdefg')
    await use('h', ms)
    await Promise.all([...'uvwxyz'].map(acquire))
    t.equal(listOpen(), 'uvwxyz')
  }
})

t.test('the limit rises again when connections open quickly', async (t) => {
  const { pool, clock, acquire, overload, opened } = createPool(t, 8)
  await overload()
  const all = Promise.all([...'stuvwxyz'].map(acquire))
  await nextTurn()
  clock.now += 1
  for (const connection of [...opened]) pool.markOpen(connection)
  await nextTurn()
  t.equal(opened.length, 2 + 4)
  for (const connection of [...opened]) pool.markOpen(connection)
  await all
})
