// Pauses one tenant at one location: its running transactions finish, and Postgres refuses it new ones. The processes
// that are refused wait and try again. sql/fences.ts has the other side of this.
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { identifier } from '../../shared/postgres/quote.js'
import type { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import { buildTenantLockKeys, toTenantLockClass } from '../sql/fences.js'
import { busy } from './errors.js'
import type { Session, TenantLocation } from './session.js'

interface Running {
  readonly pid: number
  readonly id: string
}

const MAX_WAIT_MS = 60_000
const POLL_MS = 20
/** How long each attempt lets the tenant's new statements wait for its running transactions. */
const ATTEMPTS_MS = [250, 250, 500, 500, 1000, 1000, 2000, 4000]

export class Pause {
  readonly #cluster: Cluster
  readonly #location: TenantLocation
  readonly #signal: AbortSignal
  readonly #keys: string
  #attempts = 0
  #hasSavepoint = false
  #beganAt = 0

  constructor (cluster: Cluster, location: TenantLocation, signal: AbortSignal) {
    this.#cluster = cluster
    this.#location = location
    this.#signal = signal
    this.#keys = buildTenantLockKeys(cluster.settings.systemSchema, location.tenantId)
  }

  /** The time since the latest attempt began. */
  get elapsedMs (): number {
    return Math.round(performance.now() - this.#beganAt)
  }

  /**
   * Waits for the running transactions that hold no tenant's lock. Call it once `enter` has its checks, and the fence
   * exists. Such a transaction may have entered the tenant without the lock, or may not see the fence when it enters.
   */
  async waitForOlderTransactions (): Promise<void> {
    const schema = this.#cluster.settings.systemSchema
    await this.#waitFor(async () => await this.#cluster.getServer(this.#location.server).withClient(
      this.#location,
      async (sql) => await sql<Running[]>`
        with locks as materialized (select * from pg_locks)
        select pid, virtualxid as id from locks own join pg_stat_activity using (pid)
        where locktype = 'virtualxid' and virtualxid = virtualtransaction and pid <> pg_backend_pid()
          and datname = current_database() and application_name <> 'pg_dump'
          and has_schema_privilege(usesysid, ${schema}::text, 'USAGE')
          and not exists (
            select from locks where pid = own.pid and locktype = 'advisory' and objsubid = 2
              and classid = ${toTenantLockClass(identifier(schema))}::oid)`
    ))
  }

  /** Waits, without holding up anyone, for the tenant's transactions that are running now. */
  async waitForRunningTransactions (session: Session): Promise<void> {
    await this.#waitFor(async () => await session.query<Running>(`
      select pid, virtualtransaction as id from pg_locks, (values (${this.#keys})) as lock (class, key)
      where locktype = 'advisory' and objsubid = 2 and classid = class::oid and objid = key::oid and granted
        and pid <> pg_backend_pid() and database = (select oid from pg_database where datname = current_database())`))
  }

  /**
   * Resolves to whether the tenant is paused. It then stays so until `end`, or until the session's transaction ends.
   * Throws once too many attempts have been made.
   */
  async tryBegin (session: Session): Promise<boolean> {
    const ms = ATTEMPTS_MS[this.#attempts++]
    if (ms === undefined) {
      throw busy('The tenant could not be paused, because its transactions are long or large. Try when it is quieter')
    }
    this.#hasSavepoint = true
    this.#beganAt = performance.now()
    // The block catches the timeout, which would otherwise end the transaction and its other locks.
    await session.query(`savepoint pausing; set local lock_timeout = ${ms};
      select set_config('tenancy.pause_key', key::text, true) from (values (${this.#keys})) as lock (class, key);
      do $$ begin
        perform pg_advisory_xact_lock(
          ${toTenantLockClass(identifier(this.#cluster.settings.systemSchema))},
          current_setting('tenancy.pause_key')::integer);
      exception when lock_not_available or deadlock_detected then null;
      end $$; ${this.#cluster.lockTimeoutSql}`)
    const [row] = await session.query(`select pg_try_advisory_xact_lock(${this.#keys}) as "isLocked"`)
    if (row?.isLocked !== true) await this.end(session)
    return row?.isLocked === true
  }

  /** Does nothing if the tenant is not paused. */
  async end (session: Session): Promise<void> {
    if (!this.#hasSavepoint) return
    this.#hasSavepoint = false
    await session.query('rollback to pausing; release pausing')
  }

  async #waitFor (list: () => Promise<readonly Running[]>): Promise<void> {
    const deadline = performance.now() + MAX_WAIT_MS
    for (let left = await list(); left[0] !== undefined;) {
      if (performance.now() > deadline) throw transactionTooLong(left[0], this.#location)
      await sleep(POLL_MS, undefined, { signal: this.#signal })
      const running = new Set((await list()).map(({ id }) => id))
      left = left.filter(({ id }) => running.has(id))
    }
  }
}

function transactionTooLong ({ pid }: Running, { server }: TenantLocation): TenancyError {
  return busy(
    `The tenant cannot be paused while the Postgres process ${pid} on the server ${server} is in a transaction. ` +
      'Try again when that has ended'
  )
}
