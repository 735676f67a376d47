import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantHandoff from '../../plugins/handoff.js'
import tenantQueue from '../../plugins/queue.js'
import tenantRedis from '../../plugins/redis.js'
import { redisStore } from '../../plugins/stores/redis.js'
import { buildApp, until } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { useLimits } from './queue/limits-helper.js'
import { addMany, queueApp, reaches, record } from './queue/setup.js'

const { skip } = redisServer

const manual = readFileSync(new URL('../../docs/guide/redis.md', import.meta.url), 'utf8')
const RULES = /^ACL SETUSER app (.*)$/m.exec(manual)[1].split(' ')
const USER = { username: 'app', password: 'PASSWORD' }

for (const [title, args, options] of [
  ["with the manual's user, who may not run INFO", [], {}],
  ['on a server that has no INFO', ['--rename-command', 'INFO', ''], { enableReadyCheck: false }]
]) {
  t.test(`every plugin works ${title}`, { skip }, async (t) => {
    t.capture(console, 'warn')
    const server = await testRedis(t, args)
    await server.client(options).acl('SETUSER', 'app', ...RULES)
    const client = server.client({ ...USER, ...options, autoResendUnfulfilledCommands: false })
    await t.rejects(client.info())
    const logs = []
    const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line).msg) } }
    const app = await buildApp(t, { store: redisStore({ client }) }, { server: { logger } })
    await app.register(tenantCache, { redis: client, readiness: true })
    await app.register(tenantRedis, { client, readiness: true })
    await app.register(tenantQueue, { connection: client, readiness: true })
    await app.register(tenantHandoff, { redis: client, onLogin () {} })
    app.tenancy.work('mail', () => {})
    await app.ready()

    await app.tenancy.run('A', async ({ cache, redis, queue }) => {
      await cache.set('k', 1, { tags: ['t'] })
      await redis.subscribe('news')
      t.strictSame([await cache.get('k'), await redis.publish('news', '')], [1, 1])
      t.strictSame(await redis.multi().incr('n').exec(), [[null, 1]])
      await reaches(await queue('mail').add('x', 0), 'completed')
      await queue('mail').upsertJobScheduler('daily', { pattern: '0 0 1 1 *' })
    })
    const { pathname, search } = new URL(await app.tenancy.handoff('A', { userId: 1 }))
    t.equal((await app.inject({ url: pathname + search, headers: { host: 'a.example' } })).headers.location, '/')
    t.equal((await app.tenancy.readiness()).ready, true)
    await app.tenancy.tenants.delete('A')
    await app.tenancy.tenants.purge('A')
    hasFields(t, logs, [/does not show whether it keeps its data/])
  })
}

t.test('a store that may run CONFIG but not INFO does not claim that persistence is off', { skip }, async (t) => {
  t.capture(console, 'warn')
  const client = (await testRedis(t, ['--save', ''])).client()
  await client.acl('SETUSER', 'default', '-info')
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line).msg) } }
  await buildApp(t, { store: redisStore({ client }) }, { server: { logger } })
  hasFields(t, logs, [/does not show whether it keeps its data/])
})

for (const command of ['info', 'eval']) {
  t.test(`a worker that loses the right to ${command} after the boot pauses between attempts`, { skip }, async (t) => {
    t.capture(console, 'warn')
    const client = (await testRedis(t)).client()
    const { app, logs } = await queueApp(t, client)
    await app.ready()
    await client.acl('SETUSER', 'default', `-${command}`)
    const start = Date.now()
    app.tenancy.work('mail', () => {})
    await until(() => logs.some(({ err }) => /NOPERM/.test(err?.message)))
    await sleep(300)
    t.ok(logs.length <= 5 + (Date.now() - start) / 500, `${logs.length} errors were logged`)
  })
}

t.test('jobs need no more than the commands that the manual lists for them', { skip }, async (t) => {
  t.capture(console, 'warn')
  const server = await testRedis(t)
  const rows = manual.split('\n').filter((line) => /^\| (All|.*jobs) \|/.test(line))
  const commands = rows.join().match(/\+[@\w]+/g)
  await server.client().acl('SETUSER', 'app', 'on', '>PASSWORD', '~tenancy:v1:default:*', '-@all', ...commands)
  const { app, as, logs } = await queueApp(t, server.client({ ...USER, enableReadyCheck: false }))
  await useLimits(app, () => ({ jobConcurrency: 1 }))
  const mail = await as('A')
  await addMany(mail, 5)
  await app.tenancy.tenants.suspend('A')
  const seen = await record(app, { concurrency: 3 })
  await reaches(await (await as('B')).add('x', 0), 'completed')
  await app.tenancy.tenants.activate('A')
  await until(() => seen.length === 6)
  await mail.pause()
  await addMany(mail, 2)
  t.equal((await mail.getJobs('waiting')).length, 2)
  await mail.drain(true)
  await app.tenancy.tenants.delete('A')
  await app.tenancy.tenants.purge('A')
  t.strictSame(logs, [])
})
