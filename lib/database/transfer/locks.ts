import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { TenancyError } from '../../shared/errors.js'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import type { Location } from '../location.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import { DEFAULT_SERVER } from '../settings.js'
import { busy, failed } from './errors.js'
import { Session, type TenantLocation } from './session.js'

/** Postgres ends the session of a process that has sent nothing for this long, and so frees its locks. */
const DEAD_AFTER_MS = 10_000
const HEARTBEAT_MS = 1000
const POLL_MS = 100
const TENANT_WAIT_MS = 15_000
const MIGRATION_WAIT_MS = 60_000

type Database = Pick<Location, 'server' | 'database'>

const CENTRAL: Location = { isolation: 'row', server: DEFAULT_SERVER, database: null, schema: 'public' }

/**
 * The advisory locks of one transfer. They are held by one idle transaction in each database, which also works behind
 * a pooler, and they end with the process.
 */
export class Locks {
  /** Aborts when the caller's signal does, and when a lock is lost. */
  readonly signal: AbortSignal
  readonly #cluster: Cluster
  readonly #tenantId: string
  readonly #lost = new AbortController()
  readonly #sessions = new Map<string, Session>()
  readonly #heartbeat = setInterval(() => { this.assertHeld().catch(() => {}) }, HEARTBEAT_MS).unref()

  private constructor (cluster: Cluster, tenantId: string, signal: AbortSignal | undefined) {
    this.#cluster = cluster
    this.#tenantId = tenantId
    this.signal = AbortSignal.any([this.#lost.signal, ...signal === undefined ? [] : [signal]])
  }

  /** The locks that the work takes are held until it ends, even after an abort, so that it can undo what it did. */
  static async use<T> (
    cluster: Cluster,
    tenantId: string,
    signal: AbortSignal | undefined,
    work: (locks: Locks) => Promise<T>
  ): Promise<T> {
    const locks = new Locks(cluster, tenantId, signal)
    try {
      return await work(locks)
    } catch (error) {
      // Node's own functions reject with an error that only wraps the reason.
      throw locks.signal.aborted && Object(error).name === 'AbortError' ? locks.signal.reason : error
    } finally {
      clearInterval(locks.#heartbeat)
      await Promise.all([...locks.#sessions.values()].map(async (session) => await session.close()))
    }
  }

  /** Takes the right to create and destroy the tenant's copies. */
  async lockTenant (): Promise<void> {
    if (await this.#poll(TENANT_WAIT_MS, async () => await this.tryLockTenant())) return
    const message = `The tenant ${quote(this.#tenantId)} is being moved or restored by another call. Try again later`
    throw new TenancyError('CONFLICT', message)
  }

  async tryLockTenant (): Promise<boolean> {
    const key = toLockKey(`transfer ${this.#cluster.settings.systemSchema} ${this.#tenantId}`)
    return await this.tryLock(CENTRAL, `pg_try_advisory_xact_lock(${key})`)
  }

  /** Waits for a running migration of the tenant's tables, and makes later ones wait. Other transfers need not wait. */
  async lockMigrations (location: TenantLocation): Promise<void> {
    const perTenant = getStrategy(location).sharesTables ? [Ledger.forRowTenant(this.#cluster, location)] : []
    for (const { lockKey } of [Ledger.forLocation(this.#cluster, location), ...perTenant]) {
      const call = `pg_try_advisory_xact_lock_shared(${lockKey})`
      if (await this.#poll(MIGRATION_WAIT_MS, async () => await this.tryLock(location, call))) continue
      throw busy("A migration of the tenant's tables is running. Try again when it has finished")
    }
  }

  /** `call` is a call of one of the functions `pg_try_advisory_xact_lock…`. */
  async tryLock (location: Location, call: string): Promise<boolean> {
    const [row] = await (await this.getSession(location)).query(`select ${call} as "isLocked"`)
    return row?.isLocked === true
  }

  /** The session that holds the locks in a database. No statement may fail in it, since that would release them. */
  async getSession (location: Location): Promise<Session> {
    const known = this.#sessions.get(toDatabaseKey(location))
    if (known !== undefined) return known
    const session = await Session.open(this.#cluster, { ...location, tenantId: this.#tenantId })
    try {
      await session.begin('read committed')
      await session.query(`set local idle_in_transaction_session_timeout = ${DEAD_AFTER_MS}`)
    } catch (error) {
      await session.close()
      throw error
    }
    this.#sessions.set(toDatabaseKey(location), session)
    return session
  }

  /** Asks each database, so the locks have been held without a gap from when they were taken until this call. */
  async assertHeld (): Promise<void> {
    await Promise.all([...this.#sessions.values()].map(async (session) =>
      await session.connection.watch(session.query('select'), DEAD_AFTER_MS)
    )).catch((cause: unknown) => {
      this.#lost.abort(failed('The connection that held the locks of the transfer was lost. Run it again', cause))
    })
    this.#lost.signal.throwIfAborted()
  }

  /** Asks only the central database, so that a transfer can clean up although its other locks are lost. */
  async assertTenantLocked (): Promise<void> {
    const { connection, sql } = await this.getSession(CENTRAL)
    await connection.watch(sql.unsafe('select'), DEAD_AFTER_MS)
  }

  async #poll (limitMs: number, attempt: () => Promise<boolean>): Promise<boolean> {
    const deadline = performance.now() + limitMs
    while (!await attempt()) {
      if (performance.now() > deadline) return false
      await sleep(POLL_MS, undefined, { signal: this.signal })
    }
    return true
  }
}

const toDatabaseKey = ({ server, database }: Database): string => JSON.stringify([server, database])
