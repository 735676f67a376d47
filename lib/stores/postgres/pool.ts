import type { Sql } from 'postgres'
import { isObject } from '../../shared/checks.js'

const END_WITHIN_SECONDS = 2
const TIMEOUT_CODES: readonly unknown[] = ['QUERY_TIMEOUT', 'QUEUE_TIMEOUT']

/**
 * Wraps the driver's pool, and replaces the whole pool after a timeout.
 *
 * Connections tend to stop answering together, as in a failover, and the driver would discover that one failed query at
 * a time. Even a connection that it closes as idle occupies a slot in the pool until the server answers.
 */
export class QueryPool {
  readonly #open: () => Sql
  #sql: Sql
  #closingOldPool: Promise<void> | undefined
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
      if (sql === this.#sql && isObject(error) && TIMEOUT_CODES.includes(error.code)) this.renew()
      throw error
    }
  }

  /**
   * Opens a new pool, and gives the queries on the old one a moment to finish. It does nothing while an earlier pool is
   * still closing, so there are never more than two.
   */
  renew (): void {
    if (this.#closed || this.#closingOldPool !== undefined) return
    const old = this.#sql
    try {
      this.#sql = this.#open()
    } catch {
      // Opening fails if a certificate file that the URL names has gone. Keep the old pool, which has already read it.
      return
    }
    this.#closingOldPool = old.end({ timeout: END_WITHIN_SECONDS }).finally(() => { this.#closingOldPool = undefined })
  }

  async close (): Promise<void> {
    this.#closed = true
    await Promise.all([this.#closingOldPool, this.#sql.end({ timeout: END_WITHIN_SECONDS })])
  }
}
