import t from 'tap'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { testUsageContract } from './contract.js'

t.test('on Redis', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  testUsageContract(t, async () => ({ redis: server.client() }))
})
