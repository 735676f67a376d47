import type { Awaitable } from '../../shared/awaitable.js'
import type { Tenant } from '../../shared/tenant.js'
import type { RouteTenancy } from '../http/routes/options.js'
import type { TenantLimits } from '../scope/limits.js'
import type { StorageSource, StorageTracker } from '../scope/storage-tracking.js'
import type { Scope } from '../scope/types.js'
import type { Tenancy, TenancyStats } from '../tenancy.js'

/**
 * One tenant, as this process knows it. The tenant's scopes share one handle, so it can be the key of a `WeakMap`.
 * A new tenant that takes a purged tenant's id gets a new handle.
 */
export interface TenantHandle {
  /** The newest record that this process has seen. */
  readonly tenant: Tenant
  /**
   * Random text that tells this tenant from an earlier or later one with the same id. It is the same in every process,
   * and `undefined` for a tenant that the registry did not create, as in a read-only store.
   */
  readonly incarnation: string | undefined
  /** Becomes `true` when the tenant's purge begins, or when its failed creation is undone. */
  readonly revoked: boolean
}

/** For a plugin that serves routes of its own. */
export interface PluginRoutes {
  /**
   * Makes the `config.tenancy` of one of the plugin's routes, which is a tenant route by default. The app's links do
   * not take their form from such a route, and the test kit's leak check leaves it out.
   */
  config (rules?: Pick<RouteTenancy, 'mode' | 'identify'>): RouteTenancy
  /**
   * Finds an origin at which the plugin's routes serve this tenant. It is empty if the app has no known host. Unless
   * `byHost` is true, the host does not identify the tenant, so the rest of the URL has to.
   */
  locate (scope: Scope): { readonly origin: string, readonly byHost: boolean }
  /** Whether the app identifies tenants by anything but the host, such as a path or a header, on any route so far. */
  identifiesWithoutHost (): boolean
}

/** What a plugin needs beyond `app.tenancy.addResource()` and `addProvisioner()`. The methods can be destructured. */
export interface PluginApi {
  /** The app's `namespace` option. Put it in every name that you store, so that two apps can share a server. */
  readonly namespace: string
  readonly routes: PluginRoutes
  /** Adds `app.tenancy[name]`. Throws `BAD_OPTION` if the name is taken. */
  addMember<Name extends string> (name: Name, value: Name extends keyof Tenancy ? Tenancy[Name] : unknown): void
  /** Adds `app.tenancy.stats()[name]`. Throws `BAD_OPTION` if the name is taken. */
  addStats<Name extends string> (
    name: Name,
    read: () => Name extends keyof TenancyStats ? TenancyStats[Name] : unknown
  ): void
  /**
   * Adds `checks[name]` to the result of `app.tenancy.readiness()`. It is `down` if `check` throws, rejects or is late.
   * The check runs with no tenant. It is not called again while a call is pending, for up to 10 seconds.
   */
  addReadinessCheck (name: string, check: () => Awaitable<unknown>): void
  /**
   * Runs `close` when the app closes: after the tenants' resources, which may need the plugin's connections until they
   * have closed, and before the tenant store. The functions run one at a time, the last one added first.
   */
  onClose (close: () => Awaitable<unknown>): void
  /**
   * Runs `listener` as the tenant after a restore has replaced that tenant's data, in every process that gets the
   * store's change notifications. Use it to drop what the plugin has cached.
   */
  onDataReplaced (listener: (scope: Scope) => Awaitable<unknown>): void
  /** The limits of the scope's tenant. The object is empty if the app does not have the limits plugin. */
  getLimits (scope: Scope): Promise<TenantLimits>
  /**
   * Adds to one of the usage counters of the scope's tenant. The count is kept in memory and stored with the next
   * batch. It is checked against no quota. Without the limits plugin, this does nothing.
   */
  countUsage (scope: Scope, name: string, amount: number): void
  /**
   * Makes a plugin's files count towards `storageBytes`. Send every change of a tenant's files through the result.
   * Without the limits plugin, its methods only call the function that they are given.
   */
  trackStorage (source: StorageSource): StorageTracker
  /** The scope that is current, which may have no tenant, as on a central route. `null` outside any scope. */
  currentScope (): Scope | null
  /**
   * Calls `work` with an existing scope as the current one. Pass `null` for no scope, as when you open a shared
   * connection or start a timer: it would otherwise keep the caller's tenant for as long as it lasts.
   */
  runInScope<T> (scope: Scope | null, work: () => T): T
  /**
   * Runs `work` in a new scope of the tenant, with no contexts. Unlike `app.tenancy.run()`, it does not look the tenant
   * up or check its status, so calls for a tenant with no parent start at once and in order.
   */
  runAsTenant<T> (handle: TenantHandle, work: (scope: Scope) => Awaitable<T>): Promise<T>
}
