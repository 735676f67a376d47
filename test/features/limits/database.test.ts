import postgres from 'postgres'
import t from 'tap'
import { DAY_MS } from '../../../lib/features/limits/periods.js'
import { openUsageStore } from '../../../lib/features/limits/stores/open.js'
import tenantLimits from '../../../plugins/limits.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { until } from '../../helpers/app.js'
import { sqlState } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { addNote, listIds, postgresApp } from '../../helpers/pg.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { addHelpers, outcome, silent, startService, tally } from './support.js'

const server = await testPostgres(t)
const TABLES = ['usage_accounts', 'usage_days', 'usage_keys', 'usage_purges', 'usage_writers']
const countRows = async (url) =>
  await Promise.all(TABLES.map(async (name) => (await query(url, `select from tenancy.${name}`)).length))

t.test("usage survives moves, no tenant's SQL reaches it, and doctor finds nothing wrong", async (t) => {
  const url = await server.newDatabase()
  const { app, tenancy } = await postgresApp(t, url, { isolation: 'row' })
  await query(url, "create table plans as select 'A' as id, 5 as emails")
  await app.register(tenantLimits, {
    url,
    async limits ({ id }) {
      const { rows: [plan] } = await tenancy.central.pg.query('select emails from plans where id = $1', [id])
      return { quotas: { emails: { max: plan?.emails } } }
    }
  })
  await app.register(tenantTransfer)
  addHelpers(app)
  await tenancy.run('A', ({ pg }) => addNote(pg, 1))
  await app.add('A', 'emails', 5, { idempotencyKey: 'k' })
  for (const isolation of ['row', 'schema', 'database']) {
    if (isolation !== 'row') await tenancy.transfer.move('A', { isolation })
    t.equal((await tenancy.placement('A')).isolation, isolation)
    t.equal(await app.add('A', 'emails', 5, { idempotencyKey: 'k' }), 5)
    t.equal(await outcome(app.add('A', 'emails')), 'QUOTA_EXCEEDED')
    await tenancy.run('A', async ({ pg }) => {
      t.strictSame(await listIds(pg), [1])
      const statements = TABLES.flatMap((name) => [`table tenancy.${name}`, `delete from tenancy.${name}`])
      for (const text of statements) t.match(await sqlState(pg.query(text)), /^(?:42501|42P01)$/, text)
    })
    if (isolation === 'row') t.strictSame(await tenancy.doctor(), [])
  }
  await tenancy.transfer.dropSource('A')
  t.equal((await app.usage('A')).emails, 5)
  t.strictSame(await tenancy.doctor(), [])
})

t.test("a tenant's flood of calls takes one connection, even while its row is locked", async (t) => {
  const url = await server.newDatabase()
  const { app } = await startService(t, { url, options: { max: 2 }, timeout: 20_000 })
  await app.add('A', 'emails')
  const sql = postgres(url, { max: 1 })
  t.teardown(() => sql.end())
  let flood
  await sql.begin(async (tx) => {
    await tx`select from tenancy.usage_accounts for update`
    const call = (_, index) => outcome(index % 10 === 0 ? app.usage('A') : app.add('A', 'emails'))
    flood = Promise.all(Array.from({ length: 2000 }, call))
    const waiting = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"
    await until(async () => (await query(url, waiting)).length > 0)
    for (let count = 1; count <= 5; count++) t.equal(await app.add('B', 'emails'), count)
    t.equal((await query(url, waiting)).length, 1)
  })
  t.strictSame(tally(await flood), { ok: 2000 })
  t.equal((await app.usage('A')).emails, 1801)
})

t.test('writes that race with a purge leave no row, and expired rows are swept', async (t) => {
  const url = await server.newDatabase()
  const store = await openUsageStore({ url }, 'default', 10_000, silent as never)
  t.teardown(() => store.close())
  const day = Math.floor(Date.now() / DAY_MS)
  const write = (account, writer) => Promise.all([
    store.apply(account, [{ type: 'add', name: 'emails', amount: 1, max: 9, key: writer }]),
    store.flush({ writer, sequence: 1, entries: [{ account, day, since: 0, counts: { requests: 1 } }] })
  ])
  for (let index = 0; index < 20; index++) {
    const account = { id: `tenant-${index}`, incarnation: `of ${index}` }
    await Promise.all([write(account, `${index}a`), store.purge(account), write(account, `${index}b`)])
  }
  t.strictSame(await countRows(url), [0, 0, 0, 20, 40])

  await write({ id: 'kept', incarnation: 'i' }, 'w')
  for (const [days, rows] of [[6, [1, 2, 1, 20, 41]], [399, [1, 2, 0, 0, 0]], [402, [1, 0, 0, 0, 0]]] as const) {
    store.clockShift = days * DAY_MS
    await store.sweep()
    t.strictSame(await countRows(url), rows, `after ${days} days`)
  }
})

t.test('two namespaces in one database keep their usage apart', async (t) => {
  const { app, start } = await startService(t, { url: await server.newDatabase() })
  const other = await start({}, { namespace: 'other' })
  t.strictSame([await app.add('A', 'emails', 3), await other.add('A', 'emails', 1)], [3, 1])
})

t.test('it works through a pooler in transaction mode', { skip: pgbouncer.skip }, async (t) => {
  const url = await testPgBouncer(t, await server.newDatabase(), 2)
  const { app, start } = await startService(t, { url, pooler: 'transaction', flushInterval: 1 })
  const other = await start()
  await Promise.all(['A', 'B'].flatMap((id) => [app, other].map(async (each) => {
    for (let index = 0; index < 10; index++) await Promise.all([each.add(id, 'emails'), each.visit(id.toLowerCase())])
    await each.upload(id, 'file', 7)
  })))
  await other.close()
  hasFields(t, await app.usage('A'), { emails: 20, requests: 20, storageBytes: 7 })
  await app.tenancy.tenants.delete('A')
  await t.resolves(app.tenancy.tenants.purge('A'))
})
