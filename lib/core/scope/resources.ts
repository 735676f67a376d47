import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { withDeadline } from '../../shared/time.js'
import { centralOwner, createCurrentOwner, createFixedOwner } from './owners.js'
import { ResourcePool, type ResourceStats } from './resource-pool.js'
import type { Scopes } from './scopes.js'
import { noTenant } from './state.js'
import type { TenantHandle } from './tenant-handles.js'
import type { OpenedResource, ResourceDefinition, ViewResource } from './types.js'

const CLOSE_MS = 5000
const POLL_MS = 10
/** Members of `app.tenancy` whose name an app's own resource may take. */
const OVERRIDABLE_MEMBERS: readonly string[] = ['readiness']

interface Targets {
  readonly current: object
  readonly central: object
}

/** Puts each resource on the scopes, on `app.tenancy` and, if it is a view, on `app.tenancy.central`. */
export class Resources {
  readonly #scopes: Scopes
  readonly #log: FastifyBaseLogger
  readonly #pools = new Map<string, ResourcePool>()
  readonly #replaceable = new Set<string>()

  constructor (scopes: Scopes, log: FastifyBaseLogger) {
    this.#scopes = scopes
    this.#log = log
  }

  add (name: string, definition: ResourceDefinition<unknown>, targets: Targets): void {
    if (typeof name !== 'string' || !/^[A-Za-z]\w{0,63}$/.test(name)) {
      throw option.error('The name of a resource', 'a word such as "mailer"', name)
    }
    if (this.#replaceable.delete(name)) {
      for (const target of [targets.current, targets.central]) Reflect.deleteProperty(target, name)
    }
    const isTaken = OVERRIDABLE_MEMBERS.includes(name) ? Object.hasOwn(targets.current, name) : name in targets.current
    // A resource named `then` would make every scope look like a promise.
    if (isTaken || name === 'then') {
      throw new TenancyError(
        'BAD_OPTION',
        `The resource name ${quote(name)} is taken. Choose another, or add this resource only once`
      )
    }
    if (typeof definition === 'object' && definition !== null && 'view' in definition) {
      this.#addView(name, definition, targets)
    } else {
      this.#addOpened(name, definition, targets)
    }
  }

  /** Adds a resource of this package. An app's resource of the same name wins, whether it is added earlier or later. */
  addReplaceable (name: string, definition: ViewResource<unknown>, targets: Targets): void {
    if (name in targets.current) return
    this.#addView(name, definition, targets, true)
    this.#replaceable.add(name)
  }

  /** Adds a member of `app.tenancy` that is no resource. An app's resource of the same name wins here too. */
  addReplaceableMember (name: string, value: unknown, tenancy: object): void {
    if (name in tenancy) return
    Object.defineProperty(tenancy, name, { value, configurable: true, writable: true })
    this.#replaceable.add(name)
  }

  retire (handle: TenantHandle): void {
    for (const pool of this.#pools.values()) pool.retire(handle)
  }

  stats (): Record<string, ResourceStats> {
    return Object.fromEntries([...this.#pools].map(([name, pool]) => [name, pool.stats()]))
  }

  /**
   * Closes each resource once nothing uses it, so that one which is built on another closes first. After `deadline`, a
   * value of `performance.now()`, those that are still in use are closed anyway.
   */
  async close (deadline: number): Promise<void> {
    const pools = [...this.#pools.values()].reverse()
    const shouldWait = (pool: ResourcePool): boolean =>
      pool.isClosing || (!pool.isDrained && performance.now() < deadline)
    for (let waited = 0; waited < CLOSE_MS && pools.some(shouldWait); waited += POLL_MS) {
      for (const pool of pools) pool.closeIdle()
      await sleep(POLL_MS)
    }
    await withDeadline(
      Promise.all(pools.map(async (pool) => await pool.end())),
      CLOSE_MS,
      () => new Error('A close function did not return')
    ).catch((err: unknown) => this.#log.error({ err }, 'gave up waiting for tenant resources to close'))
  }

  #addView (name: string, definition: ViewResource<unknown>, targets: Targets, configurable = false): void {
    option.keys(`The resource ${name}`, definition, ['view'])
    option.function(`view of the resource ${name}`, definition.view)
    const currentView = definition.view(createCurrentOwner(this.#scopes))
    Object.defineProperty(targets.current, name, { value: currentView, configurable })
    Object.defineProperty(targets.central, name, { value: definition.view(centralOwner), configurable })
    this.#scopes.define(name, (state) => {
      state.requireTenant()
      state.views ??= new Map()
      if (!state.views.has(name)) state.views.set(name, definition.view(createFixedOwner(this.#scopes, state)))
      return state.views.get(name)
    })
  }

  #addOpened (name: string, definition: OpenedResource<unknown>, targets: Targets): void {
    option.keys(`The resource ${name}`, definition, ['open', 'close', 'maxIdle'])
    option.function(`open of the resource ${name}`, definition.open)
    option.optionalFunction(`close of the resource ${name}`, definition.close)
    if (definition.maxIdle !== undefined) option.integer(`maxIdle of the resource ${name}`, definition.maxIdle, 0)
    const pool = new ResourcePool(name, definition, this.#scopes, this.#log)
    this.#pools.set(name, pool)
    this.#scopes.define(name, (state) => state.acquire(pool))
    Object.defineProperty(targets.current, name, {
      get: () => {
        const state = this.#scopes.current()
        if (state === undefined) throw noTenant()
        return state.acquire(pool)
      }
    })
  }
}
