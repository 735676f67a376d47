// During a deploy, processes with different `sharedTables` options use the same tenant roles. Each records its list in
// the central database, so that none revokes what another still needs. A list has one of three states:
// - `active`: a process with this list has booted, and other processes leave its tables open.
// - `replaced`: a list that had never been seen before has been recorded since, which is certainly a newer release's.
// - `inactive`: a process with another list has migrated since. That may have been an older release or a return to one,
//   so the list's tables are closed, but a process that still has the list and needs them may make it active again.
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
      const [own] = await sql`select state from ${this.#table(sql)} where checksum = ${this.#checksum}`
      if (own === undefined) await this.#insert(sql)
      else if (own.state !== 'active') await this.#activate(sql)
    })
  }

  /** The tables of the other active lists. */
  async listOtherTables (): Promise<ListedTable[]> {
    const lists = await this.#query((sql) => sql<Array<{ tables: string }>>`
      select tables::text from ${this.#table(sql)} where state = 'active' and checksum <> ${this.#checksum}`)
    return lists.flatMap(({ tables }) => JSON.parse(tables) as ListedTable[])
  }

  /** From now on, a table that only other lists name loses its grants. */
  async deactivateOthers (): Promise<void> {
    await this.#query((sql) => sql`
      update ${this.#table(sql)} set state = 'inactive' where state = 'active' and checksum <> ${this.#checksum}`)
  }

  /** Makes this process's list active again, unless it has been replaced. Resolves to whether it is active. */
  async reactivate (): Promise<boolean> {
    const updated = await this.#query((sql) => sql`
      update ${this.#table(sql)} set state = 'active'
      where checksum = ${this.#checksum} and state <> 'replaced' returning state`)
    return updated.length > 0
  }

  async #insert (sql: ISql): Promise<void> {
    await sql`
      with added as (
        insert into ${this.#table(sql)} values (${this.#checksum}, ${this.#json}::text::jsonb, 'active')
        on conflict do nothing returning state
      )
      update ${this.#table(sql)} set state = 'replaced' where state <> 'replaced' and exists (select from added)`
  }

  async #activate (sql: ISql): Promise<void> {
    await sql`update ${this.#table(sql)} set state = 'active' where checksum = ${this.#checksum}`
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
