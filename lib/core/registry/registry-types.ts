import type { AppTenantData, Tenant, TenantId, TenantStatus } from '../../shared/tenant.js'
import type { MaintenanceOptions } from './maintenance.js'

/** Merge into this interface to type the key that a provisioner with `options` adds. */
export interface ProvisionInput {}

export interface CreateTenantInput extends ProvisionInput {
  id?: TenantId
  /** The id by default. */
  slug?: string
  domains?: readonly string[]
  type?: string | null
  parentId?: TenantId | null
  sharing?: string
  data?: Partial<AppTenantData>
}

export interface CreateOptions {
  /** With `false`, `create()` only claims the names. Finish the tenant later, as in a job, with `provision(id)`. */
  provision?: boolean
}

export interface TenantPatch {
  slug?: string
  /** Replaces the whole list. Use it to make another domain the primary one. */
  domains?: readonly string[]
  type?: string | null
  /** Moves the tenant, with its rows and its descendants. `null` makes it the root of a family of its own. */
  parentId?: TenantId | null
  sharing?: string
  /** Merged key by key, atomically. `null` removes a key. */
  data?: { [Key in keyof AppTenantData]?: AppTenantData[Key] | null }
}

export interface ListOptions {
  /** The id of the last tenant on the previous page. */
  after?: TenantId
  /** 100 by default, and at most 1,000. */
  limit?: number
  /** Every status by default, `deleted` included. */
  status?: TenantStatus | readonly TenantStatus[]
}

export interface PurgeOptions {
  /**
   * Lets a new tenant take the id. Anything that the app still keys on the id, such as old tokens, then points at the
   * new tenant.
   */
  releaseId?: boolean
}

/** `app.tenancy.tenants`. The methods that read return tenants of any status, until they are purged. */
export interface TenantRegistry {
  /** Claims the names, runs the provisioners and returns the active tenant. A failure is undone. */
  create (input?: CreateTenantInput, options?: CreateOptions): Promise<Tenant>
  get (id: TenantId): Promise<Tenant | null>
  findBySlug (slug: string): Promise<Tenant | null>
  findByDomain (host: string): Promise<Tenant | null>
  list (options?: ListOptions): Promise<Tenant[]>
  /** Reads a page at a time. */
  all (options?: Pick<ListOptions, 'status'>): AsyncIterable<Tenant>
  /** The tenant's children, then theirs, and so on. */
  descendants (id: TenantId): Promise<Tenant[]>
  update (id: TenantId, patch: TenantPatch): Promise<Tenant>
  /** Does not check that the tenant controls the domain. */
  addDomain (id: TenantId, host: string): Promise<Tenant>
  removeDomain (id: TenantId, host: string): Promise<Tenant>
  suspend (id: TenantId): Promise<Tenant>
  startMaintenance (id: TenantId, options?: MaintenanceOptions): Promise<Tenant>
  /** Ends a suspension or maintenance. */
  activate (id: TenantId): Promise<Tenant>
  /** Stops serving the tenant, and keeps its data and names. */
  delete (id: TenantId): Promise<Tenant>
  /** Gives a deleted tenant back the status that it had. */
  restore (id: TenantId): Promise<Tenant>
  /** Destroys a deleted tenant's data and frees its names. Safe to run again. */
  purge (id: TenantId, options?: PurgeOptions): Promise<void>
  /**
   * Runs the provisioners that have not finished for this tenant. `input` replaces what `create` gave them. It never
   * moves a tenant's database: asking for another placement fails with `CONFLICT`.
   */
  provision (id: TenantId, input?: ProvisionInput): Promise<Tenant>
}
