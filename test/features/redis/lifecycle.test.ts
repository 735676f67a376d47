import t from 'tap'
import { redisStore } from '../../../plugins/stores/redis.js'
import tenantRedis from '../../../plugins/redis.js'
import { buildApp, code, until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { purge, redisApp } from './setup.js'

const { skip } = redisServer

t.test('purging 1 empties it on every connection without KEYS, spares 11 and central, and can be rerun', { skip }, async (t) => {
  const server = await testRedis(t, ['--rename-command', 'KEYS', ''])
  const other = server.client()
  const { app, client, viewOf } = await redisApp(t, server.client(), { connections: { other } })
  for (const id of ['1', '11']) await app.tenancy.tenants.create({ id, slug: `t${id}` })
  const [one, eleven] = [await viewOf('1'), await viewOf('11')]
  const { prefix } = one
  await one.mset(Array.from({ length: 5000 }, (_, at) => at))
  await Promise.all([
    one.set(Buffer.from([255]), 1),
    one.connection('other').set('k', 1),
    eleven.set('k', 1),
    app.tenancy.central.redis.set('k', 1)
  ])
  await purge(app, '1')
  t.strictSame([await client.dbsize(), await other.dbsize(), await eleven.get('k')], [2, 0, '1'])
  await t.rejects(one.set('k', 1), code('NOT_FOUND'))
  await client.set(`${prefix}late`, 1)
  await app.tenancy.tenants.purge('1')
  t.equal(await client.dbsize(), 2)
})

t.test('a failed creation removes its keys, but never those from before', { skip }, async (t) => {
  const { app, client } = await redisApp(t, (await testRedis(t)).client())
  app.tenancy.addProvisioner('failing', {
    provision: async ({ redis }) => { await redis.set('seed', 1); throw new Error('no') }
  })
  await t.rejects(app.tenancy.tenants.create({ id: 'new' }), code('PROVISION_FAILED'))
  t.equal(await client.dbsize(), 0)
  await client.set('tenancy:v1:default:redis:t:old:k', 'kept')
  await t.rejects(app.tenancy.tenants.create({ id: 'old' }), code('PROVISION_FAILED'))
  t.equal(await client.get('tenancy:v1:default:redis:t:old:k'), 'kept')
})

t.test('with Redis down calls fail and are not sent later, and all recovers', { skip }, async (t) => {
  const server = await testRedis(t)
  const { app, a, b, client } = await redisApp(t, server.client(), { timeout: 300 })
  await b.set('k', 1)
  await server.stop()
  await until(() => client.status !== 'ready')
  await Promise.all(
    [a.set('k', 1), a.multi().set('k', 1).exec(), a.scanStream().toArray()].map((call) =>
      t.rejects(call, code('REDIS_UNAVAILABLE'))
    )
  )
  await t.rejects(purge(app, 'B'), code('PURGE_FAILED'))
  await server.restart()
  await until(() => client.status === 'ready')
  await app.tenancy.tenants.purge('B')
  t.equal(await client.dbsize(), 0)
  t.equal(await a.set('k', 1), 'OK')
})

t.test('a write that waits for the connection is dropped if its tenant is purged meanwhile', { skip }, async (t) => {
  const { app, a, client } = await redisApp(t, (await testRedis(t)).client())
  client.disconnect()
  await until(() => client.status === 'end')
  const write = t.rejects(a.set('k', 1), code('NOT_FOUND'))
  const purged = purge(app, 'A')
  await until(() => { try { return !a.prefix } catch { return true } })
  await client.connect()
  await Promise.all([write, purged])
  t.equal(await client.dbsize(), 0)
})

t.test('a purge by another app on the same store ends subscriptions here', { skip }, async (t) => {
  const server = await testRedis(t)
  const { a, client } = await redisApp(
    t,
    server.client({ db: 0 }),
    {},
    { store: redisStore({ client: server.client({ db: 0 }) }) }
  )
  const elsewhere = await buildApp(t, { store: redisStore({ client: server.client({ db: 0 }) }) }, { seed: false })
  await elsewhere.register(tenantRedis, { client })
  const pattern = `${a.prefix}*`
  await a.subscribe('c')
  t.equal((await client.pubsub('CHANNELS', pattern)).length, 1)
  await purge(elsewhere, 'A')
  await until(async () => (await client.pubsub('CHANNELS', pattern)).length === 0)
})
