import type { ScopeContexts } from '../../core/scope/contexts.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { Scope } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'
import type { Cluster } from '../cluster.js'
import { belongsTo, type PlacementRow, type Site } from '../placement/placements.js'
import type { Address } from '../pool/connection.js'
import { Home } from '../pool/connection-affinity.js'
import type { Server } from '../pool/server.js'
import type { Holder } from '../pool/wait-queue.js'
import type { Gap } from '../security/missing-policies.js'
import type { ReadableTenants, Reading } from './readable-tenants.js'
import type { Transaction } from './transaction.js'
import { enterSqlFor, type EnterSql, type Settings } from './queries.js'

/** All that it takes to run a statement as one tenant, or as the central site. */
export interface Binding extends Address {
  readonly server: Server
  readonly holder: Holder
  /** `null` for the central site. */
  readonly handle: TenantHandle | null
  readonly enterSql: EnterSql
  /** Role, search path, tenant id, own schema and timeout, and then the name and the value of each further setting. */
  readonly enterWith: ReadonlyArray<string | null>
  readonly timeout: number
  readonly canPrepare: boolean
  /** For a schema tenant. */
  readonly home?: Home
  /** `null` for the central site. */
  readonly site: Site | null
  /** What a statement fails with if it uses a table with sharing. */
  readonly veto?: Error
  readonly contexts?: ScopeContexts
  readonly gaps?: readonly Gap[]
  /** For a migration that is a module: the transaction that all its statements run in. */
  readonly transaction?: Transaction
}

/** A placement never changes, so it is read once and kept for as long as its tenant is active in this process. */
export class Bindings {
  readonly #cluster: Cluster
  readonly #readings: ReadableTenants
  readonly #hasContexts: () => boolean
  readonly #central: Binding
  readonly #byLife = new WeakMap<TenantHandle, Binding | Promise<Binding>>()
  readonly #overrides = new WeakMap<ScopeState, Binding>()

  constructor (cluster: Cluster, readings: ReadableTenants, hasContexts: () => boolean) {
    const timeout = cluster.settings.statementTimeout
    this.#cluster = cluster
    this.#readings = readings
    this.#hasContexts = hasContexts
    this.#central = {
      server: cluster.central,
      database: null,
      holder: Symbol('central'),
      handle: null,
      enterSql: enterSqlFor(cluster.settings.systemSchema),
      enterWith: [null, null, null, null, String(timeout)],
      timeout,
      canPrepare: false,
      site: null
    }
  }

  of (scope: Scope | null): Binding | Promise<Binding> {
    if (scope === null) return this.#central
    const state = getState(scope)
    const handle = state.requireTenant()
    const { contexts } = state
    const plain = this.#admitted(state) ?? this.#byLife.get(handle) ?? this.#load(handle)
    return plain instanceof Promise
      ? plain.then((binding) => this.#forScope(state, binding, contexts))
      : this.#forScope(state, plain, contexts)
  }

  #admitted (state: ScopeState): Binding | undefined {
    return this.#overrides.get(state) ?? (state.outer && this.#admitted(state.outer))
  }

  #forScope (state: ScopeState, plain: Binding, contexts: ScopeContexts | undefined): Binding | Promise<Binding> {
    const site = plain.site as Site
    const scoped =
      contexts === undefined || contexts.settings.length === 0
        ? plain
        : { ...withSettings(plain, contexts.settings), contexts }
    const gaps = this.#hasContexts() ? this.#cluster.gaps.of(site, plain.holder) : undefined
    const reading = this.#readings.of(state, site)
    if (reading === undefined && !(gaps instanceof Promise)) return withGaps(scoped, gaps)
    return Promise.all([gaps, reading]).then(([found, read]) => withReading(withGaps(scoped, found), read ?? {}))
  }

  /** Opens a placement that is not ready to this one scope. */
  async admit (scope: Scope, row: PlacementRow): Promise<Binding> {
    const binding = await this.#bind(getState(scope).requireTenant(), row)
    this.override(scope, binding)
    return binding
  }

  /** Makes this one scope use the binding, in place of its tenant's. */
  override (scope: Scope, binding: Binding): void {
    this.#overrides.set(getState(scope), binding)
  }

  /** Runs statements as the owner, in any database. */
  ofOwner (server: Server, database: string | null): Binding {
    return { ...this.#central, server, database }
  }

  #load (handle: TenantHandle): Promise<Binding> {
    const loading = this.#cluster.placements.get(handle.tenant.id).then(async (row) => {
      if (row?.state !== 'ready' || !belongsTo(row, handle)) {
        throw new TenancyError('NOT_PROVISIONED', 'This tenant has no database yet. Call tenants.provision() for it')
      }
      return await this.#bind(handle, row)
    })
    this.#byLife.set(handle, loading)
    loading.then((binding) => this.#byLife.set(handle, binding), () => this.#byLife.delete(handle))
    return loading
  }

  async #bind (handle: TenantHandle, row: PlacementRow): Promise<Binding> {
    const server = this.#cluster.server(row.server)
    const { enterSql, timeout } = this.#central
    const role = await this.#cluster.roles.of(server, row.isolation)
    return {
      server,
      database: row.database,
      holder: row.tenantId,
      handle,
      enterSql,
      timeout,
      enterWith: [role, this.#cluster.searchPathOf(row), row.tenantId, identifier(row.schema), String(timeout)],
      canPrepare: server.settings.pooler === undefined,
      home: row.isolation === 'schema' ? new Home(row.attempt) : undefined,
      site: row
    }
  }
}

function withSettings (binding: Binding, settings: Settings): Binding {
  return { ...binding, enterWith: [...binding.enterWith, ...settings.flat()] }
}

function withGaps (binding: Binding, gaps: readonly Gap[] = []): Binding {
  return gaps.length === 0 ? binding : { ...binding, gaps }
}

function withReading (binding: Binding, { ids, veto }: Reading): Binding {
  return ids === undefined ? { ...binding, veto } : withSettings(binding, [[READABLE_IDS, ids]])
}
