import { setTimeout as sleep } from 'node:timers/promises'
import type { Options, Sql } from 'postgres'
import { withDeadline } from '../../shared/time.js'
import { openListenClient } from './clients.js'

const PROBE_EVERY_MS = 2000
const PROBE_WITHIN_MS = 3000

/**
 * One listening connection, from its start to its loss. The driver's own `listen` keeps its connection
 * out of reach, so it cannot be probed, and one that a firewall dropped would stay deaf for many minutes.
 */
export class Line {
  readonly #sql: Sql
  readonly #channel: string
  readonly #lost = new AbortController()

  constructor (url: string, options: Options | undefined, channel: string, hear: (payload: string) => void) {
    this.#channel = channel
    this.#sql = openListenClient(url, options, {
      onnotify: (_channel, payload) => hear(payload),
      onclose: (_id, error) => this.#lost.abort(error)
    })
  }

  async listen (): Promise<void> {
    await this.#sql`listen ${this.#sql.identifier(this.#channel)}`
  }

  async probe (): Promise<void> {
    await withDeadline(
      this.#sql`select 1`,
      PROBE_WITHIN_MS,
      () => new Error(`The server did not answer a probe in ${PROBE_WITHIN_MS} ms`)
    )
  }

  /** Resolves to the reason. */
  async untilLost (): Promise<unknown> {
    const { signal } = this.#lost
    try {
      for (;;) {
        await sleep(PROBE_EVERY_MS, undefined, { signal })
        await this.probe()
      }
    } catch (error) {
      return signal.reason ?? error
    }
  }

  async close (): Promise<void> {
    this.#lost.abort()
    await this.#sql.end({ timeout: 0 })
  }
}
