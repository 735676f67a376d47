import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import t from 'tap'
import { testKit } from '../../plugins/testing.js'
import { queueApp } from '../features/queue/setup.js'
import { buildApp, code } from '../helpers/app.js'
import { LOADER } from '../helpers/process.js'
import { redisServer, testRedis } from '../helpers/redis.js'

t.test('waitForJobs', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)

  t.test("waits for a tenant's jobs, their retries and the jobs that they add, and for nobody else's", async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    const done = []
    app.tenancy.work('mail', async (job, scope) => {
      await sleep(20)
      if (job.attemptsMade === 0) throw new Error('once')
      await scope.queue('next').add('x', job.data, { delay: 50 })
    })
    app.tenancy.work('next', (job) => { done.push(job.data) })
    const { waitForJobs } = await testKit(app)
    await waitForJobs('A')
    await (await as('B', 'idle')).add('x', 0)
    const a = await as('A')
    await a.add('x', 'of A', { attempts: 2, backoff: 50 })
    await a.add('x', 'fails')
    await a.add('x', 'tomorrow', { delay: 86_400_000 })
    await a.upsertJobScheduler('soon', { every: 60_000, startDate: Date.now() + 4000 })
    await waitForJobs('A')
    t.strictSame(done, ['of A'])
    await app.tenancy.central.queue('next').add('x', 'central', { delay: 50 })
    await app.tenancy.run('B', () => waitForJobs(null))
    await waitForJobs('B', { queue: 'mail' })
    t.strictSame(done, ['of A', 'central'])
  })

  t.test('says at the time limit which jobs are left', async (t) => {
    const { app, as } = await queueApp(t, redis.client())
    app.tenancy.work('mail', () => { throw new Error('no') })
    const kit = await testKit(app)
    const [mail, idle] = [await as('A'), await as('A', 'idle')]
    await mail.add('x', 0, { attempts: 2, backoff: 60_000 })
    await idle.pause()
    await idle.add('x', 0)
    await t.rejects(kit.waitForJobs('A', { queue: 'idle', timeout: 50 }), {
      ...code('JOBS_UNFINISHED'),
      message: /tenant "A" did not finish in 50 ms: 1 waiting on "idle", which is paused\./
    })
    await t.rejects(kit.waitForJobs('A', { timeout: 500 }), { message: /1 delayed on "mail"/ })
    await t.rejects(kit.waitForJobs('nobody'), code('NOT_FOUND'))
    for (const options of [{ timeout: 0 }, { queue: 'a:b' }, { queues: [] }]) {
      await t.rejects(kit.waitForJobs('A', options), code('BAD_OPTION'))
    }
  })
})

t.test('without the queue plugin waitForJobs is refused, and the kit does not load BullMQ', async (t) => {
  const kit = await testKit(await buildApp(t))
  await t.rejects(kit.waitForJobs('A'), { ...code('BAD_OPTION'), message: /queue plugin/ })
  const program = `
    import { createRequire } from 'node:module'
    const hasBullmq = () => Object.keys(createRequire(import.meta.url).cache).some((file) => /bullmq.dist/.test(file))
    await import('./plugins/testing.js')
    console.log(hasBullmq())
    await import('./plugins/queue.js')
    console.log(hasBullmq())`
  const { stdout } = await promisify(execFile)(process.execPath, [...LOADER, '--input-type=module', '-e', program], {
    env: { PATH: process.env.PATH },
    cwd: new URL('../..', import.meta.url)
  })
  t.equal(stdout, 'false\ntrue\n')
})
