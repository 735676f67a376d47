import { once } from 'node:events'
import { Writable } from 'node:stream'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import { redisStore } from '../../plugins/stores/redis.js'
import { ask, buildApp, code, overHttp, summary, until, whoami } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'
import { spawnScript } from '../helpers/process.js'
import { testProxy } from '../helpers/proxy.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { builtInStoreContract } from './contract.js'

t.test('the Redis store', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  const appOn = async (t, client, options = {}, seed = false) => {
    const app = await buildApp(t, { store: redisStore({ client, timeout: 400 }), ...options }, { seed })
    app.get('/', whoami)
    return app
  }
  async function warningsOf (t, client) {
    const lines = []
    const stream = new Writable({ write (chunk, _encoding, done) { lines.push(JSON.parse(chunk).msg); done() } })
    await buildApp(t, { store: redisStore({ client }) }, { server: { logger: { stream } } })
    return lines
  }

  builtInStoreContract(t, () => redisStore({ client: server.client() }))

  t.test('writes through separate clients lose nothing, one racing claim wins, and no command scans', async (t) => {
    const client = server.client()
    await client.config('RESETSTAT')
    const apps = [
      await appOn(t, client, {}, true),
      await appOn(t, server.client({ db: client.options.db, enableAutoPipelining: true }))
    ]
    await Promise.all(
      Array.from({ length: 40 }, (_, n) => apps[n % 2].tenancy.tenants.update('A', { data: { [`k${n}`]: n } }))
    )
    const race = await Promise.allSettled(apps.map(({ tenancy }) => tenancy.tenants.create({ slug: 'prize' })))
    t.strictSame(race.map(({ reason }) => reason?.code).sort(), ['FST_TENANCY_CONFLICT', undefined])
    t.equal(Object.keys((await apps[0].tenancy.tenants.list()).find(({ id }) => id === 'A').data).length, 40)
    t.notMatch(await client.info('commandstats'), /cmdstat_(scan|keys)/)
    t.strictSame(await (await appOn(t, client, { namespace: 'other' })).tenancy.tenants.list(), [])
  })

  t.test('a rename, a suspension and a cache clear show in another process within a second', async (t) => {
    const redis = server.client()
    const app = await appOn(t, redis, {}, true)
    await app.register(tenantCache, { redis })
    const { tenants, run } = app.tenancy
    await run('A', ({ cache }) => cache.set('k', 'cached'))
    const { child, exited } = spawnScript(t, new URL('fixtures/redis-app.ts', import.meta.url), [
      `${server.url}/${redis.options.db}`
    ])
    const [port] = await once(child, 'message')
    const shows = (slug, answer) =>
      t.resolves(
        until(async () => summary(await overHttp(port, `${slug}.app.test`)) === answer, 1000),
        `${slug}: ${answer}`
      )
    await shows('a', 'A cached')
    await shows('z', '404 NOT_FOUND')
    await tenants.update('A', { slug: 'z' })
    await shows('z', 'A cached')
    await shows('a', '404 NOT_FOUND')
    await run('A', ({ cache }) => cache.clear())
    await shows('z', 'A undefined')
    await tenants.suspend('A')
    await shows('z', '403 SUSPENDED')
    child.send('close')
    t.equal(await exited, 0, 'close() leaves nothing running')
  })

  t.test('an outage gives 503, and a reconnect drops what was cached meanwhile', async (t) => {
    const proxy = await testProxy(t, server.url)
    const direct = server.client()
    const { tenants } = (await appOn(t, direct, {}, true)).tenancy
    const app = await appOn(t, server.client({ port: proxy.port, db: direct.options.db }))
    t.equal(await ask(app, 'a.example'), 'A')
    proxy.cut()
    await tenants.removeDomain('A', 'a.example')
    await tenants.addDomain('B', 'a.example')
    t.equal(await ask(app, 'b.app.test'), '503 STORE_UNAVAILABLE')
    const writes = Array.from({ length: 20 }, () =>
      t.rejects(app.tenancy.tenants.suspend('A'), code('STORE_UNAVAILABLE'))
    )
    await writes[1]
    proxy.resume()
    await until(async () => await ask(app, 'a.example') === 'B')
    await Promise.all(writes)
    t.equal((await tenants.get('A')).status, 'active', 'the refused writes were not sent later')
  })

  t.test('a write that the client sends again does not conflict with itself', async (t) => {
    const client = server.client()
    const app = await appOn(t, client, {}, true)
    const { evalshaBuffer } = client
    client.evalshaBuffer = async (...args) => {
      await evalshaBuffer.apply(client, args)
      return await evalshaBuffer.apply(client, args)
    }
    t.equal((await app.tenancy.tenants.create({ slug: 'acme' })).status, 'active')
  })

  t.test('connections that go silent are replaced', async (t) => {
    const proxy = await testProxy(t, server.url)
    const direct = server.client()
    const { tenants } = (await appOn(t, direct, {}, true)).tenancy
    const app = await appOn(t, server.client({ port: proxy.port, db: direct.options.db, socketTimeout: 500 }))
    t.equal(await ask(app, 'a.example'), 'A')
    proxy.forget()
    await tenants.suspend('A')
    await t.resolves(until(async () => await ask(app, 'a.example') === '403 SUSPENDED', 12_000))
  })

  t.test('it warns of a server that may lose its keys, and copes where CONFIG is forbidden', async (t) => {
    t.strictSame(await warningsOf(t, server.client()), [])
    const careless = await testRedis(t, ['--appendonly', 'no', '--save', '', '--maxmemory-policy', 'allkeys-lru'])
    hasFields(t, await warningsOf(t, careless.client()), [/no persistence/, /may evict.*allkeys-lru/])
    await careless.client().acl('SETUSER', 'default', '-config')
    hasFields(t, await warningsOf(t, careless.client()), [/does not show/, /may evict/])
  })

  t.test('keys of format 1 open, and a newer format stops the boot', async (t) => {
    const client = server.client()
    const prefix = 'tenancy:v1:default:store:'
    await client.hset(
      `${prefix}records`,
      '1',
      '{"id":"1","slug":"one","domains":[],"status":"active","data":{},"claims":["slug:one"],"bookkeeping":{"v":1}}'
    )
    await client.hset(`${prefix}claims`, 'slug:one', '1')
    for (const index of ['ids', 'ids:active']) await client.zadd(prefix + index, 0, '1')
    await client.hset(`${prefix}records`, '2', '{"id":"2","parentId":"1","status":"suspended","claims":[]}')
    await client.zadd(`${prefix}ids`, 0, '2')
    const app = await appOn(t, client)
    hasFields(
      t,
      await app.tenancy.tenants.descendants('1'),
      [{ id: '2' }],
      'records that predate the index of parents are put in it'
    )
    t.strictSame([await ask(app, 'one.app.test'), (await app.tenancy.tenants.list({ status: 'active' })).length], [
      '1', 1
    ])
    await client.set(`${prefix}format`, '2')
    await t.rejects(appOn(t, client), code('UNSUPPORTED'))
    t.throws(() => redisStore({ client: server.url }), code('BAD_OPTION'))
  })
})
