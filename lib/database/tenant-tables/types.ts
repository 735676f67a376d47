import type { IdType, SharingLevel } from '../sql/tenant-policies.js'
import type { Catalogue, Column, Table } from './catalogue.js'

export interface ContextRequest {
  readonly name: string
  readonly column: string
  readonly isRequired: boolean
}

/** What the user asks for. Names are as they were typed. */
export interface ConversionRequest {
  readonly tables: readonly string[] | 'all'
  readonly except: readonly string[]
  readonly column: string | undefined
  /** The id of the tenant that gets the existing rows. */
  readonly firstTenant: string | undefined
  /** By default a tenant table keeps the level that it has, and any other table gets `none`. */
  readonly sharing: SharingLevel | undefined
  readonly contexts: readonly ContextRequest[]
  /** Whether a primary key with generated values gets the tenant column too. */
  readonly movableKeys: boolean
}

/** The tables to choose from, and what is known about them beyond the catalogue. */
export interface Source {
  readonly catalogue: Catalogue
  /** The tables that must not become tenant tables, each with the reason, such as `is in sharedTables`. */
  readonly reserved: ReadonlyMap<number, string>
  /** What to do about a table that is not there. */
  readonly missingTableAdvice: string
}

/** A table that is a tenant table once the SQL has run. */
export interface TenantTable {
  readonly table: Table
  /** Whether the user chose it. Any other is a tenant table already. */
  readonly isChosen: boolean
  readonly column: string
  /** The tenant column as it is now, or `undefined` if it has to be added. */
  readonly existing: Column | undefined
  readonly type: IdType
  readonly sharing: SharingLevel
}

/** What each step of the conversion works from. */
export interface Plan {
  readonly catalogue: Catalogue
  readonly chosen: readonly TenantTable[]
  /** By oid. A partition has an entry of its own, with the tenant column of its partitioned table. */
  readonly tenantTables: ReadonlyMap<number, TenantTable>
  readonly movableKeys: boolean
  warn (text: string): void
}

export interface Conversion {
  /** Empty if there is nothing to change. */
  readonly sql: string
  readonly tables: ReadonlyArray<{ readonly name: string, readonly column: string, readonly sharing: SharingLevel }>
  readonly warnings: readonly string[]
}
