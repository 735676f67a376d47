// During a deploy, processes with different `sharedTables` options use the same tenant roles. Each records its list in
// the central database, so that none revokes what another still needs. A list is active from the boot of a process that
// has it, until a list that has never been seen before is recorded, or until a process with another list migrates.
import { createHash } from 'node:crypto'
import { PostgresError, type Helper, type ISql, type Sql } from 'postgres'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import type { DatabaseSettings } from '../settings.js'
import { INSUFFICIENT_PRIVILEGE, UNDEFINED_TABLE } from '../sql/error-codes.js'
import { SHARED_LIST_STEPS } from '../sql/system-tables.js'

/** One entry of a recorded list. This is a stored format. */
export interface ListedTable {
  readonly schema: string
  readonly name: string
  readonly isWritable: boolean
}

const REQUESTER = Symbol('shared table lists')

/** A name with no schema stands for that name in each shared schema. The order of the option does not matter. */
function toListedTables ({ sharedTables, sharedSchemas }: DatabaseSettings): ListedTable[] {
  const entries = sharedTables.flatMap(({ schema: named, name, isWritable }) =>
    (named === undefined ? sharedSchemas : [named]).map((schema) => JSON.stringify({ schema, name, isWritable })))
  return [...new Set(entries)].sort().map((entry) => JSON.parse(entry) as ListedTable)
}

export class SharedTableLists {
  readonly #central: Server
  readonly #systemSchema: string
  readonly #json: string
  readonly #checksum: string

  constructor (central: Server, settings: DatabaseSettings) {
    this.#central = central
    this.#systemSchema = settings.systemSchema
    this.#json = JSON.stringify(toListedTables(settings))
    this.#checksum = createHash('sha256').update(this.#json).digest('hex')
  }

  /** Records this process's list as active. It writes only if something differs. */
  async register (): Promise<void> {
    await this.#central.withClient(MAIN_DATABASE, async (sql) => {
      await setUp(sql, this.#systemSchema, 'shared_table_lists', SHARED_LIST_STEPS)
      const [own] = await sql`select is_active from ${this.#table(sql)} where checksum = ${this.#checksum}`
      if (own === undefined) await this.#insert(sql)
      else if (own.is_active !== true) await this.#activate(sql)
    })
  }

  /** The tables of the other active lists. */
  async listOtherTables (): Promise<ListedTable[]> {
    const lists = await this.#query((sql) => sql<Array<{ tables: string }>>`
      select tables::text from ${this.#table(sql)} where is_active and checksum <> ${this.#checksum}`)
    return lists.flatMap(({ tables }) => JSON.parse(tables) as ListedTable[])
  }

  /** From now on, a table that only other lists name loses its grants. */
  async deactivateOthers (): Promise<void> {
    await this.#query((sql) => sql`update ${this.#table(sql)} set is_active = (checksum = ${this.#checksum})`)
  }

  /** Makes this process's list active again, unless a newer list has replaced it. Resolves to whether it is active. */
  async reactivate (): Promise<boolean> {
    const updated = await this.#query((sql) => sql`
      update ${this.#table(sql)} set is_active = true
      where checksum = ${this.#checksum} and (is_active or id = (select max(id) from ${this.#table(sql)}))
      returning id`)
    return updated.length > 0
  }

  async #insert (sql: ISql): Promise<void> {
    await sql`
      with added as (
        insert into ${this.#table(sql)} (checksum, tables) values (${this.#checksum}, ${this.#json}::text::jsonb)
        on conflict do nothing returning id
      )
      update ${this.#table(sql)} set is_active = false where is_active and exists (select from added)`
  }

  async #activate (sql: ISql): Promise<void> {
    await sql`update ${this.#table(sql)} set is_active = true where checksum = ${this.#checksum}`
  }

  /** There are no lists if the table could not be set up, as for an owner role that may not create it. */
  async #query<Row> (build: (sql: Sql) => PromiseLike<readonly Row[]>): Promise<readonly Row[]> {
    return await this.#central.withClient(MAIN_DATABASE, async (sql) => await build(sql), REQUESTER).catch((error) => {
      if (error instanceof PostgresError && [UNDEFINED_TABLE, INSUFFICIENT_PRIVILEGE].includes(error.code)) return []
      throw error
    })
  }

  #table (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#systemSchema, 'shared_table_lists')
  }
}
