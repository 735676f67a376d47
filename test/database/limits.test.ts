import t from 'tap'
import tenantLimits from '../../plugins/limits.js'
import tenantTransfer from '../../plugins/transfer.js'
import { ask, gate, until } from '../helpers/app.js'
import { databaseApp, MODES, sqlState, valuesOf } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)
const SHOW_TIMEOUT = 'show statement_timeout'

/** Each tenant has the limits that are in its `data`. */
async function limitedApp (t, options = {}, limits = ({ data }) => data) {
  const fixture = await databaseApp(t, await server.newDatabase(), options)
  await fixture.app.register(tenantLimits, { limits })
  return fixture
}

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a tenant has its own statement timeout, from the request after a change`, async (t) => {
    const { app, tenancy, tenants } = await limitedApp(t, { isolation, maxConnections: 2, statementTimeout: 9000 })
    app.get('/', async ({ tenancy: { db, pg } }) => [
      ...await valuesOf(db, SHOW_TIMEOUT),
      ...await db.transaction((tx) => valuesOf(tx, SHOW_TIMEOUT)),
      (await pg.query(SHOW_TIMEOUT)).rows[0].statement_timeout
    ].join())
    await tenants.create({ id: 'free', data: { statementTimeout: 200 } })
    await tenants.create({ id: 'other' })
    t.equal(await ask(app, 'free.app.test'), '200ms,200ms,200ms')
    t.equal(await ask(app, 'other.app.test'), '9s,9s,9s')
    t.strictSame(await valuesOf(tenancy.central.db, SHOW_TIMEOUT), ['9s'])
    t.equal(await tenancy.run('free', ({ db }) => sqlState(db.execute('select pg_sleep(5)'))), '57014')
    await tenants.update('free', { data: { statementTimeout: 0 } })
    t.equal(await ask(app, 'free.app.test'), '0,0,0')
  })
}

t.test('a tenant gets as many connections as its plan says, whether the limits are looked up or not', async (t) => {
  for (const limits of [({ data }) => data, async ({ data }) => data]) {
    const { tenancy, tenants } = await limitedApp(t, { maxConnectionsPerTenant: 3 }, limits)
    await tenants.create({ id: 'a' })
    for (const [data, expected] of [[{}, 3], [{ connections: 1 }, 1], [{ connections: 6 }, 6]]) {
      await tenants.update('a', { data })
      const { open, opened } = gate()
      let running = 0
      const work = Array.from({ length: 8 }, () => tenancy.run('a', ({ db }) => db.transaction(() => {
        running++
        return opened
      })))
      await until(() => running + tenancy.stats().connections.default.waiting === 8)
      t.equal(running, expected)
      open()
      await Promise.all(work)
    }
  }
})

t.test('a seed runs without the limits of the plan', async (t) => {
  const seen = []
  const seed = async ({ db }) => { seen.push(...await valuesOf(db, SHOW_TIMEOUT)) }
  const { tenants } = await limitedApp(t, { seed })
  await tenants.create({ id: 'a', data: { statementTimeout: 200 } })
  t.strictSame(seen, ['30s'])
})

t.test('the time that a tenant holds connections is counted for it alone', async (t) => {
  const { tenancy, add } = await limitedApp(t)
  const [a] = [await add('a'), await add('b')]
  await a.execute('select pg_sleep(0.1)')
  await a.transaction((tx) => tx.execute('select pg_sleep(0.1)'))
  await tenancy.central.db.execute('select pg_sleep(0.1)')
  const read = async (id) => (await tenancy.run(id, ({ usage }) => usage.get())).databaseMs
  t.ok(await read('a') >= 200)
  t.equal(await read('b'), 0)
})

t.test('a tenant keeps its limits when it moves', async (t) => {
  const { app, tenancy, tenants } = await limitedApp(t, { files: { '0000_notes': 'create table notes (body text)' } })
  await app.register(tenantTransfer)
  await tenants.create({ id: 'a', data: { statementTimeout: 7000 } })
  const db = await tenancy.run('a', (scope) => scope.db)
  const seen = new Set()
  let hasMoved = false
  const moving = tenancy.transfer.move('a', { isolation: 'database' }).finally(() => { hasMoved = true })
  for (let isLast = false; !isLast;) {
    isLast = hasMoved
    seen.add((await valuesOf(db, SHOW_TIMEOUT))[0])
  }
  await moving
  t.strictSame([...seen], ['7s'])
})
