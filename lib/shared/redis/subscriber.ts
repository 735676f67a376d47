import type { FastifyBaseLogger } from 'fastify'
import type { Redis, RedisOptions } from 'ioredis'
import { withDeadline } from '../time.js'
import { getSocket } from './ioredis-internals.js'

const PROBE_EVERY_MS = 2000
const PROBE_WITHIN_MS = 3000

export interface Subscriber {
  readonly client: Redis
  close (): void
}

/**
 * A further connection like the app's, for subscriptions. It reconnects for good, within a second, and is probed,
 * since one that a firewall dropped would stay deaf. `onReady` must subscribe again: each new connection starts with
 * none.
 */
export function openSubscriber (from: Redis, log: FastifyBaseLogger, onReady: (client: Redis) => void): Subscriber {
  const options: RedisOptions = {
    lazyConnect: false,
    autoResubscribe: false,
    autoResendUnfulfilledCommands: false,
    enableAutoPipelining: false,
    maxRetriesPerRequest: 0,
    retryStrategy: (attempts) => Math.min(50 * 2 ** attempts, 1000)
  }
  // The types of ioredis 6 let nothing through here.
  const client: Redis = from.duplicate(options as never)
  let wasUp = true
  client.on('error', (err) => {
    if (wasUp) log.warn({ err }, 'lost the Redis connection for subscriptions')
    wasUp = false
  })
  client.on('ready', () => {
    wasUp = true
    onReady(client)
  })
  const probes = setInterval(() => {
    const socket = getSocket(client)
    if (client.status === 'ready') {
      withDeadline(client.ping(), PROBE_WITHIN_MS, () => new Error('no answer')).catch(() => socket?.destroy())
    }
  }, PROBE_EVERY_MS).unref()
  return {
    client,
    close () {
      clearInterval(probes)
      client.disconnect()
    }
  }
}
