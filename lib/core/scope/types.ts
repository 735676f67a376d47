import type { Awaitable } from '../../shared/awaitable.js'
import type { Tenant } from '../../shared/tenant.js'
import type { LinkOptions, RouteParams } from '../http/links/types.js'

/** Merge your own resources into this interface to type them on every scope. */
export interface TenantResources {}

/** The resources that the central site has too. */
export interface CentralResources {}

/** Resources of this package that give way to an app's own resource of the same name. The central site has them too. */
export interface ReplaceableResources {}

/** One tenant and its resources, wherever and whenever they are used. */
export interface Scope extends Readonly<TenantResources>, Readonly<Omit<ReplaceableResources, keyof TenantResources>> {
  /**
   * The tenant's record as it was when the scope began. Throws `NO_TENANT` if there is none, unlike `request.tenant`.
   */
  readonly tenant: Tenant
  /** The root of the tenant's family, which is the tenant itself if it has no parent. */
  readonly owner: Tenant
  /** The tenant that new rows are labelled with. It is always `tenant`. */
  readonly creator: Tenant
  /** The address of `path` in this tenant, or on the central site if there is no tenant. */
  url (path?: string, options?: LinkOptions): string
  /**
   * The address of the route that has this `config.tenancy.name`. `:tenant` and `:owner` are filled in unless they are
   * given.
   */
  routeUrl (name: string, params?: RouteParams, options?: LinkOptions): string
  /**
   * Keeps this scope's resources open after its request has ended, until the returned function is called.
   * `app.close()` waits up to 5 seconds for that.
   */
  hold (): () => void
}

/** A resource that is opened once per tenant and shared by that tenant's scopes. */
export interface OpenedResource<T> {
  /**
   * Runs as the tenant, in a scope that lasts until the resource closes. If it is async, the resource's value is a
   * promise.
   */
  open (tenant: Tenant, scope: Scope): T
  close? (value: Awaited<T>, tenant: Tenant): Awaitable<unknown>
  /** How many tenants' values may stay open while nothing uses them. 1,000 by default. */
  maxIdle?: number
}

/** Tells a resource view, on each call, whose data it works on. */
export interface ResourceOwner {
  /**
   * The scope to work for now, or `null` for the central site. Throws `NO_TENANT`, `WRONG_SCOPE` or, once the tenant is
   * purged, `NOT_FOUND`. Ask at the start of each call, and again just before a slow write takes effect.
   */
  scope (): Scope | null
  /**
   * Returns the owner for an object that is made from the view now, such as a disk or a query. That object then cannot
   * be used under another tenant.
   */
  derive (): ResourceOwner
}

/**
 * A resource that is a thin, stateless view of a shared client. It also serves `app.tenancy` and `app.tenancy.central`.
 */
export interface ViewResource<T> {
  view (owner: ResourceOwner): T
}

export type ResourceDefinition<T> = OpenedResource<T> | ViewResource<T>

/** The same object goes to a provisioner's `provision` and to the `undo` that follows it. */
export interface ProvisionAttempt<Options = unknown> {
  /** What `options` returned when the tenant was created, if the input had a key of the provisioner's name. */
  readonly options: Options | undefined
}

/** One file of a tenant's data, as a provisioner gives it to an archive. */
export interface ExportEntry {
  /** A relative path with forward slashes, of up to 1,024 bytes. No two entries of a provisioner may share one. */
  readonly path: string
  /** A string is stored as UTF-8. Node streams are async iterables. */
  readonly content: string | Uint8Array | AsyncIterable<Uint8Array | string>
}

/** One file that `export` gave. It comes from an archive, so its path and its content are untrusted input. */
export interface ImportEntry {
  /** Always relative, with no backslash, no control character and no part that is empty, `.` or `..`. */
  readonly path: string
  /** In bytes. */
  readonly size: number
  /** The SHA-256 of the content, in hexadecimal. */
  readonly sha256: string
  /** It can be read several times, until the function that was given the entry has finished. */
  readonly content: AsyncIterable<Uint8Array>
}

/** A provisioner's entries, in no particular order. They can be iterated several times. */
export interface ImportEntries extends AsyncIterable<ImportEntry> {
  has (path: string): boolean
}

export interface Provisioner<Options = unknown> {
  /**
   * Lets `create()` accept a key with this provisioner's name. It checks the key's value before anything is claimed,
   * and returns JSON.
   */
  options? (value: unknown): Options
  /** Sets up the tenant's data. It runs again after a crash, so it must cope with work that is partly or fully done. */
  provision? (scope: Scope, attempt: ProvisionAttempt<Options>): Awaitable<unknown>
  /**
   * Runs after a failed `create()`, even if this provisioner was the one that failed. Remove only what the attempt
   * made.
   */
  undo? (scope: Scope, attempt: ProvisionAttempt<Options>): Awaitable<unknown>
  /** Destroys a deleted tenant's data. It can run again, by which time `tenant.data` may be empty. */
  purge? (scope: Scope): Awaitable<unknown>
  /** Gives the tenant's data to an archive or a clone. Each entry is read to its end before the next is asked for. */
  export? (scope: Scope): AsyncIterable<ExportEntry> | Iterable<ExportEntry>
  /** Replaces all of the tenant's data with the entries. It is also what puts the old data back after a failure. */
  import? (scope: Scope, entries: ImportEntries): Awaitable<unknown>
  /** Throws if `export` would miss data, as when a volume is not mounted. It runs before an export or a clone. */
  checkExport? (scope: Scope): Awaitable<unknown>
  /** Throws if `import` could not take these entries. It runs with no tenant, before anything is changed. */
  checkImport? (entries: ImportEntries): Awaitable<unknown>
}
