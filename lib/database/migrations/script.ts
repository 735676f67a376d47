/** One direction of a migration: SQL that has been decoded and checked, or an export of a module. */
export interface Script {
  /** The file that it comes from. */
  readonly path: string
  /** Has LF line ends and no byte-order mark. Lines that do not run are blank, so line numbers match the file. */
  readonly text: string
  /** False if the file says that its statements commit one by one. */
  readonly isTransactional: boolean
  /** For a JavaScript or TypeScript module, whose `text` is empty: the function to call. */
  readonly moduleExport?: 'up' | 'down'
  /**
   * For a schema module: its code. Such a module gets the result of the option `migrationClient`, and runs as an SQL
   * file does. Any other module is a data module.
   */
  readonly schemaModuleCode?: string
}

export interface Migration {
  /** Its key in the ledger. This is a stored format. */
  readonly name: string
  /**
   * SHA-256 in hex of the text, ignoring white space at the ends of lines outside quotes. This is a stored format.
   */
  readonly checksum: string
  /** For a file with a down section: the checksum of the whole file, which ledgers may hold in place of `checksum`. */
  readonly fileChecksum?: string
  readonly up: Script
  readonly down: Script | undefined
  /** In the tenants' folder, such a migration runs once for each tenant, as that tenant. True for a data module. */
  readonly isPerTenant?: boolean
  /** A per-tenant migration that a new tenant records without running. */
  readonly skipsNewTenants?: boolean
  /** It runs again whenever its file changes, as Flyway's `R__name.sql` does. */
  readonly isRepeatable?: boolean
}

export const isSchemaModule = ({ up }: Migration): boolean => up.schemaModuleCode !== undefined

/** The text in which to search for SQL that a migration may run. */
export const toSearchableText = ({ up }: Migration): string => up.schemaModuleCode ?? up.text

export type Tool =
  'drizzle' | 'prisma' | 'golang-migrate' | 'flyway' | 'dbmate' | 'goose' | 'sql-migrate' | 'kysely' | 'knex'

export interface Folder {
  readonly path: string | undefined
  /** The tool whose layout the folder has. `undefined` for plain numbered files. */
  readonly tool: Tool | undefined
  /** In the order in which they apply. */
  readonly migrations: readonly Migration[]
  /** The names of SQL files that are not run. A ledger may hold them all the same. */
  readonly skipped: ReadonlySet<string>
  readonly warnings: readonly string[]
}

/** One statement, ready to run in one schema. */
export interface Step {
  /** With no semicolon at its end. */
  readonly sql: string
  /** The text from which the ledger's mark for this statement is made. This is a stored format. */
  readonly markedSql: string
  /** Steps with the same number commit together. */
  readonly part: number
  /** Postgres refuses it inside a transaction, as it does CREATE INDEX CONCURRENTLY and VACUUM. */
  readonly isNonTransactional: boolean
  /** The same work for use inside a transaction, where that exists: the statement without CONCURRENTLY. */
  readonly blockingSql?: string
  /** For CREATE INDEX CONCURRENTLY with a name: that name, unquoted. */
  readonly indexName?: string
  /** For a block or a procedure that commits: the bare names of the tables that it uses. */
  readonly tablesUsed?: readonly string[]
  /**
   * Set if the statement changes a setting, either for the rest of the file or until the file's next COMMIT. Each later
   * transaction within that range has to repeat the statement.
   */
  readonly setsUntil?: 'end' | 'commit'
  /** It may add a value to an enum, which cannot be used until it has been committed. */
  readonly addsEnumValue?: boolean
}

export interface Extension {
  readonly name: string
  /** The schema that the statement chose, unless that is `public`. */
  readonly schema: string | undefined
  /** Whether it is created inside a DO block, which may handle a failure to install it. */
  readonly isOptional: boolean
  /** `CREATE EXTENSION IF NOT EXISTS …`, given the schema to put it in if the statement chose none. */
  toSql (schema: string): string
}
