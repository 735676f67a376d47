import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { addMany, bareQueue, countCommands, dataOf, PREFIX, queueApp, range, reaches, record } from './setup.js'

t.test('parked jobs', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)
  const parked = async (t, client, count) => {
    const bare = bareQueue(t, client)
    await until(async () => await bare.getWaitingChildrenCount() === count)
  }

  for (const [leave, back] of [['suspend', 'activate'], ['startMaintenance', 'activate'], ['delete', 'restore']]) {
    t.test(`after ${leave}() jobs cost no work, and after ${back}() in another app they run in order`, async (t) => {
      const client = redis.client()
      const store = memoryStore()
      const { app, as, logs } = await queueApp(t, client, { core: { store } })
      const { app: other } = await queueApp(t, client, { core: { store }, seed: false })
      const [a, b] = [await as('A'), await as('B')]
      const failed = await b.add('fail', 0)
      const [first] = await addMany(a, 700)
      await other.tenancy.tenants[leave]('A')
      const options = { concurrency: 8, removeOnFail: { count: 2 } }
      const seen = await record(app, options, (job) => job.name === 'fail' && Promise.reject(new Error('no')))
      await parked(t, client, 700)
      await reaches(failed, 'failed')
      t.ok(await countCommands(client, () => sleep(300)) < 40)
      await a.add('x', 700)
      await reaches(await b.add('x', 1), 'completed')
      t.strictSame([seen, await first.getState(), (await a.getJobCounts()).waiting], [['B0', 'B1'], 'waiting', 701])

      await other.tenancy.tenants[back]('A')
      await until(() => seen.length === 703)
      t.strictSame(dataOf(seen, 'A'), range(701))
      hasFields(t, await a.getJob(first.id), { attemptsMade: 1 })
      t.strictSame([await failed.getState(), logs.length], ['failed', 1])
    })
  }

  t.test('a tenant that has returned gets one turn a round', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const b = await as('B')
    await addMany(await as('A'), 30)
    await app.tenancy.tenants.suspend('A')
    const seen = await record(app, {}, async (job, scope) => seen.length === 5 && await addMany(b, 10))
    await parked(t, client, 30)
    await app.tenancy.tenants.activate('A')
    await until(() => seen.length === 40)
    t.equal(seen.slice(5, 25).map((each) => each[0]).join(''), 'AB'.repeat(10))
  })

  t.test("a tenant's parked jobs get their turns back after its return, even while the worker is busy", async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await addMany(await as('A'), 700)
    await app.tenancy.tenants.suspend('A')
    const finish = gate()
    t.teardown(finish.open)
    const seen = await record(app, {}, () => finish.opened)
    await parked(t, client, 700)
    await app.tenancy.tenants.activate('A')
    await parked(t, client, 0)
    const turns = await bareQueue(t, client).getJobs('prioritized', 0, -1, true)
    t.strictSame([seen, turns.map((job) => job.data.data)], [['A0'], range(700).slice(1)])
    finish.open()
  })

  t.test('jobs run when their tenant has returned without a notification, or while no worker ran', async (t) => {
    const client = redis.client()
    const statuses = { a: 'suspended', b: 'suspended' }
    const core = { store: { find: ({ value }) => ({ id: value, status: statuses[value] }) } }
    const { app, as } = await queueApp(t, client, { core, seed: false })
    for (const id of 'ab') await addMany(await as(id), 3)
    const seen = await record(app)
    await parked(t, client, 6)
    statuses.a = 'active'
    await until(() => seen.length === 3)
    await app.close()

    const [checks] = await client.keys('*:tenancy:checks')
    await client.zadd(checks, Date.now() + 30_000, 't.b.0.')
    statuses.b = 'active'
    const later = await record((await queueApp(t, client, { core, seed: false })).app)
    await until(() => later.length === 3)
    t.strictSame([...seen, ...later], ['a0', 'a1', 'a2', 'b0', 'b1', 'b2'])
    await until(async () => await client.exists(checks) === 0)
  })

  t.test("a deleted tenant's schedule keeps one run, and goes on after a restore", async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const a = await as('A')
    await a.upsertJobScheduler('tick', { every: 20 }, { data: 0 })
    await app.tenancy.tenants.delete('A')
    const seen = await record(app, { concurrency: 4 })
    await sleep(300)
    hasFields(t, await a.getJobCounts(), { waiting: 1, delayed: 0, failed: 0, completed: 0 })
    await a.upsertJobScheduler('tick', { every: 30 }, { data: 1 })
    await app.tenancy.tenants.restore('A')
    await until(() => seen.length >= 3)
    t.strictSame(new Set(seen), new Set(['A1']))
  })

  t.test('retry() after a restore succeeds and runs no job twice, and is refused for other jobs', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const a = await as('A')
    const seen = await record(app, {}, (job) => job.data === 9 && job.attemptsMade === 0 && Promise.reject(new Error()))
    const [done, failed] = [await a.add('x', 8), await a.add('x', 9)]
    await reaches(failed, 'failed')
    await app.tenancy.tenants.delete('A')
    await a.pause()
    const jobs = await addMany(a, 3)
    await a.resume()
    await until(async () => await client.hexists((await client.keys('*:held:t.a-*:state'))[0], 'deletedAt'))
    await app.tenancy.tenants.restore('A')
    for (const job of jobs) await job.retry()
    await reaches(jobs[2], 'completed')
    await jobs[0].retry()
    await failed.retry()
    await reaches(failed, 'completed')
    t.strictSame(dataOf(seen, 'A'), [8, 9, 0, 1, 2, 9])
    await t.rejects(done.retry(), /not in the failed state/)
    await t.rejects((await a.add('x', 0, { delay: 60_000 })).retry(), /not in the failed state/)
  })

  t.test("the jobs of a deleted tenant's child wait too", async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client, { core: { strictFamilies: true } })
    await app.tenancy.tenants.create({ id: 'C', parentId: 'A' })
    await addMany(await as('C'), 3)
    await app.tenancy.tenants.delete('A')
    const seen = await record(app)
    await parked(t, client, 3)
    await app.tenancy.tenants.restore('A')
    await until(() => seen.length === 3)
    t.strictSame(seen, ['C0', 'C1', 'C2'])
  })

  t.test('the jobs of a tenant that no longer exists fail, even if a later tenant has its id', async (t) => {
    const client = redis.client()
    const { app } = await queueApp(t, client)
    const bare = bareQueue(t, client)
    for (const scope of [{ v: 1, tenantId: 'nobody' }, { v: 1, tenantId: 'A', incarnation: 'earlier' }]) {
      await bare.add('x', { tenancy: 1, scope, data: 0 }, { attempts: 3 })
    }
    const seen = await record(app)
    await until(async () => await bare.getFailedCount() === 2)
    hasFields(t, await bare.getFailed(), range(2).map(() => ({ failedReason: /^FST_TENANCY_NOT_FOUND.*purged/ })))
    t.strictSame(seen, [])
  })

  t.test('a purge beside a worker leaves no key or entry of the tenant, and fails no job', async (t) => {
    const client = redis.client()
    const { app, as, logs } = await queueApp(t, client)
    const [a, other] = [await as('A'), await as('A', 'other')]
    const finish = gate()
    const seen = await record(app, { concurrency: 5 }, () => finish.opened)
    await other.pause()
    await a.add('x', 0)
    await until(() => seen.length === 1)
    await app.tenancy.tenants.delete('A')
    await addMany(a, 1500)
    await a.add('x', 0, { delay: 60_000 })
    await app.tenancy.tenants.purge('A')
    finish.open()
    await until(async () => (await client.keys('*:jobs:*t.a-*')).length === 0)
    await app.tenancy.tenants.purge('A')
    t.strictSame(await client.keys('*t.a-*'), [])
    t.strictSame((await client.keys('*:mail:*')).filter((key) => !/:(meta|id|events|marker|stalled.*)$/.test(key)), [])
    t.strictSame([seen, logs], [['A0'], []])
  })

  t.test('parked jobs and a pause that are stored in format 1 are read', async (t) => {
    const client = redis.client()
    const base = `${PREFIX}:mail:`
    const scope = { v: 1, tenantId: 'acme' }
    for (const [id, score] of [['t.acme.0.z', 2 ** 31 + 1], ['t.acme.0.a', 2 ** 31 + 2]]) {
      const data = JSON.stringify({ tenancy: 1, scope, data: id.at(-1) })
      await client.hset(base + id, { name: 'x', data, opts: '{"attempts":0}', timestamp: 1, delay: 0, priority: 0 })
      for (const key of ['waiting-children', 'held:t.acme.0.:waiting']) await client.zadd(base + key, score, id)
    }
    await client.hset(`${base}held:t.acme.0.:state`, { counter: 2, blocked: 30_000, scope: JSON.stringify(scope) })
    await client.zadd(`${base}tenancy:checks`, Date.now() + 30_000, 't.acme.0.')
    await client.hset(`${base}held:t.bolt.0.:state`, { paused: 1 })
    const core = { store: { find: ({ value }) => ({ id: value }) } }
    const { app, as } = await queueApp(t, client, { core, seed: false })
    await (await as('acme')).add('x', 'new')
    const seen = await record(app)
    await until(() => seen.length === 3)
    t.strictSame([seen, await (await as('bolt')).isPaused()], [['acmez', 'acmea', 'acmenew'], true])
  })

  t.test('the commands of a purge grow with the number of jobs and no faster', async (t) => {
    const costs = []
    const server = await testRedis(t)
    for (const count of [500, 2000]) {
      const client = server.client()
      const { app, as } = await queueApp(t, client)
      for (const id of 'BA') await addMany(await as(id), count)
      await app.tenancy.tenants.delete('A')
      costs.push(await countCommands(client, () => app.tenancy.tenants.purge('A')))
      t.notMatch(await client.info('commandstats'), /cmdstat_lrem/, 'no list is searched')
      await app.close()
    }
    t.ok(costs[1] < 4.2 * costs[0], `${costs}`)
  })
})
