import type { FastifyRequest } from 'fastify'
import type { Scopes } from '../../core/scope/scopes.js'
import type { ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { input, isObject, option } from '../../shared/checks.js'
import type { Declaration } from './declarations.js'
import { ContextError, isUnfitKey } from './errors.js'
import { getContextSet, type Held, type Source } from './context-set.js'
import type { ContextValues } from './types.js'

const MAX_LENGTH = 1000

/** Text that can stand in a setting, or `undefined`. An empty one would read there as no context at all. */
function textOf (value: unknown): string | undefined {
  const text = typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : value
  return typeof text === 'string' &&
    text !== '' &&
    text.length <= MAX_LENGTH &&
    !text.includes('\0') &&
    text.isWellFormed()
    ? text
    : undefined
}

/** Resolves and checks one context, in a scope that has only those before it. */
export class Loader {
  readonly #scopes: Scopes

  constructor (scopes: Scopes) {
    this.#scopes = scopes
  }

  /**
   * A key that nothing could have, such as an empty or a repeated parameter, names nothing. It must not pass for no
   * key.
   */
  async byKey (
    declared: Declaration,
    given: unknown,
    state: ScopeState,
    request: FastifyRequest | null
  ): Promise<Held> {
    const key = textOf(typeof given === 'string' ? given.trim() : given)
    if (key === undefined) throw new ContextError(declared.name, 'unknown')
    return await this.#load(declared, { key }, (scope) => declared.definition.resolve(key, scope), state, request)
  }

  async fromJob (declared: Declaration, carried: unknown, state: ScopeState): Promise<Held> {
    const { name, definition } = declared
    if (!isObject(carried) || typeof carried.id !== 'string') {
      throw input.error(`The context ${name} of the job`, 'as serialize() wrote it', carried)
    }
    const { id, key, data } = carried
    const held = key !== undefined || definition.deserialize === undefined
      ? await this.byKey(declared, key ?? data, state, null)
      : await this.#load(declared, { data }, (scope) => definition.deserialize?.(data, scope), state, null)
    // A key such as a slug may have gone to something else while the job waited.
    if (held.id !== id) throw new ContextError(name, 'unknown')
    return held
  }

  async #load (
    { name, definition }: Declaration,
    source: Source,
    find: (scope: Scope) => unknown,
    state: ScopeState,
    request: FastifyRequest | null
  ): Promise<Held> {
    return await this.#scopes.within(state, async (scope) => {
      let value: unknown
      try {
        value = await find(scope)
      } catch (error) {
        throw isUnfitKey(error) ? new ContextError(name, 'unknown', error) : error
      }
      if (value === undefined || value === null || value === false || (Array.isArray(value) && value.length === 0)) {
        throw new ContextError(name, 'unknown')
      }
      const given = definition.id(value)
      const id = textOf(given)
      if (id === undefined) {
        throw option.error(
          `What id of the context ${name} returns`,
          `an integer, or text of 1 to ${MAX_LENGTH} characters`,
          given
        )
      }
      const about = { tenant: state.tenant, context: getContextSet(state)?.values as ContextValues, request }
      if (definition.check !== undefined && (await definition.check(value, about)) !== true) {
        throw new ContextError(name, 'forbidden')
      }
      return { value, id, source }
    })
  }
}
