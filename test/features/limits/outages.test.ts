import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import t from 'tap'
import { getPluginApi } from '../../../plugins/plugin.js'
import tenantQueue from '../../../plugins/queue.js'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'
import { testProxy } from '../../helpers/proxy.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { listFiles, outcome, startService } from './support.js'

const postgres = await testPostgres(t)
const redis = redisServer.skip ? undefined : await testRedis(t)
let redisDatabases = 0
t.jobs = 4

const STORES = {
  Postgres: { create: () => postgres.newDatabase(), connect: (url) => ({ url }) },
  Redis: {
    create: () => `${redis.url}/${++redisDatabases}`,
    connect: (url) => ({ redis: new Redis(url, { lazyConnect: true }) })
  }
}
const isFlushed = (app) => app.tenancy.stats().limits.unflushedTenants === 0
const isUp = async (app) => await outcome(app.usage('A')) === 'ok'

for (const [name, { create, connect }] of Object.entries(STORES)) {
  const skip = name === 'Redis' && redisServer.skip

  /** `app` reaches the store through the proxy, and `direct` does not. */
  async function start (t, options = {}) {
    const url = await create()
    const proxy = await testProxy(t, url)
    const service = await startService(t, connect(url))
    const app = await service.start({ ...connect(proxy.url), timeout: 600, flushInterval: 20, ...options })
    return { ...service, direct: service.app, app, proxy, url }
  }

  for (const fault of ['cut', 'stall']) {
    t.test(`${name}: after a ${fault}, requests are served, quotas fail closed, and all recovers`, { skip }, async (t) => {
      const { app, direct, proxy, root } = await start(t, { readiness: true })
      await app.setPlan('A', { storageBytes: 1000 })
      for (const id of ['A', 'B']) await app.upload(id, 'old', 100)
      t.strictSame([await app.bytes('A'), await app.bytes('B')], [100, 100])
      proxy[fault]()

      for (let index = 0; index < 5; index++) t.equal((await app.visit('a')).statusCode, 200)
      const started = performance.now()
      const refused = [app.add('A', 'emails', 1, { idempotencyKey: 'k' }), app.usage('B'), app.upload('A', 'new', 1)]
      const allowed = [app.remove('A', 'old'), app.upload('B', 'new', 50)]
      t.strictSame(
        await Promise.all([...refused, ...allowed].map(outcome)),
        ['USAGE_UNAVAILABLE', 'USAGE_UNAVAILABLE', 'USAGE_UNAVAILABLE', 'ok', 'ok']
      )
      t.ok(performance.now() - started < 10_000, 'no call hangs')
      hasFields(t, await refused[0].catch((error) => error), { statusCode: 503, headers: { 'retry-after': '1' } })
      t.strictSame(await listFiles(root), ['new', 'old'])
      t.equal((await app.tenancy.readiness({ timeout: 300 })).checks.usage, 'down')

      proxy.resume()
      await until(async () => isFlushed(app) && await isUp(app), 15_000)
      await app.add('A', 'emails', 1, { idempotencyKey: 'k' })
      hasFields(t, await direct.usage('A'), { requests: 5, emails: 1, storageBytes: 0 })
      await until(async () => await direct.bytes('B') === 150, 20_000)
    })
  }

  t.test(`${name}: a lock that an outage left behind is released when the store is back`, { skip }, async (t) => {
    const { app, direct, proxy } = await start(t)
    await app.upload('A', 'kept', 100)
    const tracker = getPluginApi(app).trackStorage({ measure: async () => 0 })
    const file = { name: 'other', size: async () => 50 }
    await app.tenancy.run('A', (scope) => tracker.delete(scope, file, async () => proxy.cut()))
    proxy.resume()
    let bytes
    // Measuring needs every lock, and one that is left to expire lasts 15 seconds.
    const measuring = direct.bytes('A').then((measured) => { bytes = measured })
    await until(() => bytes !== undefined, 10_000)
    await measuring
    t.equal(bytes, 100)
  })

  t.test(`${name}: a purge fails while the store is down, and closing does not hang`, { skip }, async (t) => {
    const { app, direct, proxy } = await start(t)
    await app.add('A', 'emails')
    await app.tenancy.tenants.delete('A')
    proxy.cut()
    await app.visit('b')
    await t.rejects(app.tenancy.tenants.purge('A'), code('PURGE_FAILED'))
    await app.close()
    await t.resolves(direct.tenancy.tenants.purge('A'))
  })

  t.test(`${name}: the boot fails if the store is down`, { skip }, async (t) => {
    const { proxy, start: boot } = await start(t)
    proxy.cut()
    await t.rejects(boot({ ...connect(proxy.url), timeout: 300 }), code('USAGE_UNAVAILABLE'))
  })
}

t.test('what a job counts while the app closes is stored, though the app quits its client', {
  skip: redisServer.skip
}, async (t) => {
  const client = redis.client({ db: 100 })
  const { app, start } = await startService(t, { redis: client, flushInterval: 60_000 })
  app.addHook('onClose', async () => { await client.quit() })
  await app.register(tenantQueue, { connection: client })
  const { open, opened } = gate()
  app.tenancy.work('mail', async () => {
    open()
    await sleep(200)
    const api = getPluginApi(app)
    api.countUsage(api.currentScope(), 'renders', 3)
    await app.tenancy.usage.add('emails')
  })
  await app.visit('a')
  await app.tenancy.run('A', ({ queue }) => queue('mail').add('send', {}))
  await opened
  await app.close()
  hasFields(t, await (await start()).usage('A'), { requests: 1, renders: 3, emails: 1 })
})

t.test('in Redis, a purge leaves no key that names the tenant', { skip: redisServer.skip }, async (t) => {
  const client = redis.client({ db: 101 })
  const { app } = await startService(t, { redis: client, flushInterval: 1 })
  await app.add('A', 'emails', 1, { idempotencyKey: 'k' })
  await app.upload('A', 'file', await app.bytes('A') + 1)
  await app.visit('a')
  await until(() => isFlushed(app))
  const listKeys = () => client.keys('tenancy:v1:default:usage:t:*')
  t.equal((await listKeys()).length, 5)
  await app.tenancy.tenants.delete('A')
  await app.tenancy.tenants.purge('A')
  t.strictSame(await listKeys(), [])
})
