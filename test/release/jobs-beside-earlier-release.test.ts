// Processes of a release that had no fair queues, on the same queues as processes of this one.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { addMany, bareQueue, dataOf, PREFIX, queueApp, range, reaches, record } from '../features/queue/setup.js'
import { until } from '../helpers/app.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { extractRelease, releaseSkip } from './earlier-release.js'

const skip = releaseSkip || redisServer.skip

t.test('jobs beside an earlier release', { skip }, async (t) => {
  const redis = await testRedis(t)
  const load = await extractRelease(t)
  const [core, queue] = [await load('tenancy'), await load('queue')]

  /** An app of each release, with the same tenants A and B and the same Redis database. */
  async function pair (t) {
    const client = redis.client()
    const store = memoryStore()
    const current = await queueApp(t, client, { core: { store } })
    const app = Fastify()
    t.teardown(() => app.close())
    await app.register(core.default, { centralDomains: ['app.test'], store })
    await app.register(queue.default, { connection: client })
    return { client, current, earlier: { app, as: (id) => app.tenancy.run(id, (scope) => scope.queue('mail')) } }
  }

  for (const opts of [{}, { priority: 4 }]) {
    t.test(`its stored jobs with ${JSON.stringify(opts)} run in rounds, ahead of their tenant's new jobs`, async (t) => {
      const { current, earlier } = await pair(t)
      await addMany(await earlier.as('A'), 1700, opts)
      await (await earlier.as('B')).add('x', 0, opts)
      await (await current.as('A')).add('x', 1700, opts)
      const seen = await record(current.app)
      await until(() => seen.length === 1702, 20_000)
      t.strictSame([seen.indexOf('B0'), dataOf(seen, 'A')], [1, range(1701)])
    })
  }

  t.test('its jobs keep their lifo and their priority, however many priorities there are', async (t) => {
    const { current, earlier } = await pair(t)
    const a = await earlier.as('A')
    await a.addBulk(range(250).map((index) => ({ name: 'x', data: 252 - index, opts: { priority: 250 - index } })))
    for (const data of [2, 1, 0]) await a.add('x', data, { lifo: data < 2 })
    const seen = await record(current.app)
    await until(() => seen.length === 253)
    t.strictSame(dataOf(seen, 'A'), range(253))
  })

  t.test("its worker runs new jobs in rounds, and a tenant's counts follow", async (t) => {
    const { current, earlier } = await pair(t)
    const a = await current.as('A')
    await addMany(a, 30)
    await (await current.as('B')).add('x', 0)
    const { id } = await a.add('fail', 30, { delay: 60_000 })
    await (await earlier.as('A')).add('x', 0, { delay: 60_000 })
    t.strictSame(await a.getJobCounts('waiting', 'delayed'), { waiting: 30, delayed: 2 })
    const seen = await record(earlier.app, {}, (job) => job.name === 'fail' && Promise.reject(new Error('no')))
    await until(() => seen.length === 31)
    await (await (await earlier.as('A')).getJob(id)).promote()
    await until(async () => (await a.getJobCounts()).failed === 1)
    t.strictSame([seen.indexOf('B0'), dataOf(seen, 'A').toSorted((x, y) => x - y)], [1, range(31)])
    await earlier.app.close()
    const counts = await a.getJobCounts()
    t.strictSame(counts, { active: 0, completed: 30, delayed: 1, failed: 1, prioritized: 0, waiting: 0 })
    await a.drain(true)
    t.strictSame((await a.getJobs()).length, 31)
  })

  t.test('each job runs once while both releases add and work, and a tenant is suspended meanwhile', async (t) => {
    const { current, earlier } = await pair(t)
    const seen = await Promise.all([current, earlier].map(({ app }) => record(app, { concurrency: 3 }, () => sleep(2))))
    const OPTIONS = [{}, {}, { priority: 2 }, { delay: 10 }, { lifo: true }]
    for (const data of range(300)) {
      if (data === 100) await current.app.tenancy.tenants.suspend('A')
      if (data === 200) await earlier.app.tenancy.tenants.activate('A')
      for (const id of 'AB') await (await (data % 2 ? current : earlier).as(id)).add('x', data, OPTIONS[data % 5])
    }
    for (const id of 'AB') {
      const queue = await current.as(id)
      await until(async () => (await queue.getJobCounts()).completed === 300, 25_000)
      t.strictSame(dataOf(seen.flat(), id).sort((x, y) => x - y), range(300))
    }
    t.ok(seen.every((each) => each.length > 0))
  })

  t.test('a job that its worker failed for a deleted tenant can be retried after the restore', async (t) => {
    const { current, earlier } = await pair(t)
    const job = await (await current.as('A')).add('x', 0)
    await earlier.app.tenancy.tenants.delete('A')
    await record(earlier.app)
    await reaches(job, 'failed')
    await earlier.app.close()
    const seen = await record(current.app)
    await current.app.tenancy.tenants.restore('A')
    await job.retry()
    await reaches(job, 'completed')
    t.strictSame(seen, ['A0'])
  })

  async function park (t, { client, current }) {
    await addMany(await current.as('A'), 20)
    await current.app.tenancy.tenants.suspend('A')
    await record(current.app)
    const bare = bareQueue(t, client)
    await until(async () => await bare.getWaitingChildrenCount() === 20)
    await current.app.close()
  }

  t.test('its purge removes parked jobs and the keys of this release', async (t) => {
    const apps = await pair(t)
    await park(t, apps)
    await apps.earlier.app.tenancy.tenants.delete('A')
    await apps.earlier.app.tenancy.tenants.purge('A')
    t.strictSame([await apps.client.keys('*t.a-*'), await apps.client.keys('*:waiting-children')], [[], []])
  })

  t.test("after going back to it, the manual's commands hand it the parked jobs", async (t) => {
    const apps = await pair(t)
    await park(t, apps)
    const manual = readFileSync(new URL('../../docs/guide/jobs.md', import.meta.url), 'utf8')
    for (const line of /^MULTI\n.*?^EXEC$/ms.exec(manual)[0].split('\n')) {
      await apps.client.call(...line.replaceAll('KEY', `${PREFIX}:mail`).split(' '))
    }
    await apps.earlier.app.tenancy.tenants.activate('A')
    const seen = await record(apps.earlier.app)
    await until(() => seen.length === 20)
    t.strictSame(dataOf(seen, 'A'), range(20))
  })
})
