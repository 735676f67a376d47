import { setTimeout as sleep } from 'node:timers/promises'
import { TenancyError } from '../../../shared/errors.js'
import { literal } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import type { OpenTransaction } from '../../executor/transaction.js'
import { grantOwn, hasOwnGrants } from '../../security/grants.js'
import type { Job } from './task.js'
import type { LedgerEntry } from '../ledger/ledger.js'

const LOCK_WAIT_MS = 600_000
const POLL_MS = 100

/** Transactions as the owner that hold one ledger's lock, with the search path and the tenant of its job. */
export class LedgerLock {
  readonly #cluster: Cluster
  readonly #job: Job

  constructor (cluster: Cluster, job: Job) {
    this.#cluster = cluster
    this.#job = job
  }

  /**
   * Repeats an attempt for as long as it finds the lock taken, and so resolves to `undefined`. It polls because a
   * session that blocks on the lock holds a snapshot, and the holder's CREATE INDEX CONCURRENTLY would wait for that.
   */
  async wait<T> (attempt: () => Promise<T | undefined>): Promise<T> {
    for (
      let waited = 0;
      waited < LOCK_WAIT_MS && !(waited > 0 && this.#job.signal?.aborted === true);
      waited += POLL_MS
    ) {
      const result = await attempt()
      if (result !== undefined) return result
      await sleep(POLL_MS)
    }
    throw new TenancyError(
      'MIGRATION_FAILED',
      'Another runner still held the lock on these migrations when this one stopped waiting'
    )
  }

  /** The work gets the ledger's rows with these names, or all. Resolves to `undefined` if the lock is taken. */
  async attempt<T> (
    names: readonly string[] | undefined, work: (open: OpenTransaction, rows: readonly LedgerEntry[]) => Promise<T>
  ): Promise<T | undefined> {
    const { target, site, environment: { role }, isNew = false } = this.#job
    const { settings } = this.#cluster
    const needsGrants = names === undefined && site !== undefined && site.isolation !== 'row' && role !== null
    const opening = `
      select pg_try_advisory_xact_lock(${target.lockKey}) as "isLocked", ${needsGrants ? hasOwnGrants(site, role) : 'true'} as "isGranted",
        ${this.#settings(true, false)};
      ${target.entriesSql(names)}`
    return await target.server.transact(target, opening, async (sql, opened, connection) => {
      const [state] = opened.previous
      if (state?.isLocked !== true) return undefined
      const rows = opened.last as unknown as LedgerEntry[]
      if (needsGrants && state.isGranted !== true) await grantOwn(sql, settings, site, role, isNew && rows.length === 0)
      return await work({ sql, connection }, rows)
    })
  }

  /**
   * A statement that makes the settings that a migration starts with. The tables of the shared rows are migrated as no
   * tenant.
   */
  settingsSql (isLocal: boolean, isPerTenant: boolean): string {
    return `select ${this.#settings(isLocal, isPerTenant)}`
  }

  #settings (isLocal: boolean, isPerTenant: boolean): string {
    const { site } = this.#job
    // Central and shared migrations keep the owner's own path.
    const path =
      site === undefined ? "pg_catalog.current_setting('search_path')" : literal(this.#cluster.searchPathOf(site))
    const tenantId = site === undefined || (site.isolation === 'row' && !isPerTenant) ? '' : site.tenantId
    return [
      ['lock_timeout', `'${this.#cluster.settings.lockTimeout}'`],
      ['search_path', path],
      ['tenancy.tenant_id', literal(tenantId)]
    ]
      .map(([name, value]) => `pg_catalog.set_config('${name}', ${value}, ${isLocal})`)
      .join(', ')
  }
}
