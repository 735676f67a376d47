// A statement that is prepared in one tenant's schema is planned anew in the next, and fails there if it has a type
// that each schema has its own of. So each schema prepares its own copy, and a tenant keeps to one connection where it
// can, so that a connection holds the plans and the catalogue entries of a part of the tenants, and not of all.
import type { Connection } from './connection.js'

/** Each takes tens of kilobytes in its Postgres process. */
const MAX_PER_CONNECTION = 500
/**
 * One newcomer in this many replaces an old plan, so that what is used often gets in, and a sweep over all tenants
 * changes little.
 */
const TURNOVER = 64

/** The schemas' statements that one connection keeps prepared. */
export class SchemaPlans {
  /** The oldest first. */
  readonly #texts = new Set<string>()
  #refused = 0

  admits (text: string): boolean {
    if (this.#texts.has(text)) return true
    if (this.#texts.size === MAX_PER_CONNECTION) {
      if (++this.#refused % TURNOVER !== 0) return false
      this.#texts.delete(this.#texts.values().next().value as string)
    }
    this.#texts.add(text)
    return true
  }
}

/** Where one schema tenant's statements are prepared. */
export class Home {
  readonly #mark: string
  #connection: Connection | undefined

  /** `id` is that of the placement, since a schema that is dropped and made again has new types under the old names. */
  constructor (id: string) {
    this.#mark = `\n/* ${id.replace(/\W/g, '')} */`
  }

  get connection (): Connection | undefined {
    if (this.#connection?.isClosed === true) this.#connection = undefined
    return this.#connection
  }

  /** The schema's own spelling of the statement, or `undefined` if the connection has no room for it. */
  preparedOn (connection: Connection, text: string): string | undefined {
    const own = text + this.#mark
    if (connection.plans.admits(own)) {
      this.#connection = this.connection ?? connection
      return own
    }
    if (connection === this.#connection) this.#connection = undefined
    return undefined
  }
}
