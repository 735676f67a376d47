import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { code, gate, until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { addMany, bareQueue, countCommands, dataOf, PREFIX, queueApp, range, record } from './setup.js'

t.test('fair order', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  for (const [route, flood, quiet] of [
    ['addBulk', (a) => addMany(a, 2500), {}],
    ['add', (a) => Promise.all(range(2500).map((data) => a.add('x', data))), {}],
    ['one priority', (a) => addMany(a, 2500, { priority: 7 }), { priority: 7 }],
    ['a high number as priority', (a) => addMany(a, 100, { priority: 2 ** 20 - 1 }), { priority: 2 ** 20 - 1 }],
    ['delayed jobs that come due', (a) => addMany(a, 4500, { delay: 20 }), { delay: 20 }]
  ]) {
    t.test(`a quiet tenant waits one round behind a flood through ${route}`, async (t) => {
      const { app, as } = await queueApp(t, redis.client())
      await flood(await as('A'))
      await (await as('B')).add('x', 0, quiet)
      await sleep(30)
      const seen = await record(app)
      await until(() => seen.length >= 50)
      t.equal(seen.indexOf('B0'), 1)
      t.strictSame(dataOf(seen, 'A').slice(0, 49), range(49))
    })
  }

  t.test('at the highest number that a priority can be, a quiet tenant waits two rounds at most', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    for (const [id, count] of [['A', 9], ['B', 1]]) await addMany(await as(id), count, { priority: 2 ** 21 - 1 })
    const seen = await record(app)
    await until(() => seen.length === 10)
    t.strictSame([seen.indexOf('B0'), dataOf(seen, 'A')], [2, range(9)])
  })

  t.test('tenants take turns in the order that they came, and the central site is one of them', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    await addMany(await as('B'), 3)
    await addMany(app.tenancy.central.queue('mail'), 1)
    await addMany(await as('A'), 2)
    const seen = await record(app)
    await until(() => seen.length === 6)
    t.strictSame(seen, ['B0', 'central0', 'A0', 'B1', 'A1', 'B2'])
  })

  t.test('a tenant that was quiet for a long time gets one turn a round, and no more', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const b = await as('B')
    await b.add('x', 9)
    await addMany(await as('A'), 300)
    const seen = await record(app, {}, async (job) => job.data === 200 && await addMany(b, 3))
    await until(() => seen.length === 304)
    t.strictSame(seen.slice(201, 209), ['A200', 'A201', 'B0', 'A202', 'B1', 'A203', 'B2', 'A204'])
  })

  for (const [title, opts, again] of [
    ['add the next job', {}, (job, scope) => scope.queue('mail').add('x', 0)],
    ['are retried at once', { attempts: 1000 }, () => Promise.reject(new Error('again'))]
  ]) {
    t.test(`jobs that ${title} get one turn a round`, async (t) => {
      const { app, as } = await queueApp(t, redis.client())
      await addMany(await as('A'), 2, opts)
      await addMany(await as('B'), 20)
      const seen = await record(app, {}, (job, scope) => scope.tenant.id === 'A' && again(job, scope))
      await until(() => seen.length >= 40)
      t.equal(seen.slice(0, 40).map((each) => each[0]).join(''), 'AB'.repeat(20))
    })
  }

  t.test("lifo and priority order a job among all tenants' jobs, and keep their states", async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const [a, b] = [await as('A'), await as('B')]
    const jobs = [
      await a.add('x', 7, { priority: 2 }),
      await b.add('x', 5, { priority: 1 }),
      await b.add('x', 6, { priority: 1, lifo: true }),
      await a.add('x', 3),
      await a.add('x', 4),
      await b.add('x', 2, { lifo: true }),
      await a.add('x', 1, { lifo: true }),
      await a.add('x', 0, { lifo: true })
    ]
    const states = await Promise.all(jobs.map((job) => job.getState()))
    t.strictSame(states, range(8).map((i) => i < 3 ? 'prioritized' : 'waiting'))
    t.strictSame(jobs.map((job) => job.opts.priority).slice(2, 4), [1, undefined])
    const seen = await record(app)
    await until(() => seen.length === 8)
    t.strictSame(seen, ['A0', 'A1', 'B2', 'A3', 'A4', 'B5', 'B6', 'A7'])
  })

  t.test('a tenant that removes its earlier jobs does not wait for their rounds', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    await addMany(await as('A'), 60)
    const jobs = await addMany(await as('B'), 50)
    for (const job of jobs) if (job.data !== 20 && job.data !== 49) await job.remove()
    const seen = await record(app)
    await until(() => seen.length === 62)
    t.strictSame(seen.slice(0, 5), ['A0', 'B20', 'A1', 'B49', 'A2'])
  })

  t.test('rounds and positions start again when a queue that never empties reaches their bound', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const [a, b] = [await as('A'), await as('B')]
    await addMany(a, 3)
    await addMany(b, 2)
    const turns = `${PREFIX}:mail:prioritized`
    for (const id of await client.zrange(turns, 0, -1)) await client.zincrby(turns, 2 ** 31 - 6, id)
    await client.hset((await client.keys('*:held:t.a-*:state'))[0], 'counter', 2 ** 30 - 3)
    await b.add('x', 2, { priority: 1 })
    for (let data = 3; data < 9; data++) await a.add('x', data)
    t.strictSame(await a.getJobCounts('waiting', 'prioritized'), { waiting: 9, prioritized: 0 })
    t.equal(await client.zcount(turns, 2 ** 31, 2 ** 31 + 20), 11)
    const seen = await record(app)
    await until(() => seen.length === 12)
    t.equal(seen.join(' '), 'A0 B0 A1 B1 A2 A3 A4 A5 A6 A7 A8 B2')
  })

  t.test('adding and taking a job use as many commands at any backlog', async (t) => {
    const costs = []
    const server = await testRedis(t)
    for (const backlog of [300, 5000]) {
      const client = server.client()
      const { app, as } = await queueApp(t, client)
      const [a, b] = [await as('A'), await as('B')]
      await addMany(a, backlog)
      const [reached, finish] = [gate(), gate()]
      costs.push(await countCommands(client, async () => {
        await addMany(b, 100)
        await record(app, {}, async (job) => job.data === 150 && [reached.open(), await finish.opened])
        await reached.opened
      }))
      finish.open()
      await app.close()
    }
    t.ok(Math.abs(costs[1] - costs[0]) < 50, `${costs}`)
  })

  t.test("a large addBulk lets another tenant's call through, and adds nothing if one job is refused", async (t) => {
    const { as } = await queueApp(t, redis.client())
    const [a, b] = [await as('A'), await as('B')]
    const jobs = range(3000).map((data) => ({ name: 'x', data }))
    await t.rejects(a.addBulk([...jobs, { name: 'x', data: 1n }]), code('INVALID'))
    t.equal((await a.getJobCounts()).waiting, 0)
    const adding = a.addBulk(jobs)
    await sleep(1)
    t.equal(await Promise.race([adding.then(() => 'A'), b.add('x', 0).then(() => 'B')]), 'B')
    t.equal(new Set((await adding).map((job) => job.id)).size, 3000)
  })

  t.test('jobs that a closing worker has taken and not started keep their order', async (t) => {
    const client = redis.client()
    const core = { store: { find: ({ value }) => ({ id: value }) } }
    const seen = []
    for (let round = 0; round < 8; round++) {
      const { app, as } = await queueApp(t, client, { core, seed: false })
      await addMany(await as('a'), round === 0 ? 400 : 0)
      const started = await record(app, { concurrency: 10 })
      await until(() => started.length > 0 || seen.length === 400)
      await app.close()
      seen.push(...started)
    }
    t.strictSame(dataOf(seen, 'a'), range(seen.length))
  })

  t.test('a job that Redis rejects does not fail the jobs of other tenants that are sent with it', async (t) => {
    const client = redis.client()
    const { as } = await queueApp(t, client)
    const [a, b] = [await as('A'), await as('B')]
    await a.add('x', 0)
    const results = await Promise.allSettled([a.add('x', 1, { keepLogs: NaN }), b.add('x', 0), a.add('x', 2)])
    t.strictSame(results.map(({ status }) => status), ['rejected', 'fulfilled', 'fulfilled'])
    await t.rejects(a.add('x', 1, { keepLogs: NaN }))
    await t.rejects(a.add('x', 1, { priority: 2 ** 21 }), code('INVALID'))
    t.equal(await bareQueue(t, client).count(), 3)
  })

  t.test('de-duplication replaces a delayed job, and adds the job that was kept while one ran', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const a = await as('A')
    for (const data of [8, 9]) await a.add('x', data, { delay: 60_000, deduplication: { id: 'r', replace: true } })
    t.strictSame((await a.getJobs('delayed')).map((job) => job.data), [9])
    const opts = { deduplication: { id: 'k', keepLastIfActive: true } }
    await a.add('x', 0, opts)
    const seen = await record(app, {}, async (job) => job.data === 0 && await a.add('x', 1, opts))
    await until(async () => (await a.getJobCounts()).completed === 2)
    t.strictSame(seen, ['A0', 'A1'])
  })
})
