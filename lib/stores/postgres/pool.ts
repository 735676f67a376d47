import type { Sql } from 'postgres'
import { isObject } from '../../shared/checks.js'

const END_WITHIN_SECONDS = 2
const SILENCE: readonly unknown[] = ['QUERY_TIMEOUT', 'QUEUE_TIMEOUT']

/**
 * The driver's pool, replaced whole after a timeout. Connections go silent together, as in a failover, and the driver
 * finds that out one failed query at a time. One that it closes as idle keeps its place until the peer answers.
 */
export class Pool {
  readonly #open: () => Sql
  #sql: Sql
  #retiring: Promise<void> | undefined
  #closed = false

  constructor (open: () => Sql) {
    this.#open = open
    this.#sql = open()
  }

  async use<T> (work: (sql: Sql) => Promise<T>): Promise<T> {
    const sql = this.#sql
    try {
      return await work(sql)
    } catch (error) {
      if (sql === this.#sql && isObject(error) && SILENCE.includes(error.code)) this.renew()
      throw error
    }
  }

  /** Work under way has a moment to finish. At most one old pool lives beside the new one. */
  renew (): void {
    if (this.#closed || this.#retiring !== undefined) return
    const old = this.#sql
    try {
      this.#sql = this.#open()
    } catch {
      // A certificate file that the URL names has gone, and the old pool still has its contents.
      return
    }
    this.#retiring = old.end({ timeout: END_WITHIN_SECONDS }).finally(() => { this.#retiring = undefined })
  }

  async close (): Promise<void> {
    this.#closed = true
    await Promise.all([this.#retiring, this.#sql.end({ timeout: END_WITHIN_SECONDS })])
  }
}
