import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import type { Options } from 'postgres'
import type { StoreWatcher } from '../../core/registry/store.js'
import { TenancyError } from '../../shared/errors.js'
import { backoffMs } from '../../shared/postgres/client-options.js'
import { decodeMessage } from '../messages.js'
import { Line } from './listen-connection.js'
import type { Pool } from './pool.js'

const ECHO_TRIES = 20
const ECHO_PAUSE_MS = 50

export interface ListenerSetup {
  readonly url: string
  readonly options: Options | undefined
  readonly channel: string
  readonly pool: Pool
  readonly log: FastifyBaseLogger
  /** The owner's own set, as it stands at each message. */
  readonly watchers: ReadonlySet<StoreWatcher>
}

/** Keeps one line open, and tells the watchers what it hears and when it may have missed something. */
export class Listener {
  readonly #setup: ListenerSetup
  readonly #stopped = new AbortController()
  readonly #echo = JSON.stringify({ echo: randomUUID() })
  #echoed = false
  #line: Line
  #running: Promise<void> | undefined

  constructor (setup: ListenerSetup) {
    this.#setup = setup
    this.#line = this.#newLine()
  }

  async start (): Promise<void> {
    await this.#line.listen()
    await this.#hearSelf()
    this.#running = this.#keepListening()
  }

  async stop (): Promise<void> {
    this.#stopped.abort()
    await this.#line.close()
    await this.#running
  }

  /** A pooler, or another database, accepts LISTEN and then stays silent. */
  async #hearSelf (): Promise<void> {
    await this.#setup.pool.use(async (sql) => await sql.notify(this.#setup.channel, this.#echo))
    for (let tries = 0; tries < ECHO_TRIES; tries++) {
      await this.#line.probe()
      if (this.#echoed) return
      await sleep(ECHO_PAUSE_MS)
    }
    throw new TenancyError('BAD_OPTION', 'postgresStore cannot hear its own notifications. ' +
      'Set listenUrl to a direct connection to the database of url, and pooler: "transaction" if url is such a pooler')
  }

  async #keepListening (): Promise<void> {
    const { log, pool } = this.#setup
    for (;;) {
      const err = await this.#line.untilLost()
      if (this.#stopped.signal.aborted) return
      log.warn({ err }, 'lost the connection that hears of changes to tenants')
      if (!await this.#reconnect()) return
      // Whatever silenced this connection has most likely silenced the others too.
      pool.renew()
      log.info('hearing of changes to tenants again')
      this.#tell((watcher) => watcher.reset())
    }
  }

  /** Resolves to `false` if it is stopped first. */
  async #reconnect (): Promise<boolean> {
    const { signal } = this.#stopped
    for (let attempts = 0; !signal.aborted; attempts++) {
      try {
        await this.#line.close()
        await sleep(backoffMs(attempts), undefined, { signal })
        this.#line = this.#newLine()
        await this.#line.listen()
        return true
      } catch (err) {
        this.#setup.log.debug({ err }, 'cannot listen for changes to tenants yet')
      }
    }
    return false
  }

  #newLine (): Line {
    const { url, options, channel } = this.#setup
    return new Line(url, options, channel, (payload) => {
      this.#echoed ||= payload === this.#echo
      const message = decodeMessage(payload)
      if (message !== undefined) this.#tell((watcher) => watcher.changed(message.id, message.notice))
    })
  }

  #tell (news: (watcher: StoreWatcher) => void): void {
    for (const watcher of this.#setup.watchers) {
      try {
        news(watcher)
      } catch (err) {
        this.#setup.log.error({ err }, 'a watcher of the tenant store threw')
      }
    }
  }
}
