// Two tenants hold different rows under the same keys, and routes read them through loaders and queues.
import { setTimeout as sleep } from 'node:timers/promises'
import DataLoader from 'dataloader'
import { sql } from 'drizzle-orm'
import fastq from 'fastq'
import t from 'tap'
import { testKit } from '../../plugins/testing.js'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)
const { load } = DataLoader.prototype

const readName = async (db, id) => (await valuesOf(db, sql`select name from authors where id = ${id}`))[0]
const createLoader = (db, options = {}) =>
  new DataLoader((ids) => Promise.all(ids.map((id) => readName(db, id))), { cache: false, ...options })

/** Steps that put the two requests in different ticks. The marker's tenant is the slower one. */
async function doOtherWork ({ tenancy: { db, tenant } }) {
  await valuesOf(db, 'select 1')
  await sleep(tenant.id === 'a' ? 15 : 0)
}

/** `build` returns each route's handler by its name. Resolves to the check's error, or else to its report. */
async function check (t, build, options = {}) {
  const { app, tenancy, add } = await databaseApp(t, await server.newDatabase(), {
    isolation: 'schema',
    files: { '0000_authors': "create table authors (id int, name text); insert into authors values (1, 'x'), (2, 'y')" }
  })
  await add('a')
  await add('b')
  for (const [name, handler] of Object.entries(build(tenancy))) app.get(`/${name}`, handler)
  const kit = await testKit(app)
  const plant = ({ scope, marker }) => scope.db.execute(sql`update authors set name = ${marker} where id = 1`)
  return await kit.checkLeaks({ tenants: ['a', 'b'], plant, ...options }).catch((error) => error)
}

const listLeaks = ({ report }) => report?.leaks.map(({ route }) => route.slice('GET /'.length))

t.test('a shared DataLoader is reported, whatever its options and whatever comes before it', async (t) => {
  const error = await check(t, ({ db }) => {
    const [cached, uncached] = [createLoader(db, { cache: true }), createLoader(db)]
    const windowed = createLoader(db, { batchScheduleFn: (dispatch) => setTimeout(dispatch, 2) })
    return {
      cached: () => cached.load(1),
      uncached: () => uncached.load(1),
      late: async (request) => { await doOtherWork(request); return await uncached.load(1) },
      windowed: async (request) => { await doOtherWork(request); return await windowed.load(1) },
      many: async (request) => { await doOtherWork(request); return await uncached.loadMany([2, 1]) },
      second: async (request) => { await uncached.load(2); await doOtherWork(request); return await uncached.load(1) }
    }
  })
  t.equal(error.code, 'FST_TENANCY_LEAK_FOUND')
  t.strictSame(listLeaks(error), ['cached', 'uncached', 'late', 'windowed', 'many', 'second'])
  t.match(error.message, /Likely cause:\n {2}GET \/cached, .*\/second: a DataLoader .*a loader for each scope$/)
  t.equal(DataLoader.prototype.load, load, 'the package is left as it was')
})

t.test("a shared queue and a loader of the app's own are reported, apart from a kept value", async (t) => {
  const error = await check(t, ({ db }) => {
    const queue = fastq.promise((id) => readName(db, id), 1)
    let batch, first
    return {
      queue: () => queue.push(1),
      own: () => (batch ??= sleep(1).then(() => { batch = undefined; return readName(db, 1) })),
      kept: () => (first ??= readName(db, 1))
    }
  })
  t.strictSame(listLeaks(error), ['queue', 'own', 'kept'])
  t.match(error.message, /\n {2}GET \/queue, GET \/own: a loader, queue or buffer .*app\.tenancy\.bind\(\)/)
  t.match(error.message, /\n {2}GET \/kept: a variable, cache or loader/)
})

t.test('loaders that keep tenants apart pass, even shared ones and ones that cannot overlap', async (t) => {
  const report = await check(t, (tenancy) => {
    const keyed = new DataLoader((keys) => Promise.all(keys.map(({ db, id }) => readName(db, id))))
    const central = new DataLoader(async (ids) => ids.map(String))
    const queue = fastq.promise((task) => task(), 1)
    return {
      fresh: () => createLoader(tenancy.db).load(1),
      keyed: ({ tenancy: { db } }) => keyed.load({ db, id: 1 }),
      central: async () => await central.load(1) + await readName(tenancy.db, 1),
      queued: ({ tenancy: { db } }) => queue.push(tenancy.bind(() => keyed.load({ db, id: 1 })))
    }
  }, { timeout: 2000 })
  t.strictSame([report.shown, report.unexercised], [['GET /fresh', 'GET /keyed', 'GET /central', 'GET /queued'], []])
})
