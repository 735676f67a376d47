import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import type { Awaitable } from '../../shared/awaitable.js'
import { isThenable } from '../../shared/checks.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Lineage } from './lineage.js'
import type { PendingWork } from './pending-work.js'
import { ScopeFacade, ScopeState } from './state.js'
import type { TenantHandle } from './tenant-handles.js'
import type { Scope } from './types.js'

const MAX_DEPTH = 100

/**
 * How a new scope relates to the current one. A `nested` scope keeps the current contexts if it has the same tenant.
 * The other kinds start with no contexts, and a `job` scope also has no user.
 */
export type RunKind = 'nested' | 'independent' | 'job'

/** Tracks the current scope. Each app has its own instance, so two apps in one process never share a tenant. */
export class Scopes {
  /** Whether the app uses contexts. If it does not, scopes need not record which scope they were started from. */
  hasContexts = false
  readonly work: PendingWork
  readonly #storage = new AsyncLocalStorage<ScopeState | undefined>()
  readonly #Facade = class Scope extends ScopeFacade {}
  readonly #findLineage: (tenant: Tenant) => Lineage | Promise<Lineage>

  constructor (work: PendingWork, findLineage: (tenant: Tenant) => Lineage | Promise<Lineage>) {
    this.work = work
    this.#findLineage = findLineage
  }

  current (): ScopeState | undefined {
    return this.#storage.getStore()
  }

  enter<Args extends unknown[], T> (state: ScopeState | undefined, work: (...args: Args) => T, ...args: Args): T {
    return this.#storage.run(state, work, ...args)
  }

  /**
   * Runs work with no scope. Use it for work that may start timers or connections, which would otherwise keep the
   * caller's tenant for as long as they last.
   */
  readonly detach = <T>(work: () => T): T => this.enter(undefined, work)

  /**
   * Finds the scope whose contexts apply to a call on `state`. `withContext()` creates a child of `state`. This returns
   * the innermost such child that is running, even if it has entered another tenant since, or else `state`.
   */
  effectiveScope (state: ScopeState): ScopeState {
    if (!this.hasContexts) return state
    if (state.isResourceScope) {
      // A resource's scope takes the contexts of its caller. A resource that keeps `scope.db` would otherwise read rows
      // outside them.
      const contexts = this.findCaller(state)?.contexts
      return contexts === undefined ? state : state.fork(contexts)
    }
    for (let each = this.current(); each !== undefined && each !== state; each = each.startedFrom) {
      if (each.descendsFrom(state)) return each.contexts === state.contexts ? state : each
    }
    return state
  }

  /** The innermost running scope that has the same tenant. */
  findCaller ({ handle }: ScopeState): ScopeState | undefined {
    let each = this.current()
    while (each !== undefined && each.handle !== handle) each = each.startedFrom
    return each
  }

  toScope (state: ScopeState): Scope {
    state.facade ??= new this.#Facade(state) as unknown as Scope
    return state.facade
  }

  define (name: string, get: (state: ScopeState) => unknown): void {
    Object.defineProperty(this.#Facade.prototype, name, {
      configurable: true,
      get (this: ScopeFacade) { return get(ScopeFacade.getState(this)) }
    })
  }

  run<T>(
    handle: TenantHandle | null,
    work: (scope: Scope) => Awaitable<T>,
    tenant: Tenant | null = handle?.tenant ?? null,
    kind: RunKind = 'independent'
  ): Promise<T> {
    const lineage = tenant === null ? undefined : this.#findLineage(tenant)
    return lineage instanceof Promise
      ? this.work.track(async () => await this.#start(handle, tenant, await lineage, kind, work))
      : this.#start(handle, tenant, lineage, kind, work)
  }

  #start<T>(
    handle: TenantHandle | null,
    tenant: Tenant | null,
    lineage: Lineage | undefined,
    kind: RunKind,
    work: (scope: Scope) => Awaitable<T>
  ): Promise<T> {
    const current = this.current()
    const state = new ScopeState(handle, tenant, current?.resolution, lineage)
    state.isJob = kind === 'job' || current?.isJob === true
    if (kind === 'nested' && this.hasContexts && current?.handle === handle) {
      Object.assign(state, { contexts: current.contexts, contextParent: current })
    }
    return this.within(state, work)
  }

  /** Runs the work as the scope's tenant, with sharing disabled. */
  async withoutSharing<T>(
    { handle, tenant, resolution, lineage, isJob }: ScopeState,
    work: () => Awaitable<T>
  ): Promise<T> {
    return await this.within(
      Object.assign(new ScopeState(handle, tenant, resolution, lineage), { isSharingDisabled: true, isJob }),
      work
    )
  }

  /**
   * Runs the work in a new scope, and then releases the scope's resources. The result is awaited inside the scope,
   * because a query builder does its work only when it is awaited.
   */
  within<T> (state: ScopeState, work: (scope: Scope) => Awaitable<T>): Promise<T> {
    const current = this.current()
    // Nested scopes inherit "sharing disabled". Jobs that are started from here do not.
    state.isSharingDisabled ||= current?.isSharingDisabled === true && state.isJob === current.isJob
    if (this.hasContexts && current !== undefined) {
      // The chain has a limit, because a loop that starts each scope from the previous one would otherwise keep them
      // all in memory.
      if (current.depth < MAX_DEPTH) Object.assign(state, { startedFrom: current, depth: current.depth + 1 })
      else state.contextParent = undefined
    }
    return this.enter(state, this.#complete<T>, state, work)
  }

  /** This is not an async function, which would create one more promise. On Node 20, each runs the async hooks. */
  readonly #complete = <T>(state: ScopeState, work: (scope: Scope) => Awaitable<T>): Promise<T> => {
    if (!this.work.isClosed) state.work = this.work
    this.work.begin()
    try {
      return Promise.resolve(work(this.toScope(state))).then(
        (value) => {
          this.#end(state)
          return value
        },
        (error: unknown) => {
          this.#end(state)
          throw error
        }
      )
    } catch (error) {
      this.#end(state)
      return Promise.reject(error)
    }
  }

  #end (state: ScopeState): void {
    state.release()
    this.work.end()
  }

  bind<This, Args extends unknown[], T> (work: (this: This, ...args: Args) => T): (this: This, ...args: Args) => T {
    const state = this.current()
    const enter = (call: () => T): T => this.enter(state, call)
    return function (...args) {
      const release = state?.hold()
      let result: T | undefined
      try {
        result = enter(() => {
          const value = work.apply(this, args)
          return isThenable(value) ? Promise.resolve(value).finally(release) as T : value
        })
        return result
      } finally {
        if (!isThenable(result)) release?.()
      }
    }
  }

  bindEvents (emitter: EventEmitter, state: ScopeState): void {
    const emit = emitter.emit.bind(emitter)
    emitter.emit = (...args) => this.enter(state, emit, ...args)
  }

  /**
   * On Node 20 an enabled AsyncLocalStorage slows every promise in the process. Work that is still running keeps its
   * scope, so that it is told that the app has closed, and not that it has no tenant.
   */
  close (): void {
    this.work.isClosed = true
    this.work.onIdle(() => this.#storage.disable())
  }
}
