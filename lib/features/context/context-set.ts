import type { ScopeContexts } from '../../core/scope/contexts.js'
import type { ScopeState } from '../../core/scope/state.js'
import { option } from '../../shared/checks.js'
import { copyJson } from '../../shared/json.js'
import { contextSetting } from '../../shared/postgres/session-settings.js'
import type { Declaration } from './declarations.js'
import type { ContextValues } from './types.js'

/** A context that has been resolved and checked. */
export interface Held {
  readonly value: unknown
  readonly id: string
  /** What it was loaded by. */
  readonly source: Source
}

/**
 * A key for `resolve`, or JSON for `deserialize`. A job says which, so that it outlasts a change to the declaration.
 */
export type Source = { readonly key: string } | { readonly data: unknown }

/** How a context travels in a job. The id shows whether its source still leads to the same thing. */
export type Carried = Source & { readonly id: string }

/** The contexts of one moment. It never changes, so parallel work can start from the same one. */
export class ContextSet implements ScopeContexts {
  readonly values: ContextValues
  /** The name and the value of the Postgres setting for each that is set. */
  readonly settings: ReadonlyArray<readonly [string, string]>
  readonly #declared: readonly Declaration[]
  readonly #held: ReadonlyMap<string, Held>

  constructor (declared: readonly Declaration[], held: ReadonlyMap<string, Held> = new Map()) {
    const values: Record<string, unknown> = {}
    for (const { name } of declared) values[name] = held.get(name)?.value ?? null
    this.values = Object.freeze(values) as ContextValues
    this.settings = [...held].map(([name, { id }]) => [contextSetting(name), id])
    this.#declared = declared
    this.#held = held
  }

  get (name: string): Held | undefined {
    return this.#held.get(name)
  }

  with (name: string, held: Held | undefined): ContextSet {
    return held === undefined ? this : new ContextSet(this.#declared, new Map(this.#held).set(name, held))
  }

  /** `undefined` if none is set. */
  serialize (): Record<string, Carried> | undefined {
    const carried = this.#declared.flatMap((declared) => {
      const held = this.#held.get(declared.name)
      return held === undefined ? [] : [[declared.name, { id: held.id, ...sourceOf(declared, held) }] as const]
    })
    return carried.length === 0 ? undefined : Object.fromEntries(carried)
  }
}

/** The contexts of a scope, or `undefined` if it has never had any. */
export function getContextSet ({ contexts }: ScopeState): ContextSet | undefined {
  return contexts instanceof ContextSet ? contexts : undefined
}

function sourceOf ({ name, definition }: Declaration, { value, id, source }: Held): Source {
  if (definition.serialize === undefined) return definition.deserialize === undefined ? source : { data: id }
  const subject = `What serialize of the context ${name} returns`
  const given = definition.serialize(value)
  const data = typeof given === 'bigint' ? String(given) : given
  if (definition.deserialize !== undefined) return { data: copyJson(subject, data) }
  if (typeof data === 'string' || Number.isSafeInteger(data)) return { key: String(data) }
  throw option.error(subject, 'a key for resolve, since it has no deserialize', given)
}
