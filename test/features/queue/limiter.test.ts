import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { gate, until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { useLimits } from './limits-helper.js'
import { addMany, PREFIX, queueApp, range, record } from './setup.js'

const LIMITER = `${PREFIX}:mail:limiter`
const perMinute = (max) => ({ concurrency: 10, limiter: { max, duration: 60_000 } })

t.test("a worker's limiter", { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  /** An app whose `limits` answers for tenant A only once `answer()` is called, and then fails. */
  async function slowApp (t, client, options) {
    const made = await queueApp(t, client, options)
    const [asked, answered] = [gate(), gate()]
    t.teardown(answered.open)
    await useLimits(made.app, async ({ id }) => {
      if (id !== 'A') return {}
      asked.open()
      await answered.opened
      throw new Error('no plan')
    })
    return { ...made, asked: asked.opened, answer: answered.open }
  }

  t.test('does not count the jobs of suspended tenants', async (t) => {
    const find = ({ value }) => sleep(5, { id: value, status: value === 'b' ? 'active' : 'suspended' })
    const core = { store: { find } }
    const client = redis.client()
    const { app, as } = await queueApp(t, client, { core, seed: false })
    for (const index of range(40)) await addMany(await as(`s${index}`), 2)
    await addMany(await as('b'), 5)
    const seen = await record(app, perMinute(2))
    await until(() => seen.length === 2)
    await sleep(600)
    t.strictSame([seen, await client.get(LIMITER)], [['b0', 'b1'], '2'])
  })

  t.test("does not count the jobs that are over their tenant's limit", async (t) => {
    const client = redis.client()
    const { app, as } = await queueApp(t, client)
    await useLimits(app, ({ id }) => sleep(30, id === 'A' ? { jobConcurrency: 1 } : {}))
    await addMany(await as('A'), 30)
    const finish = gate()
    const seen = await record(app, perMinute(10), (_job, scope) => scope.tenant.id === 'A' && finish.opened)
    t.teardown(finish.open)
    await until(() => seen.length === 1)
    await addMany(await as('B'), 12)
    await until(() => seen.length === 10)
    await sleep(100)
    t.strictSame(seen, ['A0', ...range(9).map((data) => `B${data}`)])
    finish.open()
  })

  t.test('lets a worker use a token that another app has given back', async (t) => {
    const client = redis.client()
    const store = memoryStore()
    const slow = await slowApp(t, client, { core: { store } })
    const { app, as } = await queueApp(t, client, { core: { store }, seed: false })
    await addMany(await slow.as('A'), 1)
    await addMany(await as('B'), 1)
    await record(slow.app, perMinute(1))
    await slow.asked
    const seen = await record(app, perMinute(1))
    await sleep(100)
    const closing = slow.app.close()
    await sleep(50)
    slow.answer()
    await closing
    await until(() => seen.length === 1)
    t.equal(await client.get(LIMITER), '1')
  })

  t.test('gets no token back from a job that was taken in an earlier window', async (t) => {
    const client = redis.client()
    const { app, as, asked, answer } = await slowApp(t, client)
    const [job] = await addMany(await as('A'), 1)
    const seen = await record(app, perMinute(1))
    await asked
    await addMany(await as('B'), 2)
    await client.del(LIMITER)
    await until(() => seen.length === 1)
    answer()
    await until(async () => await job.getState() === 'waiting')
    await sleep(100)
    t.strictSame([seen, await client.get(LIMITER)], [['B0'], '1'])
  })
})
