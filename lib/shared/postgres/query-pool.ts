import type { Options, Sql } from 'postgres'
import { isObject } from '../checks.js'
import { toPoolerError } from './client-options.js'
import {
  expectsReadOnly,
  isReadOnly,
  isRefusedWrite,
  READ_ONLY_LIFETIME_MS,
  reportsReadOnly,
  serverIsReadOnly
} from './read-only.js'

type OpenClient = (handlers: Pick<Options, 'onparameter'>) => Sql

const END_WITHIN_SECONDS = 2
const TIMEOUT_CODES: readonly unknown[] = ['QUERY_TIMEOUT', 'QUEUE_TIMEOUT']

/**
 * Wraps the driver's pool, and replaces the whole pool after a timeout, or when a connection is read-only.
 *
 * Connections tend to go bad together, as in a failover, and the driver would discover that one failed query at a time.
 * Even a connection that it closes as idle occupies a slot in the pool until the server answers.
 */
export class QueryPool {
  /** Called before each use. */
  onUse: (() => void) | undefined
  readonly #subject: string
  readonly #open: OpenClient
  #sql: Sql
  #closingOldPool: Promise<void> | undefined
  #renewal: NodeJS.Timeout | undefined
  #closed = false

  /** `subject` names the owner of the `url` option in errors. */
  constructor (subject: string, open: OpenClient) {
    this.#subject = subject
    this.#open = open
    this.#sql = this.#openClient()
  }

  async use<T> (work: (sql: Sql) => Promise<T>): Promise<T> {
    const sql = this.#sql
    this.onUse?.()
    try {
      return await work(sql)
    } catch (error) {
      const isTimeout = isObject(error) && TIMEOUT_CODES.includes(error.code)
      if (sql === this.#sql && (isTimeout || (isRefusedWrite(error) && !expectsReadOnly(sql.options)))) this.renew()
      throw toPoolerError(error, this.#subject) ?? error
    }
  }

  async assertWritable (): Promise<void> {
    if (!await this.use(async (sql) => !expectsReadOnly(sql.options) && await isReadOnly(sql))) return
    this.renew()
    throw serverIsReadOnly()
  }

  /**
   * Opens a new pool, and gives the queries on the old one a moment to finish. It does nothing while an earlier pool is
   * still closing, so there are never more than two.
   */
  renew (): void {
    if (this.#closed || this.#closingOldPool !== undefined) return
    const old = this.#sql
    try {
      this.#sql = this.#openClient()
    } catch {
      // Opening fails if a certificate file that the URL names has gone. Keep the old pool, which has already read it.
      return
    }
    this.#cancelRenewal()
    this.#closingOldPool = old.end({ timeout: END_WITHIN_SECONDS }).finally(() => { this.#closingOldPool = undefined })
  }

  async close (): Promise<void> {
    this.#closed = true
    this.#cancelRenewal()
    await Promise.all([this.#closingOldPool, this.#sql.end({ timeout: END_WITHIN_SECONDS })])
  }

  #openClient (): Sql {
    const sql = this.#open({
      onparameter: (name, value) => {
        if (this.#closed || sql !== this.#sql || !reportsReadOnly(name, value) || expectsReadOnly(sql.options)) return
        // It repeats until a renewal has taken place.
        this.#renewal ??= setInterval(() => this.renew(), READ_ONLY_LIFETIME_MS).unref()
      }
    })
    return sql
  }

  #cancelRenewal (): void {
    clearInterval(this.#renewal)
    this.#renewal = undefined
  }
}
