import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { addMany, bareQueue, countCommands, dataOf, queueApp, range, reaches, record } from './setup.js'

const NONE = { active: 0, completed: 0, delayed: 0, failed: 0, prioritized: 0, waiting: 0 }
const data = async (jobs) => (await jobs).map((job) => job.data)

t.test("a tenant's own jobs", { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  t.test('are counted and listed in each state, without those of another tenant', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const [a, b, central] = [await as('A'), await as('B'), app.tenancy.central.queue('mail')]
    const finish = gate()
    t.teardown(finish.open)
    const seen = await record(app, {}, async (job) => {
      if (job.name === 'fail') throw new Error('no')
      if (job.name === 'run') await finish.opened
    })
    for (const name of ['x', 'fail', 'run']) await a.add(name, name)
    await until(() => seen.length === 3)
    await addMany(a, 2)
    await a.add('x', 'prioritized', { priority: 1 })
    await a.add('x', 'delayed', { delay: 60_000 })
    // These ids look like those that the package stores for another tenant, for the central site and for a schedule.
    for (const jobId of ['t.a.0.x', 'central.x', 'repeat:central.x:1']) await b.add('x', 'of B', { jobId })

    t.strictSame(await a.getJobCounts(), { active: 1, completed: 1, delayed: 1, failed: 1, prioritized: 1, waiting: 2 })
    t.strictSame(await data(a.getJobs()), ['run', 'x', 'delayed', 'fail', 'prioritized', 1, 0])
    t.strictSame([await b.getJobCounts(), await central.getJobCounts()], [{ ...NONE, waiting: 3 }, NONE])
    t.strictSame([await data(b.getJobs()), await central.getJobs()], [['of B', 'of B', 'of B'], []])
    t.strictSame(await a.getJobCounts('failed', 'failed'), { failed: 1 })
    const ofA = await app.tenancy.run('A', () => app.tenancy.queue('mail'))
    for (const method of ['getJobs', 'getJobCounts', 'pause', 'resume', 'isPaused', 'drain']) {
      await t.rejects(app.tenancy.run('B', () => ofA[method]()), code('WRONG_SCOPE'))
    }
    finish.open()
  })

  t.test('are listed in the ranges and the order of plain BullMQ', async (t) => {
    const client = redis.client()
    const { as } = await queueApp(t, client)
    const [a, plain] = [await as('A'), bareQueue(t, client, 'plain')]
    for (const queue of [a, plain]) {
      for (const opts of [{}, { priority: 3 }, { delay: 60_000 }]) await addMany(queue, 6, opts)
    }
    await addMany(await as('B'), 6)
    const types = fc.constantFrom('waiting', 'prioritized', 'delayed')
    await fc.assert(fc.asyncProperty(types, fc.nat(7), fc.integer({ min: -1, max: 7 }), fc.boolean(), async (...args) =>
      `${await data(a.getJobs(...args))}` === `${await data(plain.getJobs(...args))}`
    ), { seed: 18, numRuns: 150 })
    await addMany(await as('A', 'long'), 1100)
    t.strictSame(await data((await as('A', 'long')).getJobs('waiting', 0, -1, true)), range(1100))
  })

  t.test('are no longer counted once the worker has removed them as old', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const [a, b] = [await as('A'), await as('B')]
    await record(app, { removeOnComplete: { count: 5 } })
    await reaches((await addMany(a, 4))[3], 'completed')
    await sleep(2)
    await reaches((await addMany(b, 3))[2], 'completed')
    t.strictSame([(await a.getJobCounts()).completed, (await b.getJobCounts()).completed], [2, 3])
  })

  t.test("cost as many commands to count, list and drain at any size of another tenant's backlog", async (t) => {
    const costs = []
    const server = await testRedis(t)
    for (const backlog of [10, 1000]) {
      const client = server.client()
      const { app, as } = await queueApp(t, client)
      const a = await as('A')
      for (const opts of [{}, { delay: 60_000 }]) {
        await addMany(await as('B'), backlog, opts)
        await addMany(a, 5, opts)
      }
      const use = async () => [await a.getJobCounts(), await a.getJobs(), await a.drain(true)]
      costs.push(await countCommands(client, use))
      await app.close()
    }
    t.ok(Math.abs(costs[1] - costs[0]) < 5, `${costs}`)
  })

  t.test('are paused on one queue for all workers, and go on in order', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const [a, b, other] = [await as('A'), await as('B'), await as('A', 'other')]
    await addMany(a, 600)
    await a.pause()
    app.tenancy.work('other', () => {})
    const seen = await record(app, { concurrency: 3 })
    await reaches(await b.add('x', 0), 'completed')
    await reaches(await other.add('x', 0), 'completed')
    const last = await a.add('x', 600, { delay: 1 })
    await reaches(last, 'waiting')
    t.strictSame([seen, await a.isPaused(), await b.isPaused(), await other.isPaused()], [['B0'], true, false, false])
    await app.tenancy.tenants.suspend('A')
    await app.tenancy.tenants.activate('A')
    await b.resume()
    t.strictSame(await a.getJobCounts(), { ...NONE, waiting: 601 })
    await a.resume()
    await reaches(last, 'completed')
    t.strictSame([dataOf(seen, 'A'), await a.isPaused()], [range(601), false])
  })

  t.test('are drained, except for the next run of a schedule, and their ids can be used again', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const [a, b] = [await as('A'), await as('B')]
    for (const queue of [b, a]) {
      await addMany(queue, 300)
      await queue.upsertJobScheduler('now', { every: 600_000 }, { data: 'now' })
      await queue.upsertJobScheduler('later', { pattern: '0 0 1 1 *' })
      await addMany(queue, 300, { priority: 1 })
      await queue.add('x', 0, { delay: 60_000 })
      await queue.add('x', 0, { jobId: 'one', deduplication: { id: 'one' } })
    }
    const before = await b.getJobCounts()
    await a.drain()
    t.strictSame(await a.getJobCounts(), { ...NONE, waiting: 1, delayed: 2 })
    await a.drain(true)
    t.strictSame([await a.getJobCounts(), await b.getJobCounts()], [{ ...NONE, waiting: 1, delayed: 1 }, before])
    hasFields(t, await a.add('x', 1, { jobId: 'two', deduplication: { id: 'one' } }), { id: /^two$/ })
    t.equal(await a.getJob('one'), undefined)
    const seen = await record(app)
    await until(() => seen.length >= 4)
    t.strictSame(seen.slice(0, 4), ['B0', 'Anow', 'B1', 'A1'])
  })

  t.test("are counted right after a dashboard's changes", async (t) => {
    const client = redis.client()
    const { as } = await queueApp(t, client)
    const [a, bare] = [await as('A'), bareQueue(t, client)]
    await addMany(a, 3)
    await addMany(a, 3, { delay: 60_000 })
    await (await bare.getDelayed())[0].promote()
    await (await bare.getPrioritized())[1].remove()
    t.strictSame(await a.getJobCounts(), { ...NONE, waiting: 3, delayed: 2 })
    await bare.drain(true)
    t.strictSame(await a.getJobCounts(), NONE)
  })

  t.test('all run once and in order, whatever is paused, suspended or removed meanwhile', async (t) => {
    const ids = ['A', 'B']
    const step = fc.tuple(fc.constantFrom(...ids), fc.constantFrom(
      'add', 'add', 'add', 'remove', 'pause', 'resume', 'suspend', 'activate', 'sleep'
    ))
    await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 30, maxLength: 60 }), async (steps) => {
      const { app, as } = await queueApp(t, redis.client())
      const seen = await record(app, {}, () => sleep(1))
      const added = { A: [], B: [] }
      let next = 0
      const actions = {
        add: async (id, queue) => { for (let i = 0; i < 3; i++) added[id].push(await queue.add('x', next++)) },
        remove: (id) => added[id].at(-2)?.remove().then(() => added[id].splice(-2, 1), () => {}),
        pause: (_id, queue) => queue.pause(),
        resume: (_id, queue) => queue.resume(),
        suspend: (id) => app.tenancy.tenants.suspend(id),
        activate: (id) => app.tenancy.tenants.activate(id),
        sleep: () => sleep(5)
      }
      for (const [id, action] of [...steps, ...ids.flatMap((id) => [[id, 'activate'], [id, 'resume']])]) {
        await actions[action](id, await as(id))
      }
      for (const id of ids) {
        const queue = await as(id)
        await until(async () => (await queue.getJobCounts()).completed === added[id].length, 20_000)
        t.strictSame(dataOf(seen, id), [...new Set(dataOf(seen, id))].sort((x, y) => x - y))
        t.strictSame(await queue.getJobCounts(), { ...NONE, completed: added[id].length })
      }
      await app.close()
    }), { seed: 18, numRuns: 10 })
  })

  t.test('are counted right after a dashboard has drained the queue and a later job was added', async (t) => {
    const client = redis.client()
    const a = await (await queueApp(t, client)).as('A')
    await addMany(a, 3, { delay: 60_000 })
    await a.getJobCounts()
    await bareQueue(t, client).drain(true)
    await a.add('x', 3, { delay: 120_000 })
    t.strictSame(await a.getJobCounts('delayed'), { delayed: 1 })
  })

  t.test('are not read or drained with wrong arguments', async (t) => {
    const a = await (await queueApp(t, redis.client())).as('A')
    for (const args of [['state'], [['waiting', 'reserved']], [null], [[], 0.5], [[], 0, '1'], [[], 0, 1, 'yes']]) {
      await t.rejects(a.getJobs(...args), code('INVALID'))
    }
    await t.rejects(a.getJobCounts('paused'), code('INVALID'))
    await t.rejects(a.drain('false'), code('INVALID'))
  })
})
