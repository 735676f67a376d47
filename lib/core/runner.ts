import type { Awaitable } from '../shared/awaitable.js'
import { input, isObject } from '../shared/checks.js'
import { forEachLimited } from '../shared/concurrency.js'
import { TenancyError } from '../shared/errors.js'
import type { Tenant, TenantId, TenantStatus } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import type { Hooks } from './hooks.js'
import type { Families } from './registry/families/families.js'
import { traceLineage } from './registry/families/trace-lineage.js'
import { parseId, parseTenantId } from './registry/fields.js'
import { iterateTenants, parseStatuses } from './registry/listing.js'
import type { CachedTenant, Lookups } from './registry/lookups.js'
import { assertStatusAllows } from './registry/maintenance.js'
import type { StoreGateway } from './registry/store-gateway.js'
import { noSuchTenant } from './registry/writer.js'
import type { RunKind, Scopes } from './scope/scopes.js'
import { getState } from './scope/state.js'
import type { Scope } from './scope/types.js'

type Work<T> = (scope: Scope) => Awaitable<T>

export interface EachOptions {
  /** Tenants or ids. By default, every tenant with the given status. */
  tenants?: Iterable<Tenant | TenantId> | AsyncIterable<Tenant | TenantId>
  /** `active` by default. `maintenance` and `suspended` may be added. */
  status?: TenantStatus | readonly TenantStatus[]
  /** 4 by default. */
  concurrency?: number
}

export interface EachResult<T> {
  readonly tenantId: string
  readonly value: T
}

/** What `each()` throws if it failed for any tenant, after it has run for all of them. */
export class EachError<T = unknown> extends TenancyError {
  readonly failures: ReadonlyArray<{ readonly tenantId: string, readonly error: unknown }>
  readonly #results: ReadonlyArray<EachResult<T>>

  constructor (failures: EachError['failures'], results: ReadonlyArray<EachResult<T>>) {
    const ids = failures.slice(0, 5).map(({ tenantId }) => quote(tenantId)).join(', ')
    super(
      'EACH_FAILED',
      `each() failed for ${failures.length} of ${failures.length + results.length} tenants, among them ${ids}`,
      { cause: failures[0]?.error }
    )
    this.failures = failures
    this.#results = results
  }

  /** The results of the tenants that succeeded. Loggers do not see them. */
  get results (): ReadonlyArray<EachResult<T>> {
    return this.#results
  }
}

/** Plain JSON that names a tenant, or none, and the contexts. Treat it as opaque. */
export interface SerializedScope {
  readonly v: number
  readonly tenantId: string | null
  readonly incarnation?: string
  readonly contexts?: Readonly<Record<string, unknown>>
}

/**
 * Enters a tenant outside a request: `run()`, `each()` and `runSerialized()`. Each loads the tenant by its id, and does
 * not trust a record that the caller passes.
 */
export class Runner {
  readonly #scopes: Scopes
  readonly #lookups: Lookups
  readonly #store: StoreGateway
  readonly #families: Families
  readonly #hooks: Hooks

  constructor (scopes: Scopes, lookups: Lookups, store: StoreGateway, families: Families, hooks: Hooks) {
    this.#hooks = hooks
    this.#families = families
    this.#scopes = scopes
    this.#lookups = lookups
    this.#store = store
  }

  /** For a cached tenant, the only promise is the scope's own, and the scope counts itself as work in progress. */
  run<T> (tenant: Tenant | TenantId, work: Work<T>): Promise<T> {
    try {
      const id = parseTenantId(tenant)
      const found = this.#lookups.find({ by: 'id', value: id })
      return found instanceof Promise ? this.#runWhenFound(id, found, work) : this.#runAs(id, found, work, 'nested')
    } catch (error) {
      return Promise.reject(error)
    }
  }

  async each<T> (work: Work<T>, options: EachOptions): Promise<Array<EachResult<T>>> {
    input.function('The callback of each()', work)
    input.keys('The options of each()', options, ['tenants', 'status', 'concurrency'])
    const concurrency = input.integer('concurrency', options.concurrency ?? 4, 1, 1000)
    const statuses = parseStatuses(options.status ?? 'active')
    const { tenants } = options
    if (
      tenants !== undefined &&
      (typeof tenants !== 'object' || !(Symbol.iterator in Object(tenants) || Symbol.asyncIterator in Object(tenants)))
    ) {
      throw input.error('tenants', 'a list of tenants or ids', tenants)
    }
    const results: Array<EachResult<T>> = []
    const failures: Array<{ tenantId: string, error: unknown }> = []
    await forEachLimited(tenants ?? iterateTenants(this.#store, statuses), concurrency, async (tenant) => {
      const tenantId = String(isObject(tenant) ? tenant.id : tenant)
      try {
        // The cache is bypassed, because a pass over all tenants would evict the busy ones.
        const entry = await this.#lookups.fresh(parseTenantId(tenant))
        if (tenants === undefined && (entry === null || !statuses.includes(entry.tenant.status))) return
        results.push({ tenantId, value: await this.#runAs(tenantId, entry, work, 'job') })
      } catch (error) {
        failures.push({ tenantId, error })
      }
    })
    if (failures.length > 0) throw new EachError(failures, results)
    return results
  }

  serialize (): SerializedScope {
    const { handle = null, contexts: set } = this.#scopes.current() ?? {}
    const contexts = set?.serialize()
    // Format 2 is used only if there are contexts. A reader of format 1 alone then refuses the job, and does not run it
    // without its contexts.
    return {
      v: contexts === undefined ? 1 : 2,
      tenantId: handle?.tenant.id ?? null,
      ...handle?.incarnation !== undefined && { incarnation: handle.incarnation },
      ...contexts !== undefined && { contexts }
    }
  }

  async runSerialized<T> (value: unknown, job: Work<T>): Promise<T> {
    if (
      !isObject(value) ||
      (value.v !== 1 && value.v !== 2) ||
      (value.tenantId !== null && typeof value.tenantId !== 'string')
    ) {
      throw input.error('The value given to runSerialized()', 'a result of serialize(), in format 1 or 2', value)
    }
    const work = value.v === 1 ? job : withContexts(value.contexts, this.#hooks, job)
    if (value.tenantId === null) return await this.#scopes.run(null, work, null, 'job')
    const id = parseId(value.tenantId)
    const isSameTenant = (entry: CachedTenant | null): entry is CachedTenant =>
      entry !== null && (value.incarnation ?? entry.handle.incarnation) === entry.handle.incarnation
    let entry = await this.#lookups.find({ by: 'id', value: id })
    // A job can arrive before the notice about its tenant, and a refusal may fail the job for good. So the store is
    // asked.
    if (!isSameTenant(entry) || entry.tenant.status !== 'active') entry = await this.#lookups.fresh(id)
    if (!isSameTenant(entry)) throw noSuchTenant(id)
    assertStatusAllows(entry)
    const { handle, tenant } = entry
    if (this.#families.findRefusal(tenant, await this.#families.findLineage(tenant)) !== undefined) {
      const freshLineage = await traceLineage(tenant, async (each) => await this.#lookups.fresh(each))
      this.#families.assertAncestorsAllow(tenant, freshLineage)
    }
    return await this.#scopes.run(handle, work, tenant, 'job')
  }

  #runWhenFound<T> (id: string, found: Promise<CachedTenant | null>, work: Work<T>): Promise<T> {
    return this.#scopes.work.track(async () => await this.#runAs(id, await found, work, 'nested'))
  }

  /** Operators' scripts may enter a tenant that is suspended or in maintenance. */
  #runAs<T> (id: string, entry: CachedTenant | null, work: Work<T>, kind: RunKind): Promise<T> {
    if (entry === null) throw noSuchTenant(id)
    if (entry.tenant.status !== 'suspended' && entry.tenant.status !== 'maintenance') assertStatusAllows(entry)
    return this.#scopes.run(entry.handle, work, entry.tenant, kind)
  }
}

function withContexts<T> (carried: unknown, hooks: Hooks, job: Work<T>): Work<T> {
  if (!isObject(carried)) throw input.error('contexts in the value given to runSerialized()', 'an object', carried)
  const restore = hooks.first('restoreContexts')
  if (restore === undefined) {
    throw new TenancyError(
      'INVALID',
      `The job has the context ${quote(Object.keys(carried)[0])}, and this app has no context plugin`
    )
  }
  return async (scope) => await restore(getState(scope), carried, job) as T
}
