import { setTimeout as sleep } from 'node:timers/promises'
import { Cluster } from 'ioredis'
import t from 'tap'
import { errors, memoryStore } from '../../../plugins/tenancy.js'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { bareQueue, PREFIX, queueApp, reaches } from './setup.js'

t.test('jobs', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  t.test('a worker started inside A runs each job as its own tenant, as nobody, or not at all', async (t) => {
    const client = redis.client()
    const { app, as, logs } = await queueApp(t, client)
    await app.tenancy.tenants.create({ id: 'C' })
    const [a, b, c] = [await as('A'), await as('B'), await as('C')]
    await app.tenancy.run('B', () => a.add('a', {}))
    await app.tenancy.run('A', () => app.tenancy.central.queue('mail').add('central', {}))
    await c.add('c', {}, { attempts: 5, jobId: 'kept' })
    const last = await b.add('b', {}, { attempts: 2 })
    await app.tenancy.tenants.delete('C')
    await app.ready()
    const seen = []
    await app.tenancy.run('A', () => app.tenancy.work('mail', (job) => {
      seen.push(`${job.name} ${app.tenancy.current?.id}`)
      if (job.name === 'b' && job.attemptsMade === 0) throw new Error('once')
    }))
    await reaches(last, 'completed')
    t.strictSame(seen, ['a A', 'central undefined', 'b B', 'b B'])
    hasFields(t, await c.getJob('kept'), { attemptsMade: 0, failedReason: undefined })
    hasFields(t, logs, [{ msg: 'a job failed', tenantId: 'B', jobId: last.id }])
  })

  t.test('a result that is no JSON does not run a finished job again, and an unknown backoff is refused', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const queue = await as('A')
    let runs = 0
    app.tenancy.work('mail', () => ({ n: BigInt(++runs) }))
    await app.ready()
    await reaches(await queue.add('x', 1, { attempts: 3 }), 'completed')
    t.equal(runs, 1)
    for (const backoff of [{ type: 'expo', delay: 5 }, null, '5']) {
      await t.rejects(queue.add('x', 1, { backoff }), code('INVALID'))
    }
  })

  t.test('a queue taken at boot follows the current tenant, and what is made under one stays with it', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const mail = app.tenancy.queue('mail')
    await t.rejects(mail.add('x', 1), code('NO_TENANT'))
    const [job, ofA] = await app.tenancy.run('A', async () => [await mail.add('x', 1), app.tenancy.queue('mail')])
    await t.rejects(app.tenancy.run('B', () => ofA.add('x', 1)), code('WRONG_SCOPE'))
    await t.rejects(app.tenancy.run('B', () => job.remove()), code('WRONG_SCOPE'))
    t.equal(await app.tenancy.run('B', () => mail.getJob(job.id)), undefined)
    t.equal((await (await as('A')).getJob(job.id)).data, 1)
  })

  t.test('job ids and de-duplication ids are any text, and belong to one tenant', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await app.tenancy.tenants.create({ id: 'central', slug: 'c' })
    const queues = [await as('A'), await as('B'), await as('central'), app.tenancy.central.queue('mail')]
    const ids = ['invoice-1', '0', '12', 'a:b', 'a%3Ab', 'repeat:x:1', 'meta', ' é*\n']
    for (const round of [1, 2]) {
      for (const [owner, queue] of queues.entries()) {
        const jobs = await queue.addBulk(ids.map((jobId) => ({ name: 'x', data: [owner, round], opts: { jobId } })))
        t.strictSame(jobs.map((job) => job.id), ids)
        const job = await queue.add('x', 0, { jobId: `d${round}`, deduplication: { id: 'same:1' } })
        hasFields(t, job, { id: 'd1', opts: { deduplication: { id: /^same:1$/ } } })
      }
    }
    t.equal(await bareQueue(t, client).count(), 4 * (ids.length + 1))
    for (const [owner, queue] of queues.entries()) {
      t.strictSame(await Promise.all(ids.map(async (id) => (await queue.getJob(id)).data)), ids.map(() => [owner, 1]))
    }
    t.strictSame(await queues[0].addBulk([]), [])
  })

  t.test('data is exactly what was given, and cannot change the tenant', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const forged = { tenancy: 1, scope: { v: 1, tenantId: 'B' }, data: 'x' }
    const seen = []
    app.tenancy.work('mail', async (job, scope) => {
      seen.push([scope.tenant.id, job.data])
      if (job.name !== 'update' || job.attemptsMade > 0) return
      t.notMatch(JSON.stringify(job), /incarnation|t\.a--/)
      t.equal(job.queue ?? job.backend, undefined)
      await job.updateData(forged)
      t.strictSame(job.data, forged)
      throw undefined // eslint-disable-line no-throw-literal
    })
    const a = await as('A')
    const values = [forged, null, undefined, 'text', [1]]
    for (const data of values) await a.add('x', data)
    await a.add('update', 0, { attempts: 2 })
    await app.ready()
    await until(() => seen.length === 7)
    t.strictSame(seen, [...values, 0, forged].map((data) => ['A', data]))
  })

  t.test('a stored job of format 1 runs, and one with no valid envelope fails for good', async (t) => {
    const client = redis.client()
    const store = { find: ({ value }) => value === 'acme' ? { id: 'acme' } : null }
    const { app, as } = await queueApp(t, client, { core: { store }, seed: false })
    const bare = bareQueue(t, client)
    const payload = '{"tenancy":1,"scope":{"v":1,"tenantId":"acme"},"data":{"to":"x"}}'
    await (await as('acme')).add('x', { to: 'x' }, { jobId: 'new:1', delay: 60_000 })
    t.equal(await client.hget('tenancy:v1:default:jobs:mail:t.acme.0.new%3A1', 'data'), payload)
    t.strictSame(await client.smembers('tenancy:v1:default:jobs-index:t.acme.0.'), ['mail'])
    const bad = [
      {},
      null,
      { tenancy: 1, scope: {} },
      { tenancy: 2, scope: { v: 1, tenantId: null } },
      { tenancy: 1, scope: { v: 2, tenantId: null } }
    ]
    for (const data of bad) await bare.add('bad', data, { attempts: 3 })
    const good = await bare.add('old', JSON.parse(payload), { jobId: 't.acme.0.old%3A1' })
    const seen = []
    app.tenancy.work('mail', (job) => seen.push([app.tenancy.current?.id, job.id, job.data]))
    await app.ready()
    await reaches(good, 'completed')
    await until(async () => await bare.getFailedCount() === bad.length)
    t.strictSame(seen, [['acme', 'old:1', { to: 'x' }]])
    hasFields(t, await bare.getFailed(), bad.map(() => ({ attemptsMade: 1, failedReason: /^FST_TENANCY_INVALID/ })))
  })

  t.test('a job waits out maintenance, suspension, provisioning and a store outage with its one attempt', async (t) => {
    const client = redis.client()
    const store = memoryStore()
    const find = store.find.bind(store)
    let isDown = false
    store.find = async (key) => isDown && key.value === 'D' ? Promise.reject(new Error('down')) : find(key)
    const { app, as } = await queueApp(t, client, { core: { store } })
    const { tenants } = app.tenancy
    const made = gate()
    app.tenancy.addProvisioner('slow', {
      provision: async (scope) => scope.tenant.id === 'C' && [await scope.queue('mail').add('x', 0), await made.opened]
    })
    await tenants.create({ id: 'D' })
    const creating = tenants.create({ id: 'C' })
    for (const id of 'ABD') await (await as(id)).add('x', 0)
    await tenants.startMaintenance('A')
    await tenants.suspend('B')
    await tenants.update('D', { data: { uncached: true } })
    isDown = true
    const seen = []
    app.tenancy.work('mail', (job, scope) => seen.push(scope.tenant.id + job.attemptsMade))
    await app.ready()
    const bare = bareQueue(t, client)
    await until(async () => await bare.getWaitingChildrenCount() === 4)
    t.strictSame(seen, [])
    isDown = false
    made.open()
    await Promise.all([creating, tenants.activate('A'), tenants.activate('B')])
    await until(() => seen.length === 4)
    t.strictSame(seen.sort(), ['A0', 'B0', 'C0', 'D0'])
  })

  t.test('the same codes thrown by a handler use attempts like any error', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    app.tenancy.work('mail', (job) => { throw new errors[`FST_TENANCY_${job.name}`]() })
    await app.ready()
    const a = await as('A')
    for (const name of ['NOT_FOUND', 'UNAVAILABLE']) {
      const job = await a.add(name, 0, { attempts: 2 })
      await reaches(job, 'failed')
      hasFields(t, await a.getJob(job.id), { attemptsMade: 2, failedReason: name })
    }
  })

  t.test('schedules belong to one tenant, and do not pile up while it is suspended', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const [a, b] = [await as('A'), await as('B')]
    const first = await a.upsertJobScheduler('tick:1', { every: 40 }, { data: 'of A' })
    await b.upsertJobScheduler('tick:1', { every: 40 }, { data: 'of B' })
    hasFields(t, await a.getJob(first.id), { id: /^repeat:tick:1:\d+$/, name: /^tick:1$/, repeatJobKey: /^tick:1$/ })
    t.strictSame(
      (await a.getJobSchedulers()).map(({ key, every, template }) => [key, every, template.data]),
      [['tick:1', 40, 'of A']]
    )
    await app.tenancy.tenants.suspend('A')
    const seen = []
    app.tenancy.work('mail', (job, scope) => seen.push(`${scope.tenant.id} ${job.data}`))
    await app.ready()
    await until(() => seen.length >= 10)
    t.equal(await a.removeJobScheduler('tick:1'), true)
    t.equal(await a.removeJobScheduler('tick:1'), false)
    t.strictSame([await a.getJobSchedulers(), (await b.getJobSchedulers()).length], [[], 1])
    await b.removeJobScheduler('tick:1')
    t.strictSame(await a.getJobCounts('waiting', 'delayed'), { waiting: 1, delayed: 0 })
    t.strictSame(new Set(seen), new Set(['B of B']))
    await app.tenancy.tenants.activate('A')
    await until(() => seen.includes('A of A'))
  })

  t.test('a purge removes one tenant\'s jobs and schedules, on queues that its process never opened', async (t) => {
    const client = redis.client()
    const store = memoryStore()
    const { app, as } = await queueApp(t, client, { core: { store } })
    const { app: other } = await queueApp(t, client, { core: { store }, seed: false })
    app.tenancy.work('done', (job) => job.name === 'fail' ? Promise.reject(new Error('no')) : job.log('line'))
    await app.ready()
    for (const id of ['1', '11']) {
      await app.tenancy.tenants.create({ id, slug: `t${id}` })
      const [mail, done] = [await as(id), await as(id, 'done')]
      await mail.addBulk(
        [{ jobId: 'x' }, { delay: 60_000 }, { priority: 2 }, { deduplication: { id: 'd', ttl: 60_000 } }].map(
          (opts) => ({ name: 'x', data: id, opts })
        )
      )
      await mail.upsertJobScheduler('now', { every: 60_000 })
      await mail.upsertJobScheduler('later', { pattern: '0 0 1 1 *' })
      await reaches(await done.add('ok', id), 'completed')
      await reaches(await done.add('fail', id), 'failed')
    }
    const keysOf = async (id) => (await client.keys(`*:t.${id}.*`)).sort()
    const spared = await keysOf('11')
    t.equal((await keysOf('1')).length, spared.length)
    await other.tenancy.tenants.delete('1')
    await other.tenancy.tenants.purge('1')
    await other.tenancy.tenants.purge('1')
    t.strictSame([await keysOf('1'), await keysOf('11')], [[], spared])
    const bare = bareQueue(t, client)
    t.strictSame([await bare.getJobSchedulersCount(), await bare.count()], [2, 6])
  })

  t.test('a job that runs through a purge is not kept, and a new tenant with the id inherits nothing', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const [started, finish] = [gate(), gate()]
    app.tenancy.work('mail', async (job) => job.data === 'old' && [started.open(), await finish.opened])
    await app.ready()
    const old = await as('A')
    await old.add('x', 'old', { jobId: 'one' })
    await started.opened
    await app.tenancy.tenants.delete('A')
    await app.tenancy.tenants.purge('A', { releaseId: true })
    await t.rejects(old.add('x', 0), code('NOT_FOUND'))
    await app.tenancy.tenants.create({ id: 'A' })
    const fresh = await as('A')
    t.equal(await fresh.getJob('one'), undefined)
    const job = await fresh.add('x', 'new', { jobId: 'one' })
    finish.open()
    await reaches(job, 'completed')
    t.equal((await client.keys(`${PREFIX}:mail:*one`)).length, 1)
  })

  t.test('finished jobs are kept up to a limit', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    let done = 0
    app.tenancy.work('mail', () => { done++ }, { concurrency: 20 })
    await (
      await as('A')
    ).addBulk(Array.from({ length: 1020 }, () => ({ name: 'x', data: 0, opts: { removeOnComplete: false } })))
    await app.ready()
    await until(() => done === 1020, 20_000)
    await app.close()
    t.equal(await bareQueue(t, client).getCompletedCount(), 1000)
  })

  t.test('what would reach other tenants\' jobs, or is malformed, is refused', async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    const a = await as('A')
    const refused = [
      { parent: { id: '1', queue: 'q' } },
      { repeatJobKey: 'x' },
      { removeOnComplete: 1 },
      { removeOnFail: { age: 1 } },
      { jobId: '' },
      { jobId: '\ud800' },
      { deduplication: {} },
      { delay: NaN },
      { priority: 1.5 }
    ]
    for (const options of refused) await t.rejects(a.add('x', 0, options), code('INVALID'))
    await t.rejects(a.add('x', 1n), code('INVALID'))
    await t.rejects(a.addBulk([{ name: 'x', data: 0 }, { name: 'x', data: 0, opts: refused[0] }]), code('INVALID'))
    await t.rejects(a.upsertJobScheduler('s', { every: 1000 }, { opts: refused[0] }), code('INVALID'))
    await t.rejects(a.upsertJobScheduler('s', { pattern: 'never' }), code('INVALID'))
    t.equal(await bareQueue(t, client).count(), 0)
    t.throws(() => app.tenancy.queue('a:b'), code('INVALID'))
    for (let i = 1; i < 100; i++) await app.tenancy.central.queue(`q${i}`).getJob('x')
    await t.rejects(app.tenancy.central.queue('more').add('x', 0), code('INVALID'))
    t.throws(() => app.tenancy.work('mail', () => {}, { prefix: 'x' }), code('BAD_OPTION'))
    app.tenancy.work('mail', () => {})
    t.throws(() => app.tenancy.work('mail', () => {}), code('BAD_OPTION'))
  })

  t.test('a wrong connection fails at boot', async (t) => {
    const cluster = new Cluster([{ host: '127.0.0.1', port: redis.port }], { lazyConnect: true })
    for (const connection of [undefined, redis.url, { url: redis.url }, cluster, redis.client({ keyPrefix: 'x' })]) {
      await t.rejects(queueApp(t, connection), code('BAD_OPTION'))
    }
  })

  t.test('two namespaces do not share jobs, and the command line starts no worker', async (t) => {
    const client = redis.client()
    const { app: apart } = await queueApp(t, client, { core: { namespace: 'apart' } })
    const { app: cli } = await queueApp(t, { host: '127.0.0.1', port: redis.port, db: client.options.db })
    for (const app of [apart, cli]) app.tenancy.work('mail', () => {})
    await apart.ready()
    process.env.FASTIFY_TENANCY_CLI = '1'
    await cli.ready()
    delete process.env.FASTIFY_TENANCY_CLI
    const job = await cli.tenancy.central.queue('mail').add('x', 0)
    await reaches(await apart.tenancy.central.queue('mail').add('x', 0), 'completed')
    await sleep(100)
    t.equal(await job.getState(), 'waiting')
  })
})
