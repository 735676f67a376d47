import { performance } from 'node:perf_hooks'
import type { Hooks, HookTypes } from '../../core/hooks.js'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import type { TenantLimits } from '../../core/scope/limits.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { Scope } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { isSameLocation, type Location } from '../location.js'
import { belongsTo, type PlacementRecord } from '../placement/placements.js'
import type { Endpoint } from '../pool/connection.js'
import type { ConnectionAffinity } from '../pool/connection-affinity.js'
import type { Requester, ShareOptions } from '../pool/fair-shares.js'
import type { Server } from '../pool/server.js'
import type { MissingPolicy } from '../security/missing-policies.js'
import { applyLimits } from './limits.js'
import { Pipelines } from './pipelines.js'
import { createEnterSql, ENTER_PARAMETERS, type EnterSql, type Settings } from './queries.js'
import { splitFamily, type ReadableTenants, type ReadAccess } from './readable-tenants.js'
import { Recovery } from './recovery.js'
import { Relocation } from './relocation.js'
import type { Transaction } from './transaction.js'

/** Everything that is needed to run a statement as one tenant, or as the central site. */
export interface Binding extends Endpoint {
  readonly server: Server
  readonly requester: Requester
  readonly share?: ShareOptions
  /** Set for a transaction that its caller begins while it has another open. */
  readonly isInner?: boolean
  /** The tenant's own limits, which `share`, `enterParams` and `timeout` already reflect. */
  readonly limits?: TenantLimits
  /** `null` for the central site, as is `location`. */
  readonly handle: TenantHandle | null
  readonly location: Location | null
  readonly enterSql: EnterSql
  /**
   * The parameters of `enterSql`: role, search path, tenant id, schema and statement timeout, followed by the name and
   * the value of each further setting.
   */
  readonly enterParams: ReadonlyArray<string | null>
  readonly timeout: number
  readonly canPrepare: boolean
  readonly affinity?: ConnectionAffinity
  /** Set if the tenant's quick reads may be pipelined with other tenants'. */
  readonly pipelines?: Pipelines
  readonly recovery?: Recovery
  readonly relocation?: Relocation
  /** When a pause first held up the statement, as a value of `performance.now()`. */
  readonly waitingSince?: number
  readonly contexts?: ScopeContexts
  /** Why the readable tenants are unknown. A statement that uses a table with sharing fails with this error. */
  readonly sharingError?: Error
  readonly missingPolicies?: readonly MissingPolicy[]
  /** Set while a migration module runs: the migration's transaction, in which all its statements run. */
  readonly transaction?: Transaction
}

interface CachedBinding {
  binding: Binding | Promise<Binding>
  /** That of the tenant's handle when its placement was last read. */
  generation: number
}

/** Finds the binding of a scope. */
export class Bindings {
  readonly #cluster: Cluster
  readonly #readableTenants: ReadableTenants
  readonly #hasContexts: () => boolean
  readonly #limitSources: ReadonlyArray<HookTypes['limits']>
  readonly #usageCounters: ReadonlyArray<HookTypes['countUsage']>
  readonly #central: Binding
  readonly #ownSchemaEnterSql: EnterSql
  readonly #recovery: Recovery
  readonly #relocation: Relocation
  readonly #pipelines = new Pipelines()
  /**
   * Kept for as long as the tenant is active in this process. An outdated binding is safe to use, because Postgres
   * refuses it at a location that the tenant has left.
   */
  readonly #byTenant = new WeakMap<TenantHandle, CachedBinding>()
  readonly #overrides = new WeakMap<ScopeState, Binding>()

  constructor (cluster: Cluster, readableTenants: ReadableTenants, hooks: Hooks, hasContexts: () => boolean) {
    const timeout = cluster.settings.statementTimeout
    this.#cluster = cluster
    this.#readableTenants = readableTenants
    this.#hasContexts = hasContexts
    this.#limitSources = hooks.all('limits')
    this.#usageCounters = hooks.all('countUsage')
    this.#ownSchemaEnterSql = createEnterSql(cluster.settings.systemSchema, true)
    this.#recovery = new Recovery(cluster)
    this.#relocation = new Relocation(cluster, (binding, handle, placement) => this.#rebind(binding, handle, placement))
    this.#central = {
      server: cluster.central,
      database: null,
      requester: Symbol('central'),
      handle: null,
      location: null,
      enterSql: createEnterSql(cluster.settings.systemSchema),
      enterParams: [null, null, null, null, String(timeout)],
      timeout,
      canPrepare: false
    }
  }

  /** `null` is the central site. A cached binding is returned without a promise. */
  get (scope: Scope | null): Binding | Promise<Binding> {
    if (scope === null) return this.#central
    const state = getState(scope)
    const handle = state.requireTenant()
    const { contexts } = state
    const base = this.#findOverride(state) ?? this.#getLimited(state, handle)
    return base instanceof Promise
      ? base.then((binding) => this.#adaptToScope(binding, state, contexts))
      : this.#adaptToScope(base, state, contexts)
  }

  /** A binding that runs statements as the owner role, in any database. */
  getForOwnerRole (server: Server, database: string | null): Binding {
    return { ...this.#central, server, database }
  }

  /** Lets this one scope use a placement that is not ready yet, as a seed and a migration must. */
  async bindToPlacement (scope: Scope, placement: PlacementRecord): Promise<Binding> {
    const binding = await this.#create(getState(scope).requireTenant(), placement, false)
    this.override(scope, binding)
    return binding
  }

  /** Makes this one scope use the binding instead of its tenant's. */
  override (scope: Scope, binding: Binding): void {
    this.#overrides.set(getState(scope), binding)
  }

  #findOverride (state: ScopeState): Binding | undefined {
    return this.#overrides.get(state) ?? (state.contextParent && this.#findOverride(state.contextParent))
  }

  /** Adds what differs between the scopes of one tenant: the contexts, and which tenants' rows the scope may read. */
  #adaptToScope (base: Binding, state: ScopeState, contexts: ScopeContexts | undefined): Binding | Promise<Binding> {
    const location = base.location as Location
    const hasSettings = contexts !== undefined && contexts.settings.length > 0
    const binding = hasSettings ? { ...addSettings(base, contexts.settings), contexts } : base
    const missing = this.#hasContexts() ? this.#cluster.missingPolicies.get(location, base.requester) : undefined
    const access = this.#readableTenants.find(state, location)
    if (access === undefined && !(missing instanceof Promise)) return addMissingPolicies(binding, missing)
    return Promise.all([missing, access])
      .then(([policies, readAccess]) => addReadAccess(addMissingPolicies(binding, policies), readAccess ?? {}))
  }

  #getLimited (state: ScopeState, handle: TenantHandle): Binding | Promise<Binding> {
    const limits = this.#limitSources[0]?.(state)
    const base = this.#getCached(handle)
    if (limits === undefined) return base
    return base instanceof Promise || limits instanceof Promise
      ? Promise.all([base, limits]).then((both) => applyLimits(...both))
      : applyLimits(base, limits)
  }

  #getCached (handle: TenantHandle): Binding | Promise<Binding> {
    const cached = this.#byTenant.get(handle) ?? this.#load(handle)
    if (cached.generation !== handle.generation) this.#refresh(handle, cached)
    return cached.binding
  }

  #load (handle: TenantHandle): CachedBinding {
    const loading = this.#read(handle)
    const cached: CachedBinding = { binding: loading, generation: handle.generation }
    this.#byTenant.set(handle, cached)
    loading.then((binding) => { cached.binding = binding }, () => this.#byTenant.delete(handle))
    return cached
  }

  /** A move also changes the tenant's record. Reading the placement then finds the tenant if its old server is gone. */
  #refresh (handle: TenantHandle, cached: CachedBinding): void {
    const { binding: known } = cached
    if (known instanceof Promise) return
    cached.generation = handle.generation
    this.#read(handle).then((binding) => {
      const isSame = isSameLocation(binding.location, known.location) && binding.enterParams[0] === known.enterParams[0]
      if (cached.binding === known && !isSame) cached.binding = binding
    }, () => {})
  }

  async #read (handle: TenantHandle): Promise<Binding> {
    const placement = await this.#cluster.placements.get(handle.tenant.id)
    if (placement?.state !== 'ready' || !belongsTo(placement, handle)) {
      throw new TenancyError('NOT_PROVISIONED', 'This tenant has no database yet. Call tenants.provision() for it')
    }
    return await this.#create(handle, placement)
  }

  /** The statement keeps its contexts and limits. It cannot go on reading other tenants' rows, which have not moved. */
  async #rebind (old: Binding, handle: TenantHandle, placement: PlacementRecord): Promise<Binding> {
    const known = this.#byTenant.get(handle)?.binding
    // If the tenant has not moved, its role has changed, and the cached binding has the old role too.
    const isKnown = known !== undefined && !(known instanceof Promise) && isSameLocation(known.location, placement) &&
      !isSameLocation(old.location, placement)
    const base = isKnown ? known : await this.#create(handle, placement)
    this.#byTenant.set(handle, { binding: base, generation: handle.generation })
    const { contexts, missingPolicies, enterParams } = old
    const wasSharing = enterParams.length > ENTER_PARAMETERS + 2 * (contexts?.settings.length ?? 0)
    const sharingError = wasSharing ? splitFamily('This tenant has just moved') : old.sharingError
    const limited = applyLimits(base, old.limits ?? {})
    return { ...addSettings(limited, contexts?.settings ?? []), contexts, missingPolicies, sharingError }
  }

  /**
   * `isServed` is false for a seed or a migration. Those run as the role that the isolation mode's tenants share,
   * because looking up the tenant's own role would take a second connection.
   */
  async #create (handle: TenantHandle, placement: PlacementRecord, isServed = true): Promise<Binding> {
    const cluster = this.#cluster
    const { tenantId, database, schema } = placement
    const { enterSql, timeout } = this.#central
    const server = cluster.getServer(placement.server)
    const strategy = getStrategy(placement)
    const { pooler, options } = await server.loadSettings()
    const modeRole = await strategy.getRole(cluster, server)
    const role = (isServed ? await cluster.ownRoles.find(placement) : undefined) ?? modeRole
    return {
      server,
      database,
      requester: tenantId,
      share: {
        sharesTables: strategy.sharesTables,
        onRelease: (since) => this.#usageCounters[0]?.(handle, 'databaseMs', performance.now() - since)
      },
      handle,
      location: placement,
      enterSql: strategy.createAffinity === undefined ? enterSql : this.#ownSchemaEnterSql,
      enterParams: [role, cluster.buildSearchPath(placement), tenantId, identifier(schema), String(timeout)],
      timeout,
      canPrepare: pooler === undefined,
      affinity: strategy.createAffinity?.(placement),
      pipelines: strategy.sharesDatabase && pooler === undefined && options?.prepare !== false
        ? this.#pipelines
        : undefined,
      recovery: this.#recovery,
      relocation: this.#relocation
    }
  }
}

function addSettings (binding: Binding, settings: Settings): Binding {
  return { ...binding, enterParams: [...binding.enterParams, ...settings.flat()] }
}

function addMissingPolicies (binding: Binding, missingPolicies: readonly MissingPolicy[] = []): Binding {
  return missingPolicies.length === 0 ? binding : { ...binding, missingPolicies }
}

function addReadAccess (binding: Binding, { ids, error }: ReadAccess): Binding {
  return ids === undefined ? { ...binding, sharingError: error } : addSettings(binding, [[READABLE_IDS, ids]])
}
