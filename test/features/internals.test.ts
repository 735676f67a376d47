import { QueueKeys, RedisConnection } from 'bullmq'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantQueue from '../../plugins/queue.js'
import { buildApp, code } from '../helpers/app.js'
import { redisServer, testRedis } from '../helpers/redis.js'

t.test('an ioredis that lacks a private part stops the boot', { skip: redisServer.skip }, async (t) => {
  const redis = Object.assign((await testRedis(t)).client(), { evalshaBuffer: undefined })
  const app = await buildApp(t)
  await t.rejects(async () => await app.register(tenantCache, { redis }), {
    ...code('UNSUPPORTED'),
    message: /ioredis/
  })
})

t.test('a BullMQ that names its keys in another way stops the boot', { skip: redisServer.skip }, async (t) => {
  const connection = (await testRedis(t)).client()
  t.capture(QueueKeys.prototype, 'toKey', (name, type) => `{${name}}:${type}`)
  const app = await buildApp(t)
  await t.rejects(
    async () => await app.register(tenantQueue, { connection }),
    { ...code('UNSUPPORTED'), message: /BullMQ/ }
  )
})

t.test('a BullMQ that takes jobs with another command stops the boot', { skip: redisServer.skip }, async (t) => {
  const connection = (await testRedis(t)).client()
  const { loadCommands } = RedisConnection.prototype
  t.capture(RedisConnection.prototype, 'loadCommands', function (version) {
    const defineCommand = (name, { lua }) => this._client.defineCommand(name, { lua: lua.replaceAll('RPOPL', 'LMOVE') })
    loadCommands.call({ _client: { defineCommand } }, version)
  })
  const app = await buildApp(t)
  await t.rejects(async () => await app.register(tenantQueue, { connection }), code('UNSUPPORTED'))
})
