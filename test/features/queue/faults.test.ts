import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import t from 'tap'
import tenantCache from '../../../plugins/cache.js'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { LOADER } from '../../helpers/process.js'
import { testProxy } from '../../helpers/proxy.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { bareQueue, queueApp, reaches } from './setup.js'

const { skip } = redisServer

t.test('connections do not grow with tenants, and only ours are closed', { skip }, async (t) => {
  const client = (await testRedis(t)).client()
  const count = async () => (await client.client('LIST')).trim().split('\n').length
  const { app, as } = await queueApp(t, client)
  app.tenancy.work('mail', () => {})
  await app.ready()
  await reaches(await (await as('A')).add('x', 0), 'completed')
  await until(async () => await count() === 4)
  let last
  for (let i = 0; i < 200; i++) last = await (await as(await app.tenancy.tenants.create({}))).add('x', 0)
  await reaches(last, 'completed')
  t.equal(await count(), 4)
  await app.close()
  await until(async () => await count() === 1)
  t.equal(client.options.maxRetriesPerRequest, 20)
  await t.rejects(app.tenancy.central.queue('mail').add('x', 0), code('CLOSED'))
})

t.test('closing lets a running job finish with its resources, and takes no new one', { skip }, async (t) => {
  const client = (await testRedis(t)).client()
  const { app, as } = await queueApp(t, client, { timeout: 300 })
  await app.register(tenantCache)
  const steps = []
  const started = gate()
  app.tenancy.addResource('mailer', { open: () => 'mailer', close: () => steps.push('closed') })
  app.tenancy.work('mail', async (job, scope) => {
    started.open()
    await sleep(600)
    await app.tenancy.cache.set('k', scope.mailer)
    await scope.queue('mail').add('next', 0)
    steps.push(await scope.cache.get('k'))
  })
  await (await as('A')).add('x', 0)
  await app.ready()
  await started.opened
  await app.close()
  t.strictSame(steps, ['mailer', 'closed'])
  t.strictSame(await bareQueue(t, client).getJobCounts('completed', 'prioritized', 'active'), {
    completed: 1,
    prioritized: 1,
    active: 0
  })
})

t.test('with Redis down calls fail and are not sent later, and all recovers', { skip }, async (t) => {
  const redis = await testRedis(t)
  const { app, as, logs } = await queueApp(t, redis.client({ retryStrategy: () => null }), { timeout: 300 })
  const seen = []
  const work = (name) => app.tenancy.work(name, (job) => seen.push(job.name))
  work('mail')
  await app.ready()
  const [mail, late] = [await as('A'), await as('A', 'late')]
  await reaches(await mail.add('before', 0), 'completed')
  await (await as('B', 'idle')).add('x', 0)
  await app.tenancy.tenants.delete('B')
  await redis.stop()
  work('late')
  await t.rejects(mail.add('lost', 0), code('REDIS_UNAVAILABLE'))
  await t.rejects(mail.addBulk([{ name: 'lost', data: 0 }]), code('REDIS_UNAVAILABLE'))
  await t.rejects(late.add('lost', 0), code('REDIS_UNAVAILABLE'))
  await t.rejects(app.tenancy.tenants.purge('B'), code('PURGE_FAILED'))
  await until(() => logs.length > 0)
  await redis.restart()
  await until(() => mail.getJob('x').then(() => true, () => false))
  await mail.add('after', 0)
  await late.add('late', 0)
  await until(() => seen.length === 3, 15_000)
  t.strictSame(seen.sort(), ['after', 'before', 'late'])
  hasFields(t, logs[0], { msg: /Redis connection/ })
  await app.tenancy.tenants.purge('B')
  t.strictSame(await redis.client({ db: 1 }).keys('*:t.b--*'), [])
})

t.test('a job in flight when the connection breaks is not sent again', { skip }, async (t) => {
  const redis = await testRedis(t)
  const proxy = await testProxy(t, redis.url)
  const { as } = await queueApp(t, { host: '127.0.0.1', port: proxy.port }, { timeout: 300 })
  const mail = await as('A')
  await mail.add('x', 0)
  proxy.forget()
  await t.rejects(mail.add('x', 0, { jobId: 'lost' }), code('REDIS_UNAVAILABLE'))
  await until(() => mail.getJob('x').then(() => true, () => false), 10_000)
  t.equal(await mail.getJob('lost'), undefined)
})

const PROGRAM = `
import Fastify from 'fastify'
import tenancy from './plugins/tenancy.js'
import tenantQueue from './plugins/queue.js'
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'] })
await app.register(tenantQueue, { connection: { host: '127.0.0.1', port: Number(process.env.PORT) }, timeout: 500 })
app.tenancy.work('idle', () => {})
app.tenancy.work('mail', async () => {
  console.log('running')
  await new Promise((resolve) => process.stdin.on('end', resolve).resume())
  app.tenancy.work('late', () => {})
  app.close().then(() => console.log('closed'))
})
await app.tenancy.central.queue('mail').add('x', 0)
await app.ready()`

for (const [fault, state] of [['resume', 'up'], ['cut', 'down'], ['stall', 'silent']]) {
  t.test(`a worker's process ends after close with Redis ${state}`, { skip }, async (t) => {
    const proxy = await testProxy(t, (await testRedis(t)).url)
    const env = { PATH: process.env.PATH, PORT: String(proxy.port) }
    const run = promisify(execFile)(process.execPath, [...LOADER, '--input-type=module', '-e', PROGRAM], {
      env,
      cwd: new URL('../../..', import.meta.url),
      timeout: 25_000
    })
    run.child.stdout.once('data', async () => {
      proxy[fault]()
      await sleep(100)
      run.child.stdin.end()
    })
    t.strictSame(await run, { stdout: 'running\nclosed\n', stderr: '' })
  })
}
