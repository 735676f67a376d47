import t from 'tap'
import { redisStore } from '../../../plugins/stores/redis.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { testSecretsContract } from './contract.js'

t.test('on Redis', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  testSecretsContract(t, async () => {
    const { db } = server.client().options
    return () => redisStore({ client: server.client({ db }) })
  })
})
