import { Redis } from 'ioredis'
import { startRedis } from '../../servers/redis.js'
import { measureNoise, measurePurge } from './noise.js'
import { compareThroughput } from './throughput.js'

export async function run (): Promise<void> {
  const server = await startRedis('redis-server', ['--save', '', '--appendonly', 'no'])
  const client = new Redis({ host: '127.0.0.1', port: server.port }).on('error', () => {})
  try {
    await measureNoise(client)
    await measurePurge(client)
    await compareThroughput(client)
  } finally {
    client.disconnect()
    await server.close()
  }
}
