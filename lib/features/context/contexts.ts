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
import type { Declaration, Declarations } from './declarations.js'
import { ContextError } from './errors.js'
import { Loader } from './loader.js'
import type { Rule } from './rules.js'
import { ContextSet, getContextSet, type Held } from './context-set.js'

type Work<T> = (scope: Scope) => Awaitable<T>

/** What a context becomes. `kept` is what it was, unless one that it depends on has changed. */
type Step = (declared: Declaration, earlier: ContextSet, kept: Held | undefined) => Awaitable<Held | undefined>

/** The three ways to a new set of contexts: a route's rules, a callback's keys and a job's payload. */
export class Contexts {
  readonly declarations: Declarations
  readonly none: ContextSet
  readonly #scopes: Scopes
  readonly #events: Events
  readonly #loader: Loader
  /** What earlier hooks of each request asked for. */
  readonly #rules = new WeakMap<ScopeState, readonly Rule[]>()

  constructor (declarations: Declarations, scopes: Scopes, events: Events) {
    this.declarations = declarations
    this.none = new ContextSet(declarations.all)
    this.#scopes = scopes
    this.#events = events
    this.#loader = new Loader(scopes)
  }

  /** Sets the request's contexts, all at once and only if all are sound. */
  async use (state: ScopeState, request: FastifyRequest, added: readonly Rule[]): Promise<void> {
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
        return await this.#loader.byKey(declared, key, state.fork(earlier), request)
      }
      if (active.some(({ isRequired }) => isRequired)) throw new ContextError(declared.name, 'absent')
      return undefined
    })
    this.#rules.set(state, rules)
    state.contexts = after
    this.#announce(state, before, after)
  }

  async with<T> (state: ScopeState, keys: unknown, work: Work<T>): Promise<T> {
    if (!isObject(keys)) {
      throw input.error('The first argument of withContext()', 'an object of keys, such as { project: 7 }', keys)
    }
    for (const name of Object.keys(keys)) this.declarations.indexOf(name, 'withContext()')
    return await this.enter(
      state,
      await this.#build(getContextSet(state) ?? this.none, async (declared, earlier, kept) => {
        if (!Object.hasOwn(keys, declared.name)) return kept
        const key = keys[declared.name]
        return key === null ? undefined : await this.#loader.byKey(declared, key, state.fork(earlier), state.request)
      }),
      work
    )
  }

  /** A job that has a context which this app lacks must not run without it, since its queries would reach further. */
  async restore<T> (state: ScopeState, carried: Readonly<Record<string, unknown>>, work: Work<T>): Promise<T> {
    const unknown = Object.keys(carried).find((name) => !Object.hasOwn(this.none.values, name))
    if (unknown !== undefined) {
      throw new TenancyError('INVALID', `The job has the context ${quote(unknown)}, which this app does not declare`)
    }
    return await this.enter(state, await this.#build(this.none, async (declared, earlier) => {
      return Object.hasOwn(carried, declared.name)
        ? await this.#loader.fromJob(declared, carried[declared.name], state.fork(earlier))
        : undefined
    }), work)
  }

  async enter<T> (state: ScopeState, contexts: ContextSet, work: Work<T>): Promise<T> {
    input.function('The callback', work)
    const before = getContextSet(state) ?? this.none
    this.#announce(state, before, contexts)
    try {
      return await this.#scopes.within(state.fork(contexts), work)
    } finally {
      this.#announce(state, contexts, before)
    }
  }

  async #build (before: ContextSet, step: Step): Promise<ContextSet> {
    let set = this.none
    for (const declared of this.declarations.all) {
      const isOutdated = declared.dependsOn.some((name) => set.get(name)?.id !== before.get(name)?.id)
      set = set.with(declared.name, await step(declared, set, isOutdated ? undefined : before.get(declared.name)))
    }
    return set
  }

  #announce ({ tenant, request }: ScopeState, before: ContextSet, after: ContextSet): void {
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
