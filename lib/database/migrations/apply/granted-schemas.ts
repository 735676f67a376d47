import type { ISql } from 'postgres'
import { listSchemasWithDefaultGrants } from '../../security/own-grants.js'

/** A signup or a run for a few tenants would take longer to read the whole list than to check each schema. */
const CHECKS_BEFORE_READING = 32

/**
 * The schemas of one database in which the tenant role is known to have its default grants. Checking one schema takes
 * half as long as a small migration, so a run over many tenants reads them all at once.
 */
export class GrantedSchemas {
  #names: ReadonlySet<string> | undefined
  #checks = 0

  has (schema: string): boolean {
    return this.#names?.has(schema) === true
  }

  /** Call this after checking one schema. */
  async recordCheck (sql: ISql, role: string): Promise<void> {
    if (++this.#checks === CHECKS_BEFORE_READING) this.#names = new Set(await listSchemasWithDefaultGrants(sql, role))
  }
}
