// The types of tenantTable's options and result. They use only names that both versions of Drizzle export.
import type { BuildExtraConfigColumns, HasDefault, NotNull } from 'drizzle-orm'
import type {
  PgColumnBuilder,
  pgTable,
  PgTableExtraConfig,
  PgTableExtraConfigValue,
  PgTextBuilder
} from 'drizzle-orm/pg-core'
import type { ByDrizzleVersion } from '../version.js'

export interface AnyColumnBuilder { _: PgColumnBuilder['_'] }

export type ColumnBuilders = Record<string, AnyColumnBuilder>

/** What `text('tenant_id')` returns. */
type TenantIdBuilder = PgTextBuilder<ByDrizzleVersion<{
  name: 'tenant_id'
  dataType: 'string'
  columnType: 'PgText'
  data: string
  enumValues: [string, ...string[]]
  driverParam: string
}, [string, ...string[]]>>

/** A column that is never null, and that an insert may omit. */
type Filled<TBuilder extends AnyColumnBuilder> = HasDefault<NotNull<TBuilder>>

type WithDefaults<TColumns extends ColumnBuilders, TContextKey> = [TContextKey] extends [never]
  ? TColumns
  : { [Key in keyof TColumns]: Key extends TContextKey ? HasDefault<TColumns[Key]> : TColumns[Key] }

/** The given columns plus the tenant column. An insert may omit the tenant column and the columns of contexts. */
export type TenantColumns<TColumns extends ColumnBuilders, TKey = undefined, TContextKey = never> = [TKey] extends [
  string
]
  ? {
      [Key in keyof TColumns]: Key extends TKey
        ? Filled<TColumns[Key]>
        : Key extends TContextKey
          ? HasDefault<TColumns[Key]>
          : TColumns[Key]
    }
  : WithDefaults<TColumns, TContextKey> & { tenantId: Filled<TenantIdBuilder> }

/** What `tenantTable` returns: an ordinary Drizzle table. */
export type TenantTable<
  TName extends string,
  TColumns extends ColumnBuilders,
  TKey = undefined,
  TContextKey = never
> = ReturnType<typeof pgTable<TName, TenantColumns<TColumns, TKey, TContextKey>>>

export interface TenantTableOptions<
  TName extends string,
  TColumns extends ColumnBuilders,
  TKey = undefined,
  TContextKey = never
> {
  /**
   * The key of a text, varchar, integer, bigint or uuid column that holds the tenant's id, in place of a new
   * `tenantId`.
   */
  column?: TKey
  /** Shows a tenant the rows that its sharing model allows, beside its own. */
  sharing?: boolean
  /** With `sharing`: lets a tenant update and delete those rows too. */
  sharedWrites?: boolean
  /** For each context, the key of the column that holds its id. With `required`, a query without the context fails. */
  contexts?: Readonly<Record<string, TContextKey | { readonly column: TContextKey, readonly required?: boolean }>>
  /** With Drizzle 1: how columns that have no name get one from their keys, as in `snakeCase.table`. */
  casing?: 'snake_case' | 'camelCase'
  /** Indexes, constraints and policies, as in the third argument of `pgTable`. */
  extra?: (
    table: BuildExtraConfigColumns<TName, TenantColumns<TColumns, TKey>, 'pg'>
  ) => PgTableExtraConfigValue[] | PgTableExtraConfig
}
