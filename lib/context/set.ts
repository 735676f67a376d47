import { contextSetting } from '../sql/settings.js'
import { copyJson } from '../tenants/data.js'
import type { Declaration } from './declarations.js'
import type { ContextValues } from './types.js'

/** A context that has been resolved and checked. */
export interface Held {
  readonly value: unknown
  readonly id: string
  /** What it was loaded by: a key, or a job's JSON. */
  readonly source: unknown
}

/** How a context travels in a job. The id shows whether `data` still leads to the same thing. */
export interface Carried {
  readonly id: string
  readonly data: unknown
}

/** The contexts of one moment. It never changes, so parallel work can start from the same one. */
export class ContextSet {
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
    const carried = this.#declared.flatMap(({ name, definition }) => {
      const held = this.#held.get(name)
      if (held === undefined) return []
      const data = definition.serialize !== undefined ? definition.serialize(held.value) : definition.deserialize !== undefined ? held.id : held.source
      return [[name, { id: held.id, data: copyJson(`What serialize of the context ${name} returns`, typeof data === 'bigint' ? String(data) : data) }] as const]
    })
    return carried.length === 0 ? undefined : Object.fromEntries(carried)
  }
}
