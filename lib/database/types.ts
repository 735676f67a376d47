export const ISOLATIONS = ['database', 'schema', 'row'] as const

export type Isolation = typeof ISOLATIONS[number]

/** Where a tenant's data is. It is recorded when the tenant is created, and holds no credentials. */
export interface Placement {
  readonly isolation: Isolation
  /** `default`, or a name from `servers`. */
  readonly server: string
  readonly database: string
  readonly schema: string
}

/** What the `place` option returns. */
export interface PlacementChoice {
  isolation?: Isolation | undefined
  server?: string | undefined
}

/** The `database` key of `tenants.create()`. */
export interface PlacementRequest {
  isolation?: Isolation
  server?: string
  /** The name of the tenant's database or schema. By default it is prefix + id + suffix. */
  name?: string
  /**
   * Takes over a database, a schema or rows that exist already. They are not seeded, and a failure never drops them.
   */
  adopt?: boolean
  /**
   * With `adopt`, records migrations as applied without running them. `true` records all of them, and a name records
   * that migration and those before it. `{ ledger }` records those that another tool's ledger lists: pass its table's
   * name, or `true` to have the table found.
   */
  baseline?: boolean | string | { ledger: true | string }
}

export interface Problem {
  readonly kind:
  'unprotected-table' | 'unsafe-view' | 'exposed-table' | 'cross-tenant-unique' | 'cross-tenant-foreign-key' |
  'behind' | 'drifted' | 'half-made' | 'orphaned-placement' | 'split-family' | 'unreachable' | 'no-access' |
  'unmovable-key' | 'spares' | 'hidden-index' | 'not-upgraded'
  /** The table, view, constraint, tenant or placement at fault. */
  readonly subject: string
  readonly tenantId?: string
  readonly message: string
  readonly cure: string
}

/** The spares of one isolation mode on one server. */
export interface SpareStats {
  isolation: 'schema' | 'database'
  server: string
  /** The number in the option `spares`. */
  count: number
  /** How many this process could use when it last looked, which it does every ten seconds. */
  ready: number
}

export interface ConnectionStats {
  max: number
  inUse: number
  idle: number
  waiting: number
}
