import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import type { Options } from 'postgres'
import type { StoreWatcher } from '../../core/registry/store.js'
import { TenancyError } from '../../shared/errors.js'
import { backoffMs } from '../../shared/postgres/client-options.js'
import type { QueryPool } from '../../shared/postgres/query-pool.js'
import { decodeMessage } from '../messages.js'
import { ListenConnection } from './listen-connection.js'

const ECHO_TRIES = 20
const ECHO_PAUSE_MS = 50
/** The reason for which an idle store's connection is closed. */
const IDLE = Symbol('idle')

export interface ListenerSetup {
  readonly url: string
  readonly options: Options | undefined
  readonly channel: string
  /** How long after the store's last query to stop listening, until its next one. */
  readonly idleTimeout: number | undefined
  readonly pool: QueryPool
  readonly log: FastifyBaseLogger
  /** The store's live set of watchers. It is read again for each notification, so later additions are included. */
  readonly watchers: ReadonlySet<StoreWatcher>
}

/**
 * Keeps a LISTEN connection open, reconnecting when it is lost, and passes each notification to the watchers. After a
 * reconnection it resets the watchers, since notifications may have been missed in between.
 */
export class Listener {
  readonly #setup: ListenerSetup
  readonly #stopped = new AbortController()
  readonly #echo = JSON.stringify({ echo: randomUUID() })
  #echoed = false
  #connection: ListenConnection
  #running: Promise<void> | undefined
  #idleTimer: NodeJS.Timeout | undefined
  /** Pending while the store is idle. */
  #nextUse: Promise<void> | undefined
  #wake: (() => void) | undefined

  constructor (setup: ListenerSetup) {
    this.#setup = setup
    this.#connection = this.#createConnection()
  }

  async start (): Promise<void> {
    await this.#connection.listen()
    await this.#checkDelivery()
    this.#running = this.#keepListening()
    const { idleTimeout, pool } = this.#setup
    if (idleTimeout === undefined || this.#stopped.signal.aborted) return
    this.#idleTimer = setTimeout(() => this.#pause(), idleTimeout).unref()
    pool.onUse = () => {
      this.#idleTimer?.refresh()
      this.#wake?.()
    }
  }

  async stop (): Promise<void> {
    this.#stopped.abort()
    clearTimeout(this.#idleTimer)
    this.#idleTimer = undefined
    this.#wake?.()
    await this.#connection.close()
    await this.#running
  }

  /**
   * Sends a notification through the query pool, and checks that it arrives here. A transaction pooler, or a
   * `listenUrl` that names another database, accepts LISTEN and then delivers nothing.
   */
  async #checkDelivery (): Promise<void> {
    await this.#setup.pool.use(async (sql) => await sql.notify(this.#setup.channel, this.#echo))
    for (let tries = 0; tries < ECHO_TRIES; tries++) {
      await this.#connection.probe()
      if (this.#echoed) return
      await sleep(ECHO_PAUSE_MS)
    }
    throw new TenancyError('BAD_OPTION', 'postgresStore cannot hear its own notifications. ' +
      'Set listenUrl to a direct connection to the database of url, and pooler: "transaction" if url is such a pooler')
  }

  #pause (): void {
    this.#nextUse = new Promise((resolve) => { this.#wake = resolve })
    this.#connection.close(IDLE).catch(() => {})
  }

  async #keepListening (): Promise<void> {
    const { log, pool } = this.#setup
    for (;;) {
      const err = await this.#connection.waitUntilLost(async () => await this.#reachesPrimary())
      if (this.#stopped.signal.aborted) return
      if (err !== IDLE) log.warn({ err }, 'lost the connection that hears of changes to tenants')
      if (!await this.#reconnect()) return
      if (err !== IDLE) {
        // Whatever broke this connection, such as a failover, has most likely broken the pool's connections too.
        pool.renew()
        log.info('hearing of changes to tenants again')
      }
      this.#notifyWatchers((watcher) => watcher.reset())
    }
  }

  /** Whether a new connection would lead to a server that takes writes. */
  async #reachesPrimary (): Promise<boolean> {
    const trial = this.#createConnection()
    try {
      return await trial.probe()
    } catch {
      return false
    } finally {
      await trial.close()
    }
  }

  /** Retries until it is listening again. Resolves to `false` if the listener is stopped first. */
  async #reconnect (): Promise<boolean> {
    const { signal } = this.#stopped
    for (let attempts = 0; !signal.aborted; attempts++) {
      try {
        await this.#connection.close()
        await this.#nextUse
        await sleep(backoffMs(attempts), undefined, { signal })
        this.#connection = this.#createConnection()
        await this.#connection.listen()
        return true
      } catch (err) {
        this.#setup.log.debug({ err }, 'cannot listen for changes to tenants yet')
      }
    }
    return false
  }

  #createConnection (): ListenConnection {
    const { url, options, channel } = this.#setup
    return new ListenConnection(url, options, channel, (payload) => {
      this.#echoed ||= payload === this.#echo
      const message = decodeMessage(payload)
      if (message !== undefined) this.#notifyWatchers((watcher) => watcher.changed(message.id, message.notice))
    })
  }

  #notifyWatchers (notify: (watcher: StoreWatcher) => void): void {
    for (const watcher of this.#setup.watchers) {
      try {
        notify(watcher)
      } catch (err) {
        this.#setup.log.error({ err }, 'a watcher of the tenant store threw')
      }
    }
  }
}
