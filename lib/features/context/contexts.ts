import type { FastifyRequest } from 'fastify'
import type { Events } from '../../core/registry/events.js'
import type { ContextChange } from '../../core/scope/contexts.js'
import type { Scopes } from '../../core/scope/scopes.js'
import type { ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import type { Awaitable } from '../../shared/awaitable.js'
import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { ContextSet, getContextSet, type ResolvedContext } from './context-set.js'
import type { Declaration, Declarations } from './declarations.js'
import { ContextError } from './errors.js'
import { ContextLoader } from './loader.js'
import type { Rule } from './rules.js'

type Work<T> = (scope: Scope) => Awaitable<T>

/**
 * Returns one context's new value. `earlier` holds the contexts that are declared before it. `kept` is its previous
 * value, or `undefined` if a context that it depends on has changed.
 */
type ResolveStep = (
  declared: Declaration,
  earlier: ContextSet,
  kept: ResolvedContext | undefined
) => Awaitable<ResolvedContext | undefined>

/**
 * Builds a scope's set of contexts, in one of three ways: from a route's rules, from the keys given to `withContext()`,
 * or from a job's payload.
 */
export class Contexts {
  readonly declarations: Declarations
  readonly none: ContextSet
  readonly #scopes: Scopes
  readonly #events: Events
  readonly #loader: ContextLoader
  /** The rules of the `useContext()` hooks that have already run for each request. */
  readonly #rules = new WeakMap<ScopeState, readonly Rule[]>()

  constructor (declarations: Declarations, scopes: Scopes, events: Events) {
    this.declarations = declarations
    this.none = new ContextSet(declarations.all)
    this.#scopes = scopes
    this.#events = events
    this.#loader = new ContextLoader(scopes)
  }

  /** Applies a route's rules. The request's contexts change together, and only if all resolve and pass their checks. */
  async applyRules (state: ScopeState, request: FastifyRequest, added: readonly Rule[]): Promise<void> {
    const rules = [...this.#rules.get(state) ?? [], ...added]
    const before = getContextSet(state) ?? this.none
    const after = await this.#build(before, async (declared, earlier, kept) => {
      const active = rules.filter(
        ({ name, condition }) =>
          name === declared.name && (condition === undefined || earlier.get(condition) !== undefined)
      )
      if (kept !== undefined || active.length === 0) return kept
      const key = await declared.definition.key(request)
      if (key !== undefined && key !== null) {
        return await this.#loader.loadByKey(declared, key, state.fork(earlier), request)
      }
      if (active.some(({ isRequired }) => isRequired)) throw new ContextError(declared.name, 'absent')
      return undefined
    })
    this.#rules.set(state, rules)
    state.contexts = after
    this.#emitChanges(state, before, after)
  }

  /** Implements `withContext()`. */
  async runWithKeys<T> (state: ScopeState, keys: unknown, work: Work<T>): Promise<T> {
    if (!isObject(keys)) {
      throw input.error('The first argument of withContext()', 'an object of keys, such as { project: 7 }', keys)
    }
    for (const name of Object.keys(keys)) this.declarations.requireIndex(name, 'withContext()')
    const contexts = await this.#build(getContextSet(state) ?? this.none, async (declared, earlier, kept) => {
      if (!Object.hasOwn(keys, declared.name)) return kept
      const key = keys[declared.name]
      return key === null ? undefined : await this.#loader.loadByKey(declared, key, state.fork(earlier), state.request)
    })
    return await this.enter(state, contexts, work)
  }

  /**
   * Runs a job with the contexts that were serialised into it. A context that this app does not declare fails the job,
   * because without that context its queries would reach more rows than was intended.
   */
  async restore<T> (state: ScopeState, serialized: Readonly<Record<string, unknown>>, work: Work<T>): Promise<T> {
    const unknown = Object.keys(serialized).find((name) => !Object.hasOwn(this.none.values, name))
    if (unknown !== undefined) {
      throw new TenancyError('INVALID', `The job has the context ${quote(unknown)}, which this app does not declare`)
    }
    const contexts = await this.#build(this.none, async (declared, earlier) => {
      if (!Object.hasOwn(serialized, declared.name)) return undefined
      return await this.#loader.loadFromJob(declared, serialized[declared.name], state.fork(earlier))
    })
    return await this.enter(state, contexts, work)
  }

  /** Runs `work` in a child scope that has these contexts, and emits `contextChanged` on the way in and out. */
  async enter<T> (state: ScopeState, contexts: ContextSet, work: Work<T>): Promise<T> {
    input.function('The callback', work)
    const before = getContextSet(state) ?? this.none
    this.#emitChanges(state, before, contexts)
    try {
      return await this.#scopes.within(state.fork(contexts), work)
    } finally {
      this.#emitChanges(state, contexts, before)
    }
  }

  async #build (before: ContextSet, step: ResolveStep): Promise<ContextSet> {
    let set = this.none
    for (const declared of this.declarations.all) {
      const isOutdated = declared.dependsOn.some((name) => set.get(name)?.id !== before.get(name)?.id)
      set = set.with(declared.name, await step(declared, set, isOutdated ? undefined : before.get(declared.name)))
    }
    return set
  }

  #emitChanges ({ tenant, request }: ScopeState, before: ContextSet, after: ContextSet): void {
    for (const { name } of this.declarations.all) {
      const [was, is] = [before.get(name), after.get(name)]
      if (was === is) continue
      this.#events.emit('contextChanged', {
        name,
        value: is?.value ?? null,
        previous: was?.value ?? null,
        tenant,
        request
      } as ContextChange)
    }
  }
}
