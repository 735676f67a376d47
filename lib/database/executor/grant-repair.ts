// Gives tenants a shared table back after a process of an older release has revoked it. Version 0.1.0 does that
// whenever it boots or creates a tenant, and any version does it when it runs the migrations. Also copies to
// a schema tenant's own role what has been granted by hand to the role that schema tenants share.
import { setTimeout as sleep } from 'node:timers/promises'
import { PostgresError } from 'postgres'
import type { Cluster } from '../cluster.js'
import { toCommonGrantsKey } from '../isolation/strategies.js'
import { syncCommonGrants } from '../isolation/sync-grants.js'
import type { Location } from '../location.js'

/** The function in Postgres that refuses a table before a statement begins to run. */
const ACCESS_CHECK = 'aclcheck_error'
/** Statements that are rightly refused, such as writes to a read-only table, cause one repair in this time. */
const PAUSE_MS = 250

export class GrantRepair {
  readonly #cluster: Cluster
  /** For each set of grants: the repair that has not begun yet, which statements can still join. */
  readonly #queued = new Map<string, Promise<boolean>>()
  /** For each set of grants: when the next repair may begin. */
  readonly #pauses = new Map<string, Promise<unknown>>()

  constructor (cluster: Cluster) {
    this.#cluster = cluster
  }

  /**
   * Returns `undefined` unless the error is a refusal that a repair may cure. Otherwise it repairs the grants, and
   * resolves to whether the statement may be sent again. It never rejects. Release the connection before awaiting it.
   */
  start (error: unknown, location: Location | null): Promise<boolean> | undefined {
    if (location === null || !(error instanceof PostgresError) || error.routine !== ACCESS_CHECK) return undefined
    const isShared = this.#cluster.settings.sharedTables.some(({ name }) => error.message.includes(name))
    if (!isShared && !this.#cluster.ownRoles.appliesTo(location)) return undefined
    const key = isShared ? toCommonGrantsKey(location) : JSON.stringify(['own role', location.server, location.schema])
    const repair = this.#queued.get(key) ??
      this.#repair(key, async () => await (isShared ? this.#syncSharedTables(location) : this.#syncOwnRole(location)))
    this.#queued.set(key, repair)
    // An error with a context comes from a function, which the statement has already begun to run.
    return repair.then((isRepaired) => isRepaired && error.where === undefined)
  }

  async #syncSharedTables (location: Location): Promise<boolean> {
    const isActive = await this.#cluster.sharedTableLists.reactivate()
    if (isActive) await syncCommonGrants(this.#cluster, location)
    return isActive
  }

  async #syncOwnRole (location: Location): Promise<boolean> {
    await this.#cluster.ownRoles.repair(location)
    return true
  }

  async #repair (key: string, sync: () => Promise<boolean>): Promise<boolean> {
    await this.#pauses.get(key)
    this.#queued.delete(key)
    const repair = sync().catch(() => false)
    const pause: Promise<unknown> = repair
      .then(async () => await sleep(PAUSE_MS))
      .then(() => this.#pauses.get(key) === pause && this.#pauses.delete(key))
    this.#pauses.set(key, pause)
    return await repair
  }
}
