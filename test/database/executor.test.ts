import t from 'tap'
import { getKernel } from '../../lib/core/get-kernel.js'
import { Cluster } from '../../lib/database/cluster.js'
import { Bindings } from '../../lib/database/executor/bindings.js'
import { createExecutorFactory } from '../../lib/database/executor/executor.js'
import { ReadableTenants } from '../../lib/database/executor/readable-tenants.js'
import { parseDatabaseSettings } from '../../lib/database/settings.js'
import { code } from '../helpers/app.js'
import { databaseApp, MODES } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const run = async (executor, text, ...params) =>
  (await executor.execute({ text, params, asArrays: true })).map(([value]) => value)
const add = (executor, id) => run(executor, 'insert into notes (id) values ($1)', id)
const ids = (executor) => run(executor, 'select id from notes order by 1')

/** The tenants a and b, with executors that have no query layer on top and share one connection. */
async function createExecutors (t, isolation) {
  const url = await server.newDatabase()
  const files = { '0000_init': tenantTableSql('notes', 'id integer not null') }
  const { app, tenancy } = await databaseApp(t, url, { files, isolation })
  const kernel = getKernel(app)
  const cluster = new Cluster(parseDatabaseSettings({ url, maxConnections: 1 }, kernel.namespace))
  t.teardown(() => cluster.close())
  const bindings = new Bindings(cluster, new ReadableTenants(kernel, cluster), kernel.hooks, () => false)
  tenancy.addResource('executor', { view: createExecutorFactory(bindings, { scopes: kernel.scopes, log: app.log }, 0) })
  const executors = []
  for (const id of ['a', 'b']) {
    await tenancy.tenants.create({ id })
    executors.push(await tenancy.run(id, (scope) => scope.executor))
  }
  return { tenancy, a: executors[0], b: executors[1], inUse: () => cluster.stats().default.inUse }
}

await t.test('a refused statement of a tenant with no placement leaves no unhandled rejection', async (t) => {
  const { tenancy } = await databaseApp(t, await server.newDatabase(), { files: {} })
  await tenancy.tenants.create({ id: 'a' })
  await tenancy.central.db.execute('delete from tenancy.placements')
  const db = await tenancy.run('a', (scope) => scope.db)
  // tap fails the test on an unhandled rejection. The second statement waits until the placement has been looked up.
  await t.rejects(db.execute('set timezone = utc'), code('UNSAFE_STATEMENT'))
  await t.rejects(db.execute('select 1'), code('NOT_PROVISIONED'))
})

for (const isolation of MODES) {
  await t.test(`in ${isolation} mode, an executor's transactions end by commit and rollback`, async (t) => {
    const { tenancy, a, b, inUse } = await createExecutors(t, isolation)
    await add(b, 100)

    const committed = await a.begin({ isolationLevel: 'serializable' })
    t.strictSame(await run(committed, 'show transaction_isolation'), ['serializable'])
    await add(committed, 1)
    const undone = await committed.begin()
    await add(undone, 2)
    await undone.rollback()
    const kept = await committed.begin()
    await add(kept, 3)
    await kept.commit()
    t.equal(inUse(), 1, 'the transaction holds its connection')
    await committed.commit()
    t.equal(inUse(), 0)

    const rolledBack = await a.begin()
    await add(rolledBack, 4)
    await rolledBack.rollback()
    t.strictSame([await ids(a), await ids(b)], [[1, 3], [100]])

    const other = await b.begin()
    await add(other, 200)
    for (const ended of [committed, undone, kept, rolledBack]) {
      await t.rejects(ids(ended), code('TRANSACTION_ENDED'))
      await t.rejects(ended.commit(), code('TRANSACTION_ENDED'))
      await ended.rollback()
    }
    t.equal(inUse(), 1, "an ended transaction does not release the next tenant's connection")
    await other.commit()
    t.strictSame(await ids(b), [100, 200], 'nor roll back its work')

    const aborted = await a.begin()
    await add(aborted, 5)
    await t.rejects(add(aborted, null), { code: '23502' })
    await t.rejects(aborted.commit(), { code: '23502' }, 'the commit of an aborted transaction reports its cause')
    t.strictSame([inUse(), await ids(a)], [0, [1, 3]])

    const following = await tenancy.run('a', () => tenancy.executor.begin())
    await t.rejects(tenancy.run('b', () => ids(following)), code('WRONG_SCOPE'))
    await t.rejects(tenancy.run('b', () => following.begin()), code('WRONG_SCOPE'))
    await following.rollback()
  })
}
