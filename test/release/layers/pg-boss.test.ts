// Runs docs/guide/pg-boss.md with two tenants that hold different orders, and ask for the same reports.
import t from 'tap'
import { until } from '../../helpers/app.js'
import { query } from '../../helpers/postgres.js'
import { loadRecipe, replace, SLUGS } from './recipe.js'

const recipe = await loadRecipe(t, 'pg-boss', ['pg-boss'])
const AMOUNTS = { acme: 1, globex: 20 }

// The worker starts when the test says so, so that the jobs that were sent until then come in one batch.
const program = replace(
  replace(recipe.fragments.join('\n'), 'batchSize: 10', 'batchSize: 10, pollingIntervalSeconds: 0.5'),
  'if (!process.env.FASTIFY_TENANCY_CLI) await',
  'export { boss, jobs }\nexport const startWorker = () =>'
)

async function start (t, files = {}) {
  const started = await recipe.start(t, program, {
    ...files,
    'migrations/0001_init.sql': `
      create table orders (amount int); create table reports (month text check (month <> 'bad'), total int)`
  })
  const { tenancy } = started.app
  await tenancy.each(({ pg, tenant }) => pg.query('insert into orders values ($1)', [AMOUNTS[tenant.id]]))
  const listJobs = () => query(started.url, `
    select id, state, retry_count, singleton_key, priority, output, start_after > now() as is_delayed
    from pgboss.job where name = 'reports' order by created_on`)
  return {
    ...started,
    tenancy,
    listJobs,
    order: async (slug, month) => (await started.ask(slug, `/reports/${month}`, {})).json.id,
    readReports: (slug) =>
      tenancy.run(slug, async ({ pg }) => (await pg.query('select month, total from reports order by 1')).rows),
    /** Waits until no job is running or due, and returns the jobs' states. */
    async settle () {
      const isSettled = (job) => job.is_delayed || ['completed', 'cancelled', 'failed'].includes(job.state)
      await until(async () => (await listJobs()).every(isSettled), 20_000)
      return (await listJobs()).map(({ state }) => state)
    }
  }
}

t.test("each job of a mixed batch runs as its tenant, and one tenant's failure is not another's", async (t) => {
  const { tenancy, boss, order, startWorker, settle, listJobs, readReports } = await start(t)
  const ids = []
  const orders = [['acme', 'jan'], ['globex', 'jan'], ['acme', 'jan'], ['acme', 'bad'], ['globex', 'feb']]
  for (const [slug, month] of orders) ids.push(await order(slug, month))
  t.strictSame(ids.map((id) => id !== null), [true, true, false, true, true], 'a key is taken only within its tenant')
  await boss.send('reports', { month: 'without a scope' })
  await tenancy.run('acme', startWorker)
  t.strictSame(await settle(), ['completed', 'completed', 'retry', 'completed', 'retry'])
  t.strictSame((await listJobs()).flatMap(({ output }) => output?.code ?? []), ['23514', 'FST_TENANCY_INVALID'])
  t.strictSame(await readReports('acme'), [{ month: 'jan', total: 1 }])
  t.strictSame(await readReports('globex'), [{ month: 'feb', total: 20 }, { month: 'jan', total: 20 }])
  await t.rejects(tenancy.run('acme', ({ pg }) => pg.query('select from pgboss.job')), { code: '42501' })
})

t.test("a central job has no tenant in a worker that a tenant started, and can send each tenant's job", async (t) => {
  const { tenancy, jobs, settle } = await start(t)
  const seen = []
  await jobs.send('reports', {})
  await tenancy.run('acme', () => jobs.work('reports', { batchSize: 10, pollingIntervalSeconds: 0.5 }, async () => {
    seen.push(tenancy.current?.id ?? 'central')
    if (seen.length === 1) await tenancy.each(() => jobs.send('reports', {}))
  }))
  t.strictSame(await settle(), ['completed', 'completed', 'completed'])
  t.strictSame([seen[0], ...seen.slice(1).sort()], ['central', ...SLUGS])
})

t.test("a suspended tenant's job waits, and a deleted tenant's is cancelled until it is resumed", async (t) => {
  const { url, tenancy, boss, jobs, order, startWorker, settle, listJobs, readReports } = await start(t)
  await tenancy.run('acme', () => jobs.send('reports', { month: 'jan' }, { singletonKey: 'jan', priority: 7 }))
  const id = await order('globex', 'jan')
  await tenancy.tenants.suspend('acme')
  await tenancy.tenants.delete('globex')
  await startWorker()
  t.strictSame(await settle(), ['completed', 'cancelled', 'created'])
  const [original, , copy] = await listJobs()
  t.strictSame([copy.singleton_key, copy.priority, copy.retry_count], [original.singleton_key, 7, 0])
  t.strictSame(await readReports('acme'), [])

  await tenancy.tenants.activate('acme')
  await tenancy.tenants.restore('globex')
  await boss.resume('reports', id)
  await query(url, 'update pgboss.job set start_after = now()')
  t.strictSame(await settle(), ['completed', 'completed', 'completed'])
  for (const slug of SLUGS) t.strictSame(await readReports(slug), [{ month: 'jan', total: AMOUNTS[slug] }])
})

t.test('throttling applies to each tenant separately', async (t) => {
  const { tenancy, boss, jobs } = await start(t)
  await boss.createQueue('mail')
  const send = (slug) => tenancy.run(slug, () => jobs.send('mail', {}, { singletonSeconds: 43_200 }))
  t.strictSame([await send('acme'), await send('globex'), await send('acme')].map(Boolean), [true, true, false])
})

t.test("without the tenant in the key, the second tenant's job is dropped", async (t) => {
  const plainKeys = replace(recipe.files['jobs.js'], 'scope.tenantId, scope.incarnation, ', '')
  const { order } = await start(t, { 'jobs.js': plainKeys })
  t.strictSame([await order('acme', 'jan'), await order('globex', 'jan')].map(Boolean), [true, false])
})
