// Makes a statement wait while its tenant is paused, and follow the tenant after a move. The refusals that it handles
// come before the app's SQL has begun to run, so that SQL is safe to send again.
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { PostgresError } from 'postgres'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import { isSameLocation, type Location } from '../location.js'
import { Fence } from '../placement/fence.js'
import { belongsTo, type PlacementRecord } from '../placement/placements.js'
import { FENCE_CLOSED, TENANT_PAUSED } from '../sql/fences.js'
import { OWN_ROLE_PREFIX } from '../sql/own-access.js'
import type { Binding } from './bindings.js'
import { buildEnterQuery } from './queries.js'

/** Longer than a move that has stopped responding can keep a tenant paused. */
const MIN_WAIT_MS = 15_000
const POLLS_MS = [5, 10, 10, 20, 20, 20, 40, 40, 40, 80, 80, 160, 160]

/** Gives a statement's binding the tenant's new placement. */
type Rebind = (binding: Binding, handle: TenantHandle, placement: PlacementRecord) => Promise<Binding>

/** Whether `enter` has refused the tenant because of a move or a restore. `index` is its position in the batch. */
export function isFenceError (error: unknown, index: number | undefined): error is PostgresError {
  if (!(error instanceof PostgresError) || error.index !== index) return false
  return error.code === TENANT_PAUSED || error.code === FENCE_CLOSED
}

function stillPaused (cause: unknown): TenancyError {
  const message = "This tenant's database is being moved or restored. Try again shortly"
  return new TenancyError('DATABASE_BUSY', message, { cause, retryAfter: 1 })
}

export class Relocation {
  readonly #cluster: Cluster
  readonly #rebind: Rebind
  /** The statements that were refused at one location share one wait, which holds no connection between its polls. */
  readonly #waits = new WeakMap<Location, Promise<PlacementRecord | undefined>>()

  constructor (cluster: Cluster, rebind: Rebind) {
    this.#cluster = cluster
    this.#rebind = rebind
  }

  /**
   * Resolves to the binding with which to try again, or to `undefined` if no move or restore caused the failure.
   * `enterIndex` is the position of `enter` in the batch. The caller must have released its connection.
   */
  async follow (binding: Binding, failure: unknown, enterIndex: number): Promise<Binding | undefined> {
    const { handle, location, waitingSince = performance.now() } = binding
    if (handle === null || location === null) return undefined
    let placement: PlacementRecord | undefined
    if (isFenceError(failure, enterIndex)) {
      const limit = Math.max(MIN_WAIT_MS, this.#cluster.settings.acquireTimeout)
      if (performance.now() - waitingSince > limit) throw stillPaused(failure)
      placement = await this.#joinWait(binding, handle, location, failure)
    } else if (hasCode(failure, 'NOT_PROVISIONED') && location.database !== null) {
      // When the database that a tenant has left is dropped, its fence goes with it.
      placement = await this.#cluster.placements.get(handle.tenant.id).catch(() => undefined)
      if (!isElsewhere(placement, handle, location)) return undefined
    } else {
      return await this.#followRole(binding, handle, failure)
    }
    const next = isElsewhere(placement, handle, location) ? await this.#rebind(binding, handle, placement) : binding
    return { ...next, waitingSince }
  }

  /** A tenant that has left its schema and come back has a new role, and its earlier one has been dropped. */
  async #followRole (binding: Binding, handle: TenantHandle, failure: unknown): Promise<Binding | undefined> {
    const [role] = binding.enterParams
    if (!hasCode(failure, 'NOT_PROVISIONED') || role?.startsWith(OWN_ROLE_PREFIX) !== true) return undefined
    const placement = await this.#cluster.placements.get(handle.tenant.id).catch(() => undefined)
    if (placement?.state !== 'ready' || !belongsTo(placement, handle)) return undefined
    const next = await this.#rebind(binding, handle, placement)
    return next.enterParams[0] === role ? undefined : next
  }

  async #joinWait (
    binding: Binding,
    handle: TenantHandle,
    location: Location,
    refusal: PostgresError
  ): Promise<PlacementRecord | undefined> {
    const wait = this.#waits.get(location) ??
      this.#wait(binding, handle, location, refusal).finally(() => this.#waits.delete(location))
    this.#waits.set(location, wait)
    return await wait
  }

  /** Resolves when it is worth trying again, and to the tenant's placement if the fence was closed. */
  async #wait (
    binding: Binding,
    handle: TenantHandle,
    location: Location,
    first: PostgresError
  ): Promise<PlacementRecord | undefined> {
    let refusal: PostgresError | undefined = first
    for (const ms of POLLS_MS) {
      if (refusal?.code !== TENANT_PAUSED) break
      await sleep(ms)
      refusal = await probe(binding)
    }
    if (refusal?.code !== FENCE_CLOSED) return undefined
    const placement = await new Fence(this.#cluster, handle.tenant.id, location).findPlacement(refusal.detail ?? '0')
    if (placement !== undefined && placement.state !== 'purged' && belongsTo(placement, handle)) return placement
    throw new TenancyError('NOT_FOUND', 'This tenant no longer exists')
  }
}

function isElsewhere (
  placement: PlacementRecord | undefined,
  handle: TenantHandle,
  location: Location
): placement is PlacementRecord {
  return placement?.state === 'ready' && belongsTo(placement, handle) && !isSameLocation(placement, location)
}

/** Enters the tenant and does nothing else. Any other failure is left for the statement itself to find. */
async function probe (binding: Binding): Promise<PostgresError | undefined> {
  const enter = binding.server.withClient(
    binding,
    async (sql) => await sql.batch([buildEnterQuery(sql, binding)]),
    binding.requester
  )
  return await enter.then(() => undefined, (error: unknown) => isFenceError(error, 0) ? error : undefined)
}
