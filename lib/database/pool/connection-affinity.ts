// A statement that was prepared in one tenant's schema is planned again in another, and fails there if it uses a type
// that each schema defines for itself, such as an enum. So each schema prepares its own copy of a statement. To limit
// the copies, a schema tenant prefers one connection, which then caches plans for some of the tenants instead of all.
import type { Connection } from './connection.js'

/** Each prepared statement takes tens of kilobytes in its Postgres process. */
const MAX_PER_CONNECTION = 500
/**
 * When the set is full, one new statement in this many replaces the oldest. A frequent statement gets in soon, and a
 * pass over all tenants evicts little.
 */
const ADMIT_ONE_IN = 64

/** The schema tenants' statements that one connection keeps prepared. */
export class PreparedStatementSet {
  /** The oldest first. */
  readonly #texts = new Set<string>()
  #misses = 0

  /** Returns whether the statement is in the set afterwards. */
  tryAdd (text: string): boolean {
    if (this.#texts.has(text)) return true
    if (this.#texts.size === MAX_PER_CONNECTION) {
      if (++this.#misses % ADMIT_ONE_IN !== 0) return false
      this.#texts.delete(this.#texts.values().next().value as string)
    }
    this.#texts.add(text)
    return true
  }
}

/** Remembers the connection on which one schema tenant's statements are prepared. */
export class ConnectionAffinity {
  /** The driver finds a prepared statement by its text, so this comment gives the schema a copy of its own. */
  readonly #comment: string
  #connection: Connection | undefined

  /** `id` must change if the schema is dropped and created again, because its types then have new oids. */
  constructor (id: string) {
    this.#comment = `\n/* ${id.replace(/\W/g, '')} */`
  }

  get preferred (): Connection | undefined {
    if (this.#connection?.isClosed === true) this.#connection = undefined
    return this.#connection
  }

  /** Returns the text to prepare for this schema, or `undefined` if the connection has no room for the statement. */
  register (connection: Connection, text: string): string | undefined {
    const schemaText = text + this.#comment
    if (connection.preparedStatements.tryAdd(schemaText)) {
      this.#connection = this.preferred ?? connection
      return schemaText
    }
    if (connection === this.#connection) this.#connection = undefined
    return undefined
  }
}
