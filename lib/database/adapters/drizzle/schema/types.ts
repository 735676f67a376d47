// The types of tenantTable's options and result.
import type { BuildColumns, BuildExtraConfigColumns, HasDefault, NotNull } from 'drizzle-orm'
import type {
  PgColumnBuilderBase,
  PgTableExtraConfig,
  PgTableExtraConfigValue,
  PgTableWithColumns,
  PgTextBuilderInitial
} from 'drizzle-orm/pg-core'

export type ColumnBuilders = Record<string, PgColumnBuilderBase>

/** A column that is never null, and that an insert may omit. */
type Filled<TBuilder extends PgColumnBuilderBase> = HasDefault<NotNull<TBuilder>>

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
  : WithDefaults<TColumns, TContextKey> & {
    tenantId: Filled<PgTextBuilderInitial<'tenant_id', [string, ...string[]]>>
  }

/** What `tenantTable` returns: an ordinary Drizzle table. */
export type TenantTable<
  TName extends string,
  TColumns extends ColumnBuilders,
  TKey = undefined,
  TContextKey = never
> = PgTableWithColumns<{
  name: TName
  schema: undefined
  columns: BuildColumns<TName, TenantColumns<TColumns, TKey, TContextKey>, 'pg'>
  dialect: 'pg'
}>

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
  /** Indexes, constraints and policies, as in the third argument of `pgTable`. */
  extra?: (
    table: BuildExtraConfigColumns<TName, TenantColumns<TColumns, TKey>, 'pg'>
  ) => PgTableExtraConfigValue[] | PgTableExtraConfig
}
