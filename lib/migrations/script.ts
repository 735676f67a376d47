/** One SQL file of a migration, decoded and checked. */
export interface Script {
  /** With no byte-order mark, and with LF line ends. */
  readonly text: string
  /** False if the file has the comment `-- tenancy:no-transaction`. */
  readonly isTransactional: boolean
}

export interface Migration {
  readonly name: string
  /** SHA-256 in hex of the text, less the white space at the ends of its lines outside quotes. This is a stored format. */
  readonly checksum: string
  readonly up: Script
  readonly down: Script | undefined
}

/** What decides how a script is rewritten, apart from the schema's name. */
export interface Dialect {
  /**
   * `own`: a tenant's own schema. `rows`: the schema of the shared rows. `database`: a tenant's own database.
   * `central`: central and shared migrations.
   */
  readonly target: 'own' | 'rows' | 'database' | 'central'
  /** Tables that all tenants share. A tenant's script may refer to them, and may not make, change or drop them. */
  readonly sharedTables: ReadonlySet<string>
  /** Other names that stay in `public`, such as the types and functions of extensions. */
  readonly keptNames: ReadonlySet<string>
}

export interface Step {
  /** One statement, with no semicolon at its end. */
  readonly sql: string
  /** Postgres refuses it inside a transaction, as it does CREATE INDEX CONCURRENTLY and VACUUM. */
  readonly isSolo: boolean
  /** The same work for use inside a transaction, where that exists: the statement less its CONCURRENTLY. */
  readonly blockingSql?: string
  /** For CREATE INDEX CONCURRENTLY with a name: that name, unquoted. */
  readonly indexName?: string
}

export interface Extension {
  readonly name: string
  /** `CREATE EXTENSION IF NOT EXISTS …`, given the schema to put it in unless the statement chose one other than `public`. */
  sqlFor (schema: string): string
}
