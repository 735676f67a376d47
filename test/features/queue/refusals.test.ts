import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import tenantContext from '../../../plugins/context.js'
import { TenancyError } from '../../../plugins/tenancy.js'
import { gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { useLimits } from './limits-helper.js'
import { addMany, bareQueue, PREFIX, queueApp, reaches, record } from './setup.js'

/** Registers the context `team`. The result runs `work` with tenant A's queue, in a scope whose team is B. */
async function useTeam (app, load) {
  const resolve = async (id, scope) => {
    await load(id, scope)
    return { id }
  }
  await app.register(tenantContext, { contexts: { team: { key: () => null, id: ({ id }) => id, resolve } } })
  return (work) => app.tenancy.run('A', (scope) => scope.withContext({ team: 'B' }, (s) => work(s.queue('mail'))))
}

t.test('a job', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  const outages = {
    'an error of its own': [new Error('billing is down'), (error) => error],
    'an error of this package': [new TenancyError('DATABASE_UNAVAILABLE', 'down'), (error) => error],
    'an error that the context wraps': [new Error('billing is down'), (cause) => new Error('no team', { cause })]
  }
  for (const [name, [outage, wrap]] of Object.entries(outages)) {
    t.test(`with a context keeps its place and its attempt when limits throws ${name}`, async (t) => {
      const { app, as, logs } = await queueApp(t, redis.client())
      let isDown = false
      await useLimits(app, () => isDown ? Promise.reject(outage) : {})
      const inTeam = await useTeam(app, (_id, { usage }) => usage.add('reads', 1).catch((e) => Promise.reject(wrap(e))))
      await inTeam((queue) => queue.add('x', 0))
      const a = await as('A')
      await a.add('x', 1)
      isDown = true
      const seen = await record(app)
      await until(async () => logs.length > 0 && (await a.getJobCounts()).waiting === 2)
      hasFields(t, logs[0], { msg: /waits for its tenant's limits/, tenantId: 'A' })
      isDown = false
      await until(() => seen.length === 2)
      t.strictSame(seen, ['A0', 'A1'])
    })
  }

  for (const outage of [new Error('billing is down'), new TenancyError('DATABASE_UNAVAILABLE', 'down')]) {
    t.test(`with a context runs when limits throws "${outage.message}" only once`, async (t) => {
      const { app, as } = await queueApp(t, redis.client())
      const errors = []
      await useLimits(app, () => errors.length > 0 ? Promise.reject(errors.pop()) : {})
      const inTeam = await useTeam(app, (_id, { usage }) => usage.add('reads', 1))
      await inTeam((queue) => queue.add('x', 0))
      const a = await as('A')
      errors.push(outage)
      const seen = await record(app)
      await until(async () => (await a.getJobCounts()).completed === 1)
      t.strictSame([seen, errors], [['A0'], []])
    })
  }

  t.test("uses an attempt if its context fails with the app's own error", async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    let isBroken = false
    const inTeam = await useTeam(app, () => isBroken && Promise.reject(new Error('no team')))
    await inTeam((queue) => queue.add('x', 0))
    isBroken = true
    await record(app)
    const a = await as('A')
    await until(async () => (await a.getJobCounts()).failed === 1)
    hasFields(t, await a.getJobs('failed'), [{ failedReason: /no team/ }])
  })

  t.test('waits alone if only its context is unavailable, and does not count towards the limiter', async (t) => {
    const client = redis.client()
    const { app, as, logs } = await queueApp(t, client)
    const inTeam = await useTeam(app, (tenantId) => app.tenancy.runSerialized({ v: 1, tenantId }, () => {}))
    await inTeam((queue) => queue.add('x', 9))
    const a = await as('A')
    await addMany(a, 3)
    await app.tenancy.tenants.suspend('B')
    const seen = await record(app, { limiter: { max: 4, duration: 60_000 } })
    await until(() => seen.length === 3)
    hasFields(t, logs[0], { msg: /waits for one of its contexts/, tenantId: 'A' })
    await app.tenancy.tenants.activate('B')
    await until(async () => (await a.getJobCounts()).completed === 4)
    t.strictSame([seen, await client.get(`${PREFIX}:mail:limiter`)], [['A0', 'A1', 'A2', 'A9'], '4'])
  })

  t.test("that is a schedule's run does not pile up while its context is unavailable", async (t) => {
    const { app, as, logs } = await queueApp(t, redis.client())
    const inTeam = await useTeam(app, (tenantId) => app.tenancy.runSerialized({ v: 1, tenantId }, () => {}))
    await inTeam((queue) => queue.upsertJobScheduler('tick', { every: 20 }, { data: 0 }))
    await app.tenancy.tenants.suspend('B')
    const seen = await record(app)
    await until(() => logs.length >= 10)
    const { delayed, failed } = await (await as('A')).getJobCounts()
    t.ok(delayed <= 3 && failed === 0, `${delayed} delayed and ${failed} failed`)
    await app.tenancy.tenants.activate('B')
    await until(() => seen.length >= 3)
  })

  async function copyJob (t, client, app, id, data) {
    const scope = await app.tenancy.run(id, () => app.tenancy.serialize())
    return await bareQueue(t, client).add('x', { tenancy: 1, scope, data })
  }

  t.test("that a dashboard has copied does not hold back other tenants' copies", async (t) => {
    const client = redis.client()
    const { app } = await queueApp(t, client)
    const copy = await copyJob(t, client, app, 'A', 0)
    await copyJob(t, client, app, 'B', 0)
    await app.tenancy.tenants.suspend('A')
    const seen = await record(app)
    await until(() => seen.length === 1)
    await app.tenancy.tenants.activate('A')
    await reaches(copy, 'completed')
    t.strictSame(seen, ['B0', 'A0'])
  })

  t.test("that a dashboard has copied does not pass its tenant's limit on to other tenants' copies", async (t) => {
    const client = redis.client()
    const { app } = await queueApp(t, client)
    await useLimits(app, ({ id }) => id === 'A' ? { jobConcurrency: 1 } : {})
    for (const data of [0, 1]) await copyJob(t, client, app, 'A', data)
    const finish = gate()
    const seen = await record(app, { concurrency: 3 }, (_job, scope) => scope.tenant.id === 'A' && finish.opened)
    t.teardown(finish.open)
    await sleep(100)
    await reaches(await copyJob(t, client, app, 'B', 0), 'completed')
    t.ok(seen.includes('B0'))
    finish.open()
  })
})
