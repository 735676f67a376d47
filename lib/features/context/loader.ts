import type { FastifyRequest } from 'fastify'
import type { Scopes } from '../../core/scope/scopes.js'
import type { ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { input, isObject, option } from '../../shared/checks.js'
import { getContextSet, type ContextSource, type ResolvedContext } from './context-set.js'
import type { Declaration } from './declarations.js'
import { ContextError, isInvalidKeyError } from './errors.js'
import type { ContextValues } from './types.js'

const MAX_LENGTH = 1000

/**
 * Converts a key or an id to text that a Postgres setting can hold, or returns `undefined` if it cannot be one. Empty
 * text is refused, because the policies read an empty setting as "no context".
 */
function toSettingText (value: unknown): string | undefined {
  const text = typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : value
  if (typeof text !== 'string' || text === '' || text.length > MAX_LENGTH) return undefined
  return !text.includes('\0') && text.isWellFormed() ? text : undefined
}

/** Resolves and checks one context, in a scope that has only the contexts that are declared before it. */
export class ContextLoader {
  readonly #scopes: Scopes

  constructor (scopes: Scopes) {
    this.#scopes = scopes
  }

  /**
   * A malformed key, such as an empty or a repeated query parameter, is reported as not found. Treating it as absent
   * would let the request run without the context.
   */
  async loadByKey (
    declared: Declaration,
    given: unknown,
    state: ScopeState,
    request: FastifyRequest | null
  ): Promise<ResolvedContext> {
    const key = toSettingText(typeof given === 'string' ? given.trim() : given)
    if (key === undefined) throw new ContextError(declared.name, 'unknown')
    return await this.#load(declared, { key }, (scope) => declared.definition.resolve(key, scope), state, request)
  }

  async loadFromJob (declared: Declaration, serialized: unknown, state: ScopeState): Promise<ResolvedContext> {
    const { name, definition } = declared
    if (!isObject(serialized) || typeof serialized.id !== 'string') {
      throw input.error(`The context ${name} of the job`, 'as serialize() wrote it', serialized)
    }
    const { id, key, data } = serialized
    const resolved = key !== undefined || definition.deserialize === undefined
      ? await this.loadByKey(declared, key ?? data, state, null)
      : await this.#load(declared, { data }, (scope) => definition.deserialize?.(data, scope), state, null)
    // A key such as a slug may have been reassigned to another record while the job waited.
    if (resolved.id !== id) throw new ContextError(name, 'unknown')
    return resolved
  }

  async #load (
    { name, definition }: Declaration,
    source: ContextSource,
    find: (scope: Scope) => unknown,
    state: ScopeState,
    request: FastifyRequest | null
  ): Promise<ResolvedContext> {
    return await this.#scopes.within(state, async (scope) => {
      let value: unknown
      try {
        value = await find(scope)
      } catch (error) {
        throw isInvalidKeyError(error) ? new ContextError(name, 'unknown', error) : error
      }
      if (value === undefined || value === null || value === false || (Array.isArray(value) && value.length === 0)) {
        throw new ContextError(name, 'unknown')
      }
      const given = definition.id(value)
      const id = toSettingText(given)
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
