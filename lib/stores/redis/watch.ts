import type { FastifyBaseLogger } from 'fastify'
import type { StoreWatcher } from '../../core/registry/store.js'
import { getSocket } from '../../shared/redis/ioredis-internals.js'
import { openSubscriber } from '../../shared/redis/subscriber.js'
import type { WriteMonitor } from '../../shared/redis/write-monitor.js'
import { withDeadline } from '../../shared/time.js'
import { decodeMessage } from '../messages.js'

/**
 * Subscribes to the store's change notifications, and resolves to a function that unsubscribes. Each reconnection
 * resets the watcher, since notifications may have been missed in between.
 */
export async function watchChannel (
  monitor: WriteMonitor,
  channel: string,
  watcher: StoreWatcher,
  log: FastifyBaseLogger,
  timeout: number
): Promise<() => void> {
  let isStopped = false
  const notifyWatcher = (notify: () => void): void => {
    try {
      // A connection that is closing still delivers what reaches it.
      if (!isStopped) notify()
    } catch (err) {
      log.error({ err }, 'a watcher of the tenant store threw')
    }
  }
  let first: { resolve: () => void, reject: (error: unknown) => void } | undefined
  const started = new Promise<void>((resolve, reject) => { first = { resolve, reject } })
  const subscriber = openSubscriber(monitor, log, (connection) => {
    connection.subscribe(channel).then(() => {
      if (first === undefined) notifyWatcher(() => watcher.reset())
      first?.resolve()
      first = undefined
    }, (error: unknown) => {
      first?.reject(error)
      // Force a reconnection. Otherwise the connection would stay open with no subscription, and receive nothing.
      getSocket(connection)?.destroy()
    })
  })
  subscriber.client.on('message', (_channel: string, payload: string) => {
    const message = decodeMessage(payload)
    if (message !== undefined) notifyWatcher(() => watcher.changed(message.id, message.notice))
  })
  try {
    await withDeadline(started, timeout, () => new Error(`Redis did not confirm the subscription in ${timeout} ms`))
  } catch (error) {
    subscriber.close()
    throw error
  }
  return () => {
    isStopped = true
    subscriber.close()
  }
}
