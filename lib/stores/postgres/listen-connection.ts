import { setTimeout as sleep } from 'node:timers/promises'
import type { Options, Sql } from 'postgres'
import { expectsReadOnly, isReadOnly, serverIsReadOnly } from '../../shared/postgres/read-only.js'
import { withDeadline } from '../../shared/time.js'
import { openListenClient } from './clients.js'

const PROBE_EVERY_MS = 2000
const PROBE_WITHIN_MS = 3000

/**
 * A single LISTEN connection with a heartbeat. It does not reconnect: `Listener` replaces it when it is lost.
 *
 * The driver's own `listen()` hides its connection, so that connection cannot be probed. If a firewall dropped it
 * silently, notifications would be missed for many minutes.
 */
export class ListenConnection {
  readonly #sql: Sql
  readonly #channel: string
  readonly #lost = new AbortController()

  constructor (url: string, options: Options | undefined, channel: string, onPayload: (payload: string) => void) {
    this.#channel = channel
    this.#sql = openListenClient(url, options, {
      onnotify: (_channel, payload) => onPayload(payload),
      onclose: (_id, error) => this.#lost.abort(error)
    })
  }

  async listen (): Promise<void> {
    await this.#sql`listen ${this.#sql.identifier(this.#channel)}`
  }

  /** Resolves to whether the server takes writes, or is not meant to. */
  async probe (): Promise<boolean> {
    const isServerReadOnly = await withDeadline(
      isReadOnly(this.#sql),
      PROBE_WITHIN_MS,
      () => new Error(`The server did not answer a probe in ${PROBE_WITHIN_MS} ms`)
    )
    return !isServerReadOnly || expectsReadOnly(this.#sql.options)
  }

  /**
   * Probes the connection until it closes or stops answering, and resolves to the error that ended it. A read-only
   * connection counts as lost once `hasNewPrimary` says so, because the changes are then made on another server.
   */
  async waitUntilLost (hasNewPrimary: () => Promise<boolean>): Promise<unknown> {
    const { signal } = this.#lost
    try {
      for (;;) {
        await sleep(PROBE_EVERY_MS, undefined, { signal })
        if (!await this.probe() && await hasNewPrimary()) return serverIsReadOnly()
      }
    } catch (error) {
      return signal.reason ?? error
    }
  }

  /** `waitUntilLost` resolves to the `reason`. */
  async close (reason?: unknown): Promise<void> {
    this.#lost.abort(reason)
    await this.#sql.end({ timeout: 0 })
  }
}
