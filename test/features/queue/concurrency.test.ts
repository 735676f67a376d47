import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { spawnScript } from '../../helpers/process.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { useLimits } from './limits-helper.js'
import { addMany, countCommands, dataOf, queueApp, range, reaches, record } from './setup.js'

const byPlan = (tenant) => ({ jobConcurrency: tenant.data.jobs })

t.test('jobConcurrency', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  for (const limit of [1, 3]) {
    t.test(`of ${limit} holds over two queues and three apps, keeps the order and starves no queue`, async (t) => {
      const client = redis.client()
      const store = memoryStore()
      const apps = []
      for (const index of range(3)) apps.push(await queueApp(t, client, { core: { store }, seed: index === 0 }))
      await apps[0].app.tenancy.tenants.update('A', { data: { jobs: limit } })
      const names = ['mail', 'other']
      for (const name of names) await addMany(await apps[0].as('A', name), 60)
      const seen = []
      let [running, most] = [0, 0]
      for (const { app } of apps) {
        await useLimits(app, byPlan)
        for (const name of names) {
          app.tenancy.work(name, async (job) => {
            most = Math.max(most, ++running)
            seen.push(name + job.data)
            await sleep(2 + job.data % 7)
            running--
          }, { concurrency: name === 'mail' ? 4 : 1 })
        }
      }
      await Promise.all(apps.map(({ app }) => app.ready()))
      await until(() => seen.length === 120 && running === 0, 15_000)
      t.equal(most, limit)
      for (const name of names) {
        // Jobs that run at one time in different apps can start in either order.
        t.strictSame(dataOf(seen, name).filter((data, index) => Math.abs(data - index) >= limit), [])
        t.ok(dataOf(seen.slice(0, 60), name).length >= 10, `${name} has a share of the first half`)
      }
      t.strictSame(apps.flatMap(({ logs }) => logs), [])
    })
  }

  /** A's only slot goes to the first of its `count` jobs on the queue `other`, until `firstOther` is opened. */
  async function takeOnlySlot (t, count: number) {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await app.tenancy.tenants.update('A', { data: { jobs: 1 } })
    await useLimits(app, byPlan)
    const [firstOther, slowJobs] = [gate(), gate()]
    let others = 0
    await addMany(await as('A', 'other'), count)
    app.tenancy.work('other', () => ++others === 1 && firstOther.opened)
    const seen = await record(app, {}, (job) => job.name === 'slow' && slowJobs.opened)
    t.teardown(() => [firstOther, slowJobs].forEach(({ open }) => open()))
    await until(() => others === 1)
    return { client, app, as, seen, countOthers: () => others, firstOther, slowJobs }
  }

  t.test("keeps a free slot for a queue whose worker is busy, and starts that queue's job next", async (t) => {
    const { client, app, as, seen, countOthers, firstOther, slowJobs } = await takeOnlySlot(t, 20)
    await addMany(await as('A'), 3)
    await until(async () => (await client.keys('*:limited')).length === 1)
    await addMany(await as('B'), 3, {}, 'slow')
    await until(() => seen.length === 1)
    await addMany(app.tenancy.central.queue('mail'), 3)
    firstOther.open()

    // The reservation is made shorter, so that the test need not outlast it.
    await until(async () => (await client.keys('*:mail:*:reserved')).length === 1)
    const [reserved] = await client.keys('*:mail:*:reserved')
    await client.pexpire(reserved, 3000)
    await until(async () => await client.pttl(reserved) > 3000)
    t.equal(countOthers(), 1)
    slowJobs.open()
    await until(() => seen.length === 9 && countOthers() === 20)
    t.strictSame([seen.slice(0, 2), seen.slice(2, 4).sort()], [['B0', 'A0'], ['B1', 'central0']])
  })

  t.test('does not go on keeping a slot for a job that waits behind a higher priority', async (t) => {
    const { client, as, seen, countOthers, firstOther, slowJobs } = await takeOnlySlot(t, 3)
    await addMany(await as('A'), 1, { priority: 5 })
    await until(async () => (await client.keys('*:limited')).length === 1)
    await addMany(await as('B'), 2, {}, 'slow')
    await until(() => seen.length === 1)
    firstOther.open()
    await until(async () => (await client.keys('*:mail:*:reserved')).length === 1)
    await client.pexpire((await client.keys('*:mail:*:reserved'))[0], 1600)
    await until(() => countOthers() === 3, 10_000)
    t.strictSame(seen, ['B0'])
    slowJobs.open()
  })

  t.test('leaves the worker to other tenants, uses no attempt and does not spin', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await app.tenancy.tenants.update('A', { data: { jobs: 1 } })
    const countJobs = await useLimits(app, byPlan)
    const [a, b] = [await as('A'), await as('B')]
    await addMany(a, 300)
    const finish = gate()
    t.teardown(finish.open)
    const seen = await record(app, { concurrency: 2 }, async (job, scope) => {
      if (scope.tenant.id === 'A') await finish.opened
      else if (job.attemptsMade === 0) throw new Error('once')
    })
    await reaches(await b.add('x', 0, { attempts: 2 }), 'completed')
    await sleep(100)
    t.ok(await countCommands(client, () => sleep(400)) < 100)
    t.strictSame(await a.getJobCounts('active', 'waiting'), { active: 1, waiting: 299 })
    t.strictSame([await countJobs('A'), await countJobs('B')], [1, 2])
    finish.open()
    await until(async () => (await a.getJobCounts()).completed === 300)
    t.strictSame(dataOf(seen, 'A'), range(300))
    t.strictSame(new Set((await a.getJobs()).map((job) => job.attemptsMade)), new Set([1]))
    t.equal(await countJobs('A'), 300)
  })

  t.test('follows a change of plan, and counts the jobs that started before it', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    await useLimits(app, byPlan)
    const a = await as('A')
    const gates = range(8).map(gate)
    const finishAll = () => gates.forEach(({ open }) => open())
    t.teardown(finishAll)
    const setPlan = (jobs) => app.tenancy.tenants.update('A', { data: { jobs } })
    const seen = await record(app, { concurrency: 10 }, (job) => gates[job.data].opened)
    async function started (count) {
      await until(() => seen.length >= count)
      await sleep(100)
      t.strictSame(dataOf(seen, 'A'), range(count))
    }
    await addMany(a, 2)
    await started(2)
    await setPlan(1)
    for (let data = 2; data < 8; data++) await a.add('x', data)
    gates[0].open()
    await started(2)
    gates[1].open()
    await started(3)
    await setPlan(3)
    await started(5)
    await setPlan(null)
    await started(8)
    finishAll()
  })

  t.test('frees the slots of a killed worker', async (t) => {
    const client = redis.client()
    const core = { store: { find: ({ value }) => ({ id: value }) } }
    const { app, as } = await queueApp(t, client, { core, seed: false })
    await useLimits(app, () => ({ jobConcurrency: 2 }))
    await addMany(await as('a', 'stuck'), 5)
    const { child } = spawnScript(t, new URL('stuck-worker.ts', import.meta.url), [redis.port, client.options.db])
    const stuck = []
    child.on('message', (data) => stuck.push(data))
    await until(() => stuck.length === 2, 20_000)
    await addMany(await as('a'), 3)
    const seen = await record(app)
    await sleep(300)
    t.strictSame([stuck, seen], [[0, 1], []])
    child.kill('SIGKILL')
    await until(() => seen.length === 3, 10_000)
    t.strictSame(seen, ['a0', 'a1', 'a2'])
  })

  t.test('makes a job wait while the limits cannot be read, and does not apply to the central site', async (t) => {
    const { app, as, logs } = await queueApp(t, redis.client())
    let isBroken = true
    const countJobs = await useLimits(app, () => isBroken ? Promise.reject(new Error('no plan')) : {})
    const [first] = await addMany(await as('A'), 2)
    await addMany(app.tenancy.central.queue('mail'), 1)
    const seen = await record(app)
    await until(() => seen.length === 1)
    t.strictSame([seen, await first.getState()], [['central0'], 'waiting'])
    hasFields(t, logs.at(-1), { msg: /waits for its tenant's limits/, tenantId: 'A' })
    isBroken = false
    await until(() => seen.length === 3)
    t.strictSame([dataOf(seen, 'A'), await countJobs('A')], [[0, 1], 2])
  })

  t.test('leaves no key after a purge', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await useLimits(app, () => ({ jobConcurrency: 1 }))
    await addMany(await as('A'), 3)
    const { open, opened } = gate()
    const seen = []
    app.tenancy.work('mail', async (job) => {
      seen.push(job.data)
      await opened
    }, { concurrency: 2 })
    await app.ready()
    await until(async () => (await client.keys('*:limited')).length === 1)
    await app.tenancy.tenants.delete('A')
    await app.tenancy.tenants.purge('A')
    t.strictSame([await client.keys('*:limited'), await client.keys('*:checks')], [[], []])
    open()
    await app.close()
    t.strictSame([await client.keys('*:mail:*t.a-*'), seen], [[], [0]])
  })
})
