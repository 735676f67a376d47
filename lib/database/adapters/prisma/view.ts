// Makes `scope.prisma`. The app's one Prisma client works for whichever tenant is current, so a view is a proxy that
// makes its own scope the current one for each call. A Prisma query starts only when it is awaited, so the same goes
// for the promises that the calls return.
import { isGeneratorObject } from 'node:util/types'
import type { Scopes } from '../../../core/scope/scopes.js'
import { getState, type ScopeState } from '../../../core/scope/state.js'
import type { ResourceOwner } from '../../../core/scope/types.js'
import { isObject, isThenable } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'

type Method = (...args: unknown[]) => unknown

interface Query {
  readonly promise: PromiseLike<unknown>
  readonly owner: ResourceOwner
}

const PROMISE_METHODS: readonly unknown[] = ['then', 'catch', 'finally']
const GENERATOR_METHODS = ['next', 'return', 'throw'] as const

/** The queries that views have returned. Each key is the proxy that the app was given. */
const queries = new WeakMap<object, Query>()

const isPrismaPromise = (value: unknown): value is PromiseLike<unknown> =>
  isObject(value) && Reflect.get(value, Symbol.toStringTag) === 'PrismaPromise'

/** `null` for the central site. */
function findState (owner: ResourceOwner): ScopeState | null {
  const scope = owner.scope()
  return scope === null ? null : getState(scope)
}

/** The proxy's target is empty, because a client is a proxy too, and checking a value against it is slow. */
function createProxy (target: object, get: (key: string, value: unknown) => unknown): object {
  const proxy: object = new Proxy({}, {
    get: (_, key) => typeof key === 'symbol' ? Reflect.get(target, key) : get(key, Reflect.get(target, key)),
    has: (_, key) => key in target,
    ownKeys: () => Reflect.ownKeys(target),
    getOwnPropertyDescriptor (_, key) {
      const { enumerable } = Reflect.getOwnPropertyDescriptor(target, key) ?? {}
      if (enumerable !== undefined) return { enumerable, configurable: true, get: () => Reflect.get(proxy, key) }
    },
    getPrototypeOf: () => Object.getPrototypeOf(target),
    set: (_, key) => {
      const message = `All tenants share this client, so ${String(key)} cannot be set. Use $extends`
      throw new TenancyError('UNSUPPORTED', message)
    }
  })
  return proxy
}

export class PrismaViews {
  readonly #scopes: Scopes

  constructor (scopes: Scopes) {
    this.#scopes = scopes
  }

  /** `client` may also be an extended client, or that of an interactive transaction. */
  create (client: object, owner: ResourceOwner): object {
    return createProxy(client, (key, value) => {
      if (key.startsWith('_') || key === 'constructor') return value
      if (typeof value === 'function') return this.#wrapClientMethod(key, value.bind(client), owner)
      if (!isObject(value)) return value
      if (key === '$parent') return this.create(value, owner)
      return createProxy(value, (_, member) => this.#wrapMember(value, member, owner))
    })
  }

  #wrapClientMethod (name: string, method: Method, owner: ResourceOwner): Method {
    switch (name) {
      case '$transaction':
        return async (work, options) => await this.#transact(method, owner.derive(), work, options)
      case '$extends':
        return (extension) => this.create(method(extension) as object, owner)
      case '$connect':
      case '$disconnect':
        return async () => {}
      case '$on':
        return () => {
          throw new TenancyError('UNSUPPORTED', "A listener hears all tenants' queries. Add it in the client option")
        }
      default:
        return (...args) => this.#call(owner, () => method(...args))
    }
  }

  #wrapMember (target: object, member: unknown, owner: ResourceOwner): unknown {
    if (typeof member !== 'function') return member
    return (...args: unknown[]) => this.#call(owner, () => member.apply(target, args))
  }

  #enter<T> (state: ScopeState | null | undefined, work: () => T): T {
    if (state === null) return work()
    // Whether sharing is disabled depends on the caller, such as the app's user lookup, and not on the view.
    const mustDisableSharing = state?.isSharingDisabled === false && this.#scopes.current()?.isSharingDisabled === true
    const entered = mustDisableSharing ? Object.assign(state.fork(state.contexts), { isSharingDisabled: true }) : state
    return this.#scopes.enter(entered, work)
  }

  /** An extension's method may start queries before it returns, so it runs in the scope too. */
  #call (viewOwner: ResourceOwner, work: () => unknown): unknown {
    const owner = viewOwner.derive()
    let state: ScopeState | null | undefined
    try {
      state = findState(owner)
    } catch {
      // The call then runs with no tenant, and its query fails with this error when it is awaited.
    }
    const result = this.#enter(state, work)
    return isPrismaPromise(result) ? this.#wrapQuery({ promise: result, owner }) : this.#wrapMethods(result, owner)
  }

  /** An extension's method may return a generator, or an object with further methods, which query later. */
  #wrapMethods (value: unknown, owner: ResourceOwner): unknown {
    if (!isObject(value) || isThenable(value)) return value
    if (isGeneratorObject(value)) {
      const methods = GENERATOR_METHODS.map((name) => [name, this.#wrapMember(value, value[name], owner)])
      return Object.assign(Object.create(Object.getPrototypeOf(value)), Object.fromEntries(methods))
    }
    const entries = Object.getPrototypeOf(value) === Object.prototype ? Object.entries(value) : []
    if (!entries.some(([, member]) => typeof member === 'function')) return value
    return Object.fromEntries(entries.map(([key, member]) => [key, this.#wrapMember(value, member, owner)]))
  }

  #wrapQuery (query: Query): object {
    const { promise, owner } = query
    const start = (): Promise<unknown> => new Promise((resolve, reject) => {
      this.#enter(findState(owner), () => promise.then(resolve, reject))
    })
    const proxy = createProxy(promise, (key, value) => {
      // The caller's callbacks are added outside the scope, so they run as the caller.
      if (PROMISE_METHODS.includes(key)) return (...args: [never]) => start()[key as 'then'](...args)
      // The other methods are relations, as in `findUnique(…).posts()`.
      return this.#wrapMember(promise, value, owner)
    })
    queries.set(proxy, query)
    return proxy
  }

  #transact (transaction: Method, owner: ResourceOwner, work: unknown, options: unknown): unknown {
    const state = findState(owner)
    const caller = this.#scopes.current()
    const input = typeof work === 'function'
      ? (tx: object) => this.#scopes.enter(caller, async () => await work(this.create(tx, owner)))
      : Array.isArray(work) ? work.map((each) => toBatchMember(each, state)) : work
    return this.#enter(state, () => transaction(input, options))
  }
}

/** All queries of a batch run in the transaction's scope, so each must have asked for the same rows as that scope. */
function toBatchMember (value: object, state: ScopeState | null): unknown {
  const query = queries.get(value)
  if (query === undefined) return value
  const own = findState(query.owner)
  if (own?.handle === state?.handle && own?.contexts === state?.contexts) return query.promise
  throw new TenancyError(
    'WRONG_SCOPE',
    'A query in this batch was made for another tenant or other contexts. Make them all with the same client'
  )
}
