import { Redis } from 'ioredis'
import { startRedis } from '../../tools/servers/redis.js'
import { startRedisPair } from '../../tools/servers/redis-pair.js'
import { systemProgram } from './programs.js'

export const redisServer = systemProgram('redis-server')

/** A real server on loopback that ends with `t`. Its data survives `restart()`. Pass `redisServer.skip` to the test. */
export async function testRedis (t, args: string[] = []) {
  const server = await startRedis(redisServer.path, ['--databases', '256', ...args])
  const { port, url, stop } = server
  const clients: Redis[] = []
  let databases = 0

  t.teardown(async () => {
    for (const client of clients) client.disconnect()
    await server.close()
  })

  return {
    port,
    url,
    stop,
    restart: async () => { await stop(); await server.start() },
    /** On an empty database of its own, unless the options name one. */
    client (options = {}) {
      const client = new Redis({ host: '127.0.0.1', port, db: ++databases, ...options }).on('error', () => {})
      clients.push(client)
      return client
    }
  }
}

/** A primary and its replica behind one address, which end with `t`. `client()` connects through that address. */
export async function testRedisPair (t, args: string[] = []) {
  const pair = await startRedisPair(redisServer.path, args)
  const clients: Redis[] = []
  t.teardown(async () => {
    for (const client of clients) client.disconnect()
    await pair.close()
  })
  return Object.assign(pair, {
    client (options = {}) {
      // The default would keep the process alive for ten seconds after a server was seen loading.
      const client = new Redis(pair.proxy.url, { maxLoadingRetryTime: 500, ...options }).on('error', () => {})
      clients.push(client)
      return client
    }
  })
}
