import { readFileSync } from 'node:fs'
import { RedisConnection } from 'bullmq'
import t from 'tap'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { queueApp } from './setup.js'

t.test("other BullMQ scripts stop the boot with the manual's message", { skip: redisServer.skip }, async (t) => {
  const client = (await testRedis(t)).client()
  const { loadCommands } = RedisConnection.prototype
  t.teardown(() => { RedisConnection.prototype.loadCommands = loadCommands })
  RedisConnection.prototype.loadCommands = function (version) {
    const defineCommand = (name, { lua }) =>
      this._client.defineCommand(name, { lua: lua.replaceAll('ZPOPMIN', 'ZMPOP') })
    loadCommands.call({ _client: { defineCommand } }, version)
  }
  const error = await queueApp(t, client).catch((error) => error)
  hasFields(t, error, { code: 'FST_TENANCY_UNSUPPORTED' })
  const manual = readFileSync(new URL('../../../docs/guide/jobs.md', import.meta.url), 'utf8')
  t.ok(manual.replaceAll('\n', ' ').includes(error.message))
  t.strictSame(await client.keys('*'), [])
})
