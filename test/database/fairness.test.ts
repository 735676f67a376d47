import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import t from 'tap'
import { gate, until } from '../helpers/app.js'
import { databaseApp, MODES, valuesOf } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)

/** Holds an advisory lock. A statement that asks for it is slow for exactly as long as the test wants. */
async function holdLock (t, url) {
  const sql = postgres(url, { max: 1 })
  t.teardown(() => sql.end())
  await sql`select pg_advisory_lock(1)`
  return async () => await sql`select pg_advisory_unlock(1)`
}

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a quiet tenant is served while two others have ten slow statements each`, async (t) => {
    const url = await server.newDatabase()
    const { tenancy, add } = await databaseApp(t, url, { isolation: isolation === 'row' ? 'row' : 'schema' })
    const [a, b, quiet] = [await add('a'), await add('b'), await add('quiet', { isolation })]
    const unlock = await holdLock(t, url)
    const slow = [a, b].flatMap((db) =>
      Array.from({ length: 10 }, () => valuesOf(db, 'select 1 from pg_advisory_xact_lock_shared(1)')))
    await until(() => tenancy.stats().connections.default.waiting === 5)
    t.strictSame(await Promise.all([1, 2, 3].map((n) => valuesOf(quiet, `select ${n}`))), [[1], [2], [3]])
    t.strictSame(await valuesOf(tenancy.central.db, 'select 1'), [1])
    await unlock()
    t.strictSame((await Promise.all(slow)).flat(), Array(20).fill(1))
  })
}

t.test('a schema tenant is served while a migration blocks more row tenants than there are connections', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, add, folder } = await databaseApp(t, url, { isolation: 'row', maxConnections: 8 })
  const rowTenants = []
  for (let n = 0; n < 12; n++) rowTenants.push(await add(`row${n}`))
  await add('quiet', { isolation: 'schema' })
  for (const db of rowTenants) await db.execute('select from tasks')
  const unlock = await holdLock(t, url)
  await folder.add('0001_slow', 'alter table tasks add column extra int; select pg_advisory_xact_lock_shared(1)')
  const migrating = tenancy.migrations.run({ tenants: ['row0'] })
  const waitsForLock = `
    select count(*)::int from pg_locks where locktype = 'advisory' and objid = 1 and not granted
      and database = (select oid from pg_database where datname = current_database())`
  await until(async () => (await valuesOf(tenancy.central.db, waitsForLock))[0] === 1)

  const blocked = rowTenants.map((db) => valuesOf(db, 'select count(*)::int from tasks'))
  await until(() => tenancy.stats().connections.default.waiting === 6)
  t.strictSame(await tenancy.run('quiet', ({ db }) => valuesOf(db, 'select count(*)::int from tasks')), [0])
  await unlock()
  await migrating
  t.strictSame((await Promise.all(blocked)).flat(), Array(12).fill(0))
})

t.test('transactions that each need a second connection end, though their tenants have had their shares', async (t) => {
  const { tenancy, add } = await databaseApp(t, await server.newDatabase(), { acquireTimeout: 3000 })
  for (const id of ['a', 'b']) await (await add(id)).execute('select')
  const ways = {
    'a transaction': ({ db }, wait) => db.transaction(async () => await wait.then(() => valuesOf(db, 'select 1'))),
    'a new scope': ({ db, tenant }, wait) => db.transaction(async () =>
      await wait.then(() => tenancy.run(tenant.id, (inner) => valuesOf(inner.db, 'select 1')))),
    'a second transaction': ({ db }, wait) => db.transaction(async () =>
      await wait.then(() => db.transaction((tx) => valuesOf(tx, 'select 1')))),
    async 'a stream' ({ db, pg }, wait) {
      const values = []
      for await (const { n } of pg.stream('select generate_series(1, 5000) as n')) {
        if (n === 1) values.push(...await wait.then(() => valuesOf(db, 'select 1')))
      }
      return values
    }
  }
  for (const [name, work] of Object.entries(ways)) {
    const { open, opened } = gate()
    const runs = [...'ab'.repeat(9)].map((id) => tenancy.run(id, (scope) => work(scope, opened)))
    await until(() => tenancy.stats().connections.default.waiting === 3)
    await sleep(50)
    open()
    t.strictSame((await Promise.all(runs)).flat(), Array(18).fill(1), name)
  }

  const { open, opened } = gate()
  const jobs = ['a', 'b'].map((id) => tenancy.run(id, async (scope) => {
    const transactions = []
    for (let n = 0; n < 9; n++) {
      transactions.push(ways['a transaction'](scope, opened))
      await sleep(20)
    }
    open()
    return await Promise.all(transactions)
  }))
  t.strictSame((await Promise.all(jobs)).flat(2), Array(18).fill(1), 'transactions that one scope begins in turn')
})
