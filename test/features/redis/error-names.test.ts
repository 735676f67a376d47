// The `name` of an ioredis error is the name of its class, which a minifier changes.
import { createRequire } from 'node:module'
import t from 'tap'
import tenantRedis from '../../../plugins/redis.js'
import { buildApp, code, until } from '../../helpers/app.js'
import { redisServer, testRedis } from '../../helpers/redis.js'

const require = createRequire(import.meta.url)
Object.defineProperty(require('ioredis').MaxRetriesPerRequestError, 'name', { value: 'e' })
// ioredis 6 spells out the name of a reply's error. This is the name that it has in a minified ioredis 5.
Object.defineProperty(require('ioredis/built/resp/errors').SimpleError.prototype, 'name', { value: 'e' })

t.test('an outage of Redis is recognised whatever its error class is called', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  const [client, admin] = [server.client({ maxRetriesPerRequest: 0 }), server.client()]
  const app = await buildApp(t)
  await app.register(tenantRedis, { client })
  const write = () => app.tenancy.run('A', ({ redis }) => redis.set('key', 1))

  await admin.config('SET', 'maxmemory', '1')
  await t.rejects(write(), code('REDIS_UNAVAILABLE'), 'a server that refuses writes')

  await admin.config('SET', 'maxmemory', '0')
  const id = await client.client('ID')
  await admin.client('PAUSE', 5000, 'WRITE')
  const cut = t.rejects(write(), code('REDIS_UNAVAILABLE'), 'a lost connection')
  await until(async () => (await admin.info('clients')).includes('blocked_clients:1'))
  await admin.client('KILL', 'ID', id)
  await cut
  await admin.client('UNPAUSE')
})
