import { setTimeout as sleep } from 'node:timers/promises'
import { TenancyError } from '../../../shared/errors.js'
import { literal } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import { isSameLocation } from '../../location.js'
import { Fence } from '../../placement/fence.js'
import type { OpenTransaction } from '../../pool/server.js'
import { Ledger, type LedgerEntry } from '../ledger/ledger.js'
import type { MigrationTask } from './task.js'

const MAX_WAIT_MS = 600_000
const POLL_MS = 100

interface SettingsOptions {
  /** `false` makes the settings last for the session, and not only for the transaction. */
  readonly isLocal?: boolean
  readonly isPerTenant?: boolean
}

export function tenantHasMoved (): TenancyError {
  return new TenancyError('MIGRATION_FAILED', 'The tenant was moved in the meantime. Run the command again')
}

/** Runs transactions that hold one ledger's lock. They run as the owner role, with the task's search path. */
export class LedgerLock {
  readonly #cluster: Cluster
  readonly #task: MigrationTask

  constructor (cluster: Cluster, task: MigrationTask) {
    this.#cluster = cluster
    this.#task = task
  }

  /**
   * Repeats the attempt for as long as it resolves to `undefined`, which means that another runner has the lock. This
   * polls because a session that blocks on a lock holds a snapshot, and the other runner's CREATE INDEX CONCURRENTLY
   * would wait for that snapshot.
   */
  async retry<T> (attempt: () => Promise<T | undefined>): Promise<T> {
    for (let waited = 0; waited < MAX_WAIT_MS; waited += POLL_MS) {
      const result = await attempt()
      if (result !== undefined) return result
      await sleep(POLL_MS)
      if (this.#task.signal?.aborted === true) break
    }
    const message = 'Another runner still held the lock on these migrations when this one stopped waiting'
    throw new TenancyError('MIGRATION_FAILED', message)
  }

  /**
   * Runs the work under the lock, and passes it the ledger's entries with these names, or all entries. Resolves to
   * `undefined` if the lock is taken. A call that reads all entries also gives the tenant role its tables if needed.
   */
  async tryTransaction<T> (
    names: readonly string[] | undefined,
    work: (open: OpenTransaction, entries: readonly LedgerEntry[]) => Promise<T>
  ): Promise<T | undefined> {
    const { ledger, placement, environment: { role, grantedSchemas }, isNew = false } = this.#task
    const ownTables = placement && getStrategy(placement).ownTables
    const mayGrant = names === undefined && placement !== undefined && ownTables !== undefined && role !== null &&
      !grantedSchemas.has(placement.schema)
    const fence = this.#findFence()
    const prelude = `
      select pg_try_advisory_xact_lock(${ledger.lockKey}) as "isLocked",
        ${fence === undefined ? 'false' : `to_regclass(${literal(fence.sequence)}) is not null`} as "hasFence",
        ${mayGrant ? ownTables.buildIsGrantedSql(placement, role) : 'true'} as "isGranted",
        ${this.#buildSetConfigs({})};
      ${ledger.buildSelectSql(names)}`
    let closedBy: string | undefined
    const result = await ledger.server.withTransaction(ledger, prelude, async (sql, results, connection) => {
      const [state] = results.at(-2) ?? []
      if (state?.isLocked !== true) return undefined
      closedBy = state.hasFence === true ? await fence?.readClosingMove(sql) : undefined
      if (closedBy !== undefined) return undefined
      const entries = results.at(-1) as unknown as LedgerEntry[]
      if (mayGrant && state.isGranted !== true) {
        await ownTables.grant(sql, this.#cluster.settings, placement, role, isNew && entries.length === 0)
      }
      if (mayGrant) await grantedSchemas.recordCheck(sql, role)
      return await work({ sql, connection }, entries)
    })
    if (closedBy === undefined || isSameLocation(await fence?.findPlacement(closedBy), placement)) return result
    throw tenantHasMoved()
  }

  /** The fence that says whether the ledger's tenant has left. The ledger of the row-mode tables is no one tenant's. */
  #findFence (): Fence | undefined {
    const { ledger, placement } = this.#task
    if (placement?.state !== 'ready') return undefined
    const isForAll = getStrategy(placement).sharesTables &&
      ledger.lockKey === Ledger.forLocation(this.#cluster, placement).lockKey
    return isForAll ? undefined : new Fence(this.#cluster, placement.tenantId, placement)
  }

  /** A statement that applies the settings with which a migration starts. */
  buildSettingsSql (options: SettingsOptions = {}): string {
    return `select ${this.#buildSetConfigs(options)}`
  }

  /** A plain SET outlasts its transaction. Behind a pooler it would reach whoever gets the connection next. */
  buildSettingsReset (): string[] {
    const reset = ['set constraints all immediate', 'reset all', 'set client_encoding = utf8', 'set local jit = off']
    return [...reset, this.buildSettingsSql()]
  }

  #buildSetConfigs ({ isLocal = true, isPerTenant = false }: SettingsOptions): string {
    const { placement } = this.#task
    // Central and shared migrations keep the owner role's own search path.
    const path = placement === undefined
      ? "pg_catalog.current_setting('search_path')"
      : literal(this.#cluster.buildSearchPath(placement))
    // A change to the row-mode tables is for all their tenants, so it runs as none of them.
    const hasTenant = placement !== undefined && (isPerTenant || !getStrategy(placement).sharesTables)
    return [
      ['lock_timeout', `'${this.#cluster.settings.lockTimeout}'`],
      ['search_path', path],
      ['tenancy.tenant_id', literal(hasTenant ? placement.tenantId : '')]
    ].map(([name, value]) => `pg_catalog.set_config('${name}', ${value}, ${isLocal})`).join(', ')
  }
}
