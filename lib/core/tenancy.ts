import type { Awaitable } from '../shared/awaitable.js'
import { TenancyError } from '../shared/errors.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import type { LinkOptions } from './http/links/types.js'
import type { Kernel } from './kernel.js'
import type { Readiness, ReadinessOptions } from './monitoring/readiness.js'
import type { ListenerOptions, TenancyEvents } from './registry/events.js'
import type { LookupStats } from './registry/lookups.js'
import type { TenantRegistry } from './registry/registry-types.js'
import type { EachOptions, EachResult, SerializedScope } from './runner.js'
import type { ResourceStats } from './scope/resource-pool.js'
import { noTenant, type ScopeState } from './scope/state.js'
import type {
  CentralResources,
  Provisioner,
  ReplaceableResources,
  ResourceDefinition,
  Scope,
  TenantResources
} from './scope/types.js'

export interface CentralScope extends
  Readonly<CentralResources>, Readonly<Omit<ReplaceableResources, keyof TenantResources | keyof CentralResources>> {
  /** The address of `path` on the central site, or on the site of the `tenant` in the options. */
  url (path?: string, options?: LinkOptions): string
}

export interface TenancyStats {
  lookups: LookupStats
  resources: Record<string, ResourceStats>
}

type ReadinessCheck = (options?: ReadinessOptions) => Promise<Readiness>

/** The type of a member that an app's own resource of the same name replaces. */
export type UnlessResource<Name, Member> = Name extends keyof TenantResources ? TenantResources[Name] : Member

/**
 * `app.tenancy`. As a scope, it stands for whichever tenant is current at each call. Its methods can be destructured.
 */
export interface Tenancy extends Scope {
  readonly current: Tenant | null
  /** The only way to the central site's resources. */
  readonly central: CentralScope
  readonly tenants: TenantRegistry
  /**
   * Runs the work as a tenant. The tenant may be suspended or in maintenance, but not deleted or still provisioning.
   */
  run<T> (tenant: Tenant | TenantId, work: (scope: Scope) => Awaitable<T>): Promise<T>
  runWithoutTenant<T> (work: (scope: Scope) => Awaitable<T>): Promise<T>
  /** Runs as each tenant. A failure does not stop the others, and is thrown at the end as an `EachError`. */
  each<T> (work: (scope: Scope) => Awaitable<T>, options?: EachOptions): Promise<Array<EachResult<T>>>
  /** Ties a callback to the tenant that is current now, or to none, whoever calls it later. */
  bind<This, Args extends unknown[], T> (callback: (this: This, ...args: Args) => T): (this: This, ...args: Args) => T
  /** Returns the current tenant, or the lack of one, and the current contexts, as JSON to store with a job's data. */
  serialize (): SerializedScope
  /**
   * Runs the work in the scope that `serialize()` described. A tenant that is not active is refused, with the error
   * that a request would get.
   */
  runSerialized<T> (value: unknown, work: (scope: Scope) => Awaitable<T>): Promise<T>
  /** Returns a function that removes the listener. */
  on<Event extends keyof TenancyEvents>(
    event: Event,
    listener: (payload: TenancyEvents[Event]) => unknown,
    options?: ListenerOptions
  ): () => void
  stats (): TenancyStats
  /** Checks the store, each database server and whatever plugins have added. It rejects only for a wrong option. */
  readonly readiness: UnlessResource<'readiness', ReadinessCheck>
  addResource<Name extends string, T extends (Name extends keyof TenantResources ? TenantResources[Name] : unknown)> (
    name: Name, definition: ResourceDefinition<T>
  ): void
  /** Provisioners run in the order added, and undo and purge in the reverse. Progress is stored under the name. */
  addProvisioner<Options> (name: string, provisioner: Provisioner<Options>): void
}

/** The members that the core implements. Plugins add the others. */
type Core = Pick<
  Tenancy,
  | 'tenant' | 'owner' | 'creator' | 'url' | 'routeUrl' | 'hold' | 'current' | 'central' | 'tenants' | 'run'
  | 'runWithoutTenant' | 'each' | 'bind' | 'serialize' | 'runSerialized' | 'on' | 'stats' | 'addResource'
  | 'addProvisioner'
>

/** Adds a plugin's member to `app.tenancy`, unless the name is taken. */
export function defineMember (tenancy: Tenancy, name: string, descriptor: PropertyDescriptor): void {
  if (name in tenancy) {
    throw new TenancyError(
      'BAD_OPTION',
      `app.tenancy.${name} is taken. Register its plugin once, and give no resource that name`
    )
  }
  Object.defineProperty(tenancy, name, { ...descriptor, enumerable: true })
}

/** Adds a member whose value is computed on each access, as one that depends on the current scope is. */
export function addGetter<Name extends keyof Tenancy> (tenancy: Tenancy, name: Name, get: () => Tenancy[Name]): void {
  defineMember(tenancy, name, { get })
}

export function createTenancy (kernel: Kernel): Tenancy {
  const { scopes, runner, links, resources } = kernel
  const central = {
    url: (path, options) => links.url(scopes.current(), path, { ...Object(options), tenant: options?.tenant ?? null })
  } as CentralScope
  const currentState = (): ScopeState => {
    const state = scopes.current()
    if (state === undefined) throw noTenant()
    return state
  }
  const renewGracePeriod = (): void => {
    // A nested call belongs to work that has its grace period already.
    if (kernel.gracePeriod.hasBegun && scopes.current() === undefined) kernel.gracePeriod.renew()
  }
  /** Counts a call from its start, since the tenants are looked up before any scope exists. */
  const track = <T>(call: () => Promise<T>): Promise<T> => {
    renewGracePeriod()
    return kernel.work.track(call)
  }
  const tenancy: Core = {
    get tenant () {
      return scopes.toScope(currentState()).tenant
    },
    get owner () {
      return scopes.toScope(currentState()).owner
    },
    get creator () {
      return tenancy.tenant
    },
    get current () {
      return scopes.current()?.tenant ?? null
    },
    central,
    tenants: kernel.registry,
    url: (path, options) => links.url(scopes.current(), path, options),
    routeUrl: (name, params, options) => links.routeUrl(scopes.current(), name, params, options),
    hold: () => currentState().hold(),
    run: (tenant, work) => {
      renewGracePeriod()
      return runner.run(tenant, work)
    },
    runWithoutTenant: (work) => track(() => scopes.run(null, work, null, 'nested')),
    each: (work, options = {}) => track(() => runner.each(work, options)),
    bind: (callback) => scopes.bind(callback),
    serialize: () => runner.serialize(),
    runSerialized: (value, work) => track(() => runner.runSerialized(value, work)),
    on: (event, listener, options) => kernel.events.on(event, listener, options),
    stats: () => kernel.stats.read() as TenancyStats,
    addResource: (name, definition) =>
      resources.add(name, definition as ResourceDefinition<unknown>, { current: tenancy, central }),
    addProvisioner: (name, provisioner) => kernel.provisioners.add(name, provisioner)
  }
  // These getters throw when there is no tenant, so they must not run when the object is logged or spread.
  for (const name of ['tenant', 'owner', 'creator']) Object.defineProperty(tenancy, name, { enumerable: false })
  const readiness: ReadinessCheck = async (options = {}) =>
    await scopes.detach(async () => await kernel.readiness.run(options))
  // `readiness` is on the prototype, so that an app's own resource can take the name.
  return Object.setPrototypeOf(tenancy, { readiness }) as Tenancy
}
