import type { FastifyReply } from 'fastify'
import type { Awaitable } from '../shared/awaitable.js'
import type { Tenant } from '../shared/tenant.js'
import type { Resolution } from './http/identify/resolver.js'
import type { Page } from './http/links/types.js'
import type { Refusal } from './http/routes/failures.js'
import type { FailureHook } from './http/routes/options.js'
import type { UserDirectory } from './registry/families/sharing.js'
import type { TenantRecord } from './registry/store.js'
import type { TenantLimits } from './scope/limits.js'
import type { ScopeState } from './scope/state.js'
import type { StorageSource, StorageTracker } from './scope/storage-tracking.js'
import type { TenantHandle } from './scope/tenant-handles.js'
import type { Scope } from './scope/types.js'
import type { SecretsTransfer } from './transfer-types.js'

/** The points at which a plugin of this package changes what the core does. They are not public API. */
export interface HookTypes {
  /**
   * Runs once a request's tenant is known, or `error` says why it has none. Returns true if it has handed the request
   * to another route.
   */
  reroute (resolution: Resolution, reply: FastifyReply, error?: unknown): boolean
  /** Names the sites whose own routes a tenant is served, the nearest first. */
  sites (tenant: Tenant, familyRoot: Tenant): readonly string[]
  /** Gives the handler for a kind of refusal. It runs only if the app's own failure hook sent no reply. */
  refusalHandler (kind: Refusal): FailureHook | undefined
  /** Gives the page that a link into a tenant leads to by default. */
  homePage (): Page
  /** Gives the source of users and their memberships, which sharing models and guards ask. */
  userDirectory (): UserDirectory
  /** Loads the contexts that a job carries, and runs the job with them. */
  restoreContexts (
    state: ScopeState,
    carried: Readonly<Record<string, unknown>>,
    job: (scope: Scope) => Awaitable<unknown>
  ): Promise<unknown>
  /** Throws if `tenants.provision()` cannot do what its input asks. It runs for provisioners that have finished too. */
  checkProvision (handle: TenantHandle, input: Readonly<Record<string, unknown>>): Promise<void>
  /** Edits a record whose `domains` the registry is changing, as part of the same write. */
  domainsChanged (record: TenantRecord): TenantRecord
  /** Lists the contexts that a plugin depends on. `requiredBy` starts the message if the app does not declare one. */
  requiredContexts (): ReadonlyArray<{ readonly name: string, readonly requiredBy: string }>
  /** Gives what puts a tenant's secrets into an archive, and reads them from one. */
  secretsTransfer (): SecretsTransfer
  /** Gives the limits of a scope that has a tenant. It returns a promise only while they are being looked up. */
  limits (state: ScopeState): TenantLimits | Promise<TenantLimits>
  /** Adds to one of a tenant's usage counters. It runs for every request and statement, and must not throw. */
  countUsage (handle: TenantHandle, name: string, amount: number): void
  /** Gives what counts tenants' stored bytes and enforces `storageBytes`. */
  storageTracker (): StorageTracker
  /** Gives one of the places where tenants' files are. */
  storageSource (): StorageSource
}

/** The hooks of one app, in the order that they were added. */
export class Hooks {
  readonly #byName: { [Name in keyof HookTypes]: Array<HookTypes[Name]> } = {
    reroute: [],
    sites: [],
    refusalHandler: [],
    homePage: [],
    userDirectory: [],
    restoreContexts: [],
    checkProvision: [],
    domainsChanged: [],
    requiredContexts: [],
    secretsTransfer: [],
    limits: [],
    countUsage: [],
    storageTracker: [],
    storageSource: []
  }

  add<Name extends keyof HookTypes> (name: Name, hook: HookTypes[Name]): void {
    this.#byName[name].push(hook)
  }

  /** The array is live: it also gets the hooks that are added later. */
  all<Name extends keyof HookTypes> (name: Name): ReadonlyArray<HookTypes[Name]> {
    return this.#byName[name]
  }

  /** For a hook that gives one answer, where the plugin that was registered first decides. */
  first<Name extends keyof HookTypes> (name: Name): HookTypes[Name] | undefined {
    return this.#byName[name][0]
  }
}
