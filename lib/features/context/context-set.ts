import type { ScopeContexts } from '../../core/scope/contexts.js'
import type { ScopeState } from '../../core/scope/state.js'
import { option } from '../../shared/checks.js'
import { copyJson } from '../../shared/json.js'
import { contextSetting } from '../../shared/postgres/session-settings.js'
import type { Declaration } from './declarations.js'
import type { ContextValues } from './types.js'

/** A context that has been resolved and checked. */
export interface ResolvedContext {
  readonly value: unknown
  readonly id: string
  /** The key or the data from which the value was loaded. */
  readonly source: ContextSource
}

/**
 * A key for `resolve`, or JSON for `deserialize`. A job records which of the two it has, so that it can still be read
 * after the context's definition has changed.
 */
export type ContextSource = { readonly key: string } | { readonly data: unknown }

/** A context as it is stored in a job. The id lets the worker check that the source still loads the same record. */
export type SerializedContext = ContextSource & { readonly id: string }

/** An immutable set of resolved contexts. Concurrent work can safely start from the same set. */
export class ContextSet implements ScopeContexts {
  readonly values: ContextValues
  /** The name and the value of the Postgres setting for each context that is set. */
  readonly settings: ReadonlyArray<readonly [string, string]>
  readonly #declared: readonly Declaration[]
  readonly #resolved: ReadonlyMap<string, ResolvedContext>

  constructor (declared: readonly Declaration[], resolved: ReadonlyMap<string, ResolvedContext> = new Map()) {
    const values: Record<string, unknown> = {}
    for (const { name } of declared) values[name] = resolved.get(name)?.value ?? null
    this.values = Object.freeze(values) as ContextValues
    this.settings = [...resolved].map(([name, { id }]) => [contextSetting(name), id])
    this.#declared = declared
    this.#resolved = resolved
  }

  get (name: string): ResolvedContext | undefined {
    return this.#resolved.get(name)
  }

  with (name: string, resolved: ResolvedContext | undefined): ContextSet {
    return resolved === undefined ? this : new ContextSet(this.#declared, new Map(this.#resolved).set(name, resolved))
  }

  /** Returns the contexts as a job stores them, or `undefined` if none is set. */
  serialize (): Record<string, SerializedContext> | undefined {
    const entries = this.#declared.flatMap((declared) => {
      const resolved = this.#resolved.get(declared.name)
      if (resolved === undefined) return []
      return [[declared.name, { id: resolved.id, ...serializeSource(declared, resolved) }] as const]
    })
    return entries.length === 0 ? undefined : Object.fromEntries(entries)
  }
}

/** The contexts of a scope, or `undefined` if it has never had any. */
export function getContextSet ({ contexts }: ScopeState): ContextSet | undefined {
  return contexts instanceof ContextSet ? contexts : undefined
}

function serializeSource ({ name, definition }: Declaration, { value, id, source }: ResolvedContext): ContextSource {
  if (definition.serialize === undefined) return definition.deserialize === undefined ? source : { data: id }
  const subject = `What serialize of the context ${name} returns`
  const given = definition.serialize(value)
  const data = typeof given === 'bigint' ? String(given) : given
  if (definition.deserialize !== undefined) return { data: copyJson(subject, data) }
  if (typeof data === 'string' || Number.isSafeInteger(data)) return { key: String(data) }
  throw option.error(subject, 'a key for resolve, since it has no deserialize', given)
}
