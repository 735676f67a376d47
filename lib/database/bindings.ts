import { TenancyError } from '../errors.js'
import { stateOf, type ScopeState } from '../scope/state.js'
import type { Scope } from '../scope/types.js'
import { identifier } from '../sql/quote.js'
import type { Life } from '../tenants/lives.js'
import type { Holder } from './budget.js'
import type { Cluster } from './cluster.js'
import type { Address } from './connection.js'
import { belongsTo, type PlacementRow } from './placements.js'
import type { Server } from './server.js'

/** All that it takes to run a statement as one tenant, or as the central site. */
export interface Binding extends Address {
  readonly server: Server
  readonly holder: Holder
  /** `null` for the central site. */
  readonly life: Life | null
  readonly enterSql: string
  /** Role, search path, tenant id, own schema and timeout. */
  readonly enterWith: ReadonlyArray<string | null>
  readonly timeout: number
  /** A statement prepared in one tenant's schema fails in the next, if it has a type that each schema has its own of. */
  readonly canPrepare: boolean
}

/** A placement never changes, so it is read once and kept for as long as its tenant is active in this process. */
export class Bindings {
  readonly #cluster: Cluster
  readonly #central: Binding
  readonly #byLife = new WeakMap<Life, Binding | Promise<Binding>>()
  readonly #seeding = new WeakMap<ScopeState, Binding>()

  constructor (cluster: Cluster) {
    const timeout = cluster.settings.statementTimeout
    this.#cluster = cluster
    this.#central = {
      server: cluster.central,
      database: null,
      holder: Symbol('central'),
      life: null,
      enterSql: `select ${identifier(cluster.settings.systemSchema)}.enter($1, $2, $3, $4, $5)`,
      enterWith: [null, null, null, null, String(timeout)],
      timeout,
      canPrepare: false
    }
  }

  of (scope: Scope | null): Binding | Promise<Binding> {
    if (scope === null) return this.#central
    const state = stateOf(scope)
    const life = state.liveLife()
    return this.#seeding.get(state) ?? this.#byLife.get(life) ?? this.#load(life)
  }

  /** Opens a placement that is not ready to this one scope. */
  async admit (scope: Scope, row: PlacementRow): Promise<void> {
    const state = stateOf(scope)
    this.#seeding.set(state, await this.#bind(state.liveLife(), row))
  }

  #load (life: Life): Promise<Binding> {
    const loading = this.#cluster.placements.get(life.tenant.id).then(async (row) => {
      if (row?.state !== 'ready' || !belongsTo(row, life)) {
        throw new TenancyError('NOT_PROVISIONED', 'This tenant has no database yet. Call tenants.provision() for it')
      }
      return await this.#bind(life, row)
    })
    this.#byLife.set(life, loading)
    loading.then((binding) => this.#byLife.set(life, binding), () => this.#byLife.delete(life))
    return loading
  }

  async #bind (life: Life, row: PlacementRow): Promise<Binding> {
    const server = this.#cluster.server(row.server)
    const { enterSql, timeout } = this.#central
    const role = await this.#cluster.roles.of(server, row.isolation)
    return {
      server,
      database: row.database,
      holder: row.tenantId,
      life,
      enterSql,
      timeout,
      enterWith: [role, this.#cluster.searchPathOf(row), row.tenantId, identifier(row.schema), String(timeout)],
      canPrepare: row.isolation !== 'schema' && server.settings.pooler === undefined
    }
  }
}
