import t from 'tap'
import { until } from '../../helpers/app.js'
import { redisServer, testRedis, testRedisPair } from '../../helpers/redis.js'
import { testUsageContract } from './contract.js'
import { outcome, startService } from './support.js'

t.test('on Redis', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  testUsageContract(t, async () => ({ redis: server.client() }))
})

t.test('an idle app follows a failover before its next call', { skip: redisServer.skip }, async (t) => {
  const pair = await testRedisPair(t)
  const { app } = await startService(t, { redis: pair.client({ lazyConnect: true }) })
  await app.add('A', 'emails')
  await pair.failover()
  const observer = pair.client()
  // A write check in the new primary's list of clients shows that the store has connected there.
  await until(async () => /cmd=set/.test(await observer.client('LIST') as string), 20_000)
  t.equal(await outcome(app.add('A', 'emails')), 'ok')
})
