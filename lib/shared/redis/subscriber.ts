import type { FastifyBaseLogger } from 'fastify'
import type { Redis, RedisOptions } from 'ioredis'
import { withDeadline } from '../time.js'
import { clearSocketTimeoutOnClose, getSocket } from './ioredis-internals.js'
import type { WriteMonitor } from './write-monitor.js'

const PROBE_EVERY_MS = 2000
const PROBE_WITHIN_MS = 3000

export interface Subscriber {
  readonly client: Redis
  close (): void
}

/**
 * Opens a copy of the app's client for subscriptions. It reconnects without limit, within a second. It is also pinged,
 * because a connection that a firewall dropped would never report an error. `onReady` must subscribe again, since each
 * new connection starts with no subscriptions. After a failover, `monitor` moves it to the new primary.
 */
export function openSubscriber (
  monitor: WriteMonitor,
  log: FastifyBaseLogger,
  onReady: (client: Redis) => void
): Subscriber {
  const options: RedisOptions = {
    lazyConnect: false,
    autoResubscribe: false,
    autoResendUnfulfilledCommands: false,
    enableAutoPipelining: false,
    maxRetriesPerRequest: 0,
    retryStrategy: (attempts) => Math.min(50 * 2 ** attempts, 1000)
  }
  // The cast is needed because the types of ioredis 6 accept no options here.
  const client: Redis = monitor.client.duplicate(options as never)
  clearSocketTimeoutOnClose(client)
  monitor.addFollower(client)
  let wasUp = true
  client.on('error', (err) => {
    if (wasUp) log.warn({ err }, 'lost the Redis connection for subscriptions')
    wasUp = false
  })
  client.on('ready', () => {
    wasUp = true
    monitor.checkFollower(client)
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
      monitor.removeFollower(client)
      client.disconnect()
    }
  }
}
