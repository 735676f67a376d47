// tenantForeignKey: a foreign key that includes the tenant column on both sides.
import { getTableName } from 'drizzle-orm'
import { toCamelCase, toSnakeCase } from 'drizzle-orm/casing'
import { ForeignKeyBuilder, type PgColumn, type UpdateDeleteAction } from 'drizzle-orm/pg-core'
import { option } from '../../../../shared/checks.js'
import { badOption } from '../../../../shared/errors.js'
import { quote } from '../../../../shared/text.js'
import { IS_DRIZZLE_1 } from '../version.js'
import { getIdType } from './isolation.js'
import { buildConstraintName, type TenantKeyColumns } from './names.js'
import { hasSharedWrites, toTenantKey } from './tenant-column.js'

export interface TenantForeignKeyConfig<TColumns extends [PgColumn, ...PgColumn[]] = [PgColumn, ...PgColumn[]]> {
  columns: TColumns
  /** The primary key of a `tenantTable`, or the columns of one of its `tenantUnique` constraints. */
  foreignColumns: { [Index in keyof TColumns]: PgColumn }
  name?: string
  /** `set null` and `set default` leave the tenant column alone. */
  onDelete?: UpdateDeleteAction
  /** There is no `set null` or `set default`, because on update Postgres would apply it to the tenant column too. */
  onUpdate?: 'cascade' | 'restrict' | 'no action'
}

const PLAIN_ACTIONS = ['cascade', 'restrict', 'no action'] as const

/** Checks actions in the builder's own methods, so that a chained `.onDelete()` or `.onUpdate()` is checked too. */
class TenantForeignKeyBuilder extends ForeignKeyBuilder {
  readonly #key: TenantKeyColumns
  readonly #target: TenantKeyColumns
  readonly #hasOwnName: boolean

  constructor (name: string, columns: TenantKeyColumns, foreignColumns: TenantKeyColumns) {
    super(() => ({ name, columns, foreignColumns }))
    this.#key = columns
    this.#target = foreignColumns
    this.#hasOwnName = name !== buildConstraintName('fk', columns, foreignColumns)
  }

  override onDelete (action: UpdateDeleteAction = 'no action'): this {
    option.oneOf('onDelete of tenantForeignKey', action, [...PLAIN_ACTIONS, 'set null', 'set default'])
    this.#assertActionIsSafe(action)
    if (action !== 'set null' && action !== 'set default') return super.onDelete(action)
    // Name the columns to set, so that the tenant column keeps its value. drizzle-kit 0.x copies the action into the
    // migration unchanged.
    const columns = this.#key.slice(1).map((column) => quoteActionColumn(column, action))
    if (!IS_DRIZZLE_1) return super.onDelete(`${action} (${columns.join(', ')})` as UpdateDeleteAction)
    // drizzle-kit 1.x takes only the plain action. The migration runner adds the list to a key with a generated name.
    if (!this.#hasOwnName) return super.onDelete(action)
    throw badOption(
      `With drizzle-orm 1, a tenantForeignKey of the table ${quote(getTableName(this.#key[0].table))} cannot have ` +
        `both a name and onDelete: '${action}'. Remove the name`
    )
  }

  override onUpdate (action: UpdateDeleteAction = 'no action'): this {
    this.#assertActionIsSafe(option.oneOf('onUpdate of tenantForeignKey', action, PLAIN_ACTIONS))
    return super.onUpdate(action)
  }

  /** A foreign key's action bypasses row security, so a write to a shared row could change another tenant's rows. */
  #assertActionIsSafe (action: UpdateDeleteAction): void {
    const [{ table }, { table: target }] = [this.#key[0], this.#target[0]]
    if (action === 'restrict' || action === 'no action' || !hasSharedWrites(target) || hasSharedWrites(table)) return
    throw badOption(
      `With '${action}', a sibling that writes to ${quote(getTableName(target))} would change rows of ` +
        `${quote(getTableName(table))} that are not its own. ` +
        "Use 'restrict', or give both tables sharedWrites"
    )
  }
}

/** Quotes a column's name for the list in `set null (…)` or `set default (…)`. Throws if it cannot go there. */
function quoteActionColumn ({ name, keyAsName, notNull, table }: PgColumn, action: string): string {
  const subject = `onDelete: '${action}' on the table ${quote(getTableName(table))}`
  if (action === 'set null' && notNull) {
    throw badOption(
      `${subject} needs ${quote(name)} to take NULL. Remove its notNull(), or choose another action`
    )
  }
  // In Drizzle 1, a column knows its final name.
  if (!IS_DRIZZLE_1 && keyAsName && (toSnakeCase(name) !== name || toCamelCase(name) !== name)) {
    throw badOption(
      `${subject} must spell out the column ${quote(name)}, whose name depends on Drizzle's casing. ` +
        `Give the column its name, as in integer('${toSnakeCase(name)}')`
    )
  }
  return `"${name.replaceAll('"', '""')}"`
}

/**
 * For `extra`: a foreign key that can only point at a row of the same tenant. An ordinary foreign key can point at
 * any tenant's row, because Postgres checks it without row security.
 */
export function tenantForeignKey<TColumns extends [PgColumn, ...PgColumn[]]> (
  config: TenantForeignKeyConfig<TColumns>
): ForeignKeyBuilder {
  option.keys('The argument of tenantForeignKey', config, ['columns', 'foreignColumns', 'name', 'onDelete', 'onUpdate'])
  const key = toTenantKey('The columns of tenantForeignKey', config.columns, 'foreignKey()')
  const target = toTenantKey('The foreignColumns of tenantForeignKey', config.foreignColumns, 'foreignKey()')
  const subject = `The foreign key from ${quote(getTableName(key[0].table))} to ${quote(getTableName(target[0].table))}`
  if (key.length !== target.length) {
    throw badOption(`${subject} needs as many foreignColumns as columns, not counting the tenant columns`)
  }
  const types = new Set([key[0], target[0]].map((column) => getIdType(column)?.replace('bigint', 'integer')))
  if (types.size > 1) {
    throw badOption(
      `${subject} joins tenant columns of types ${key[0].getSQLType()} and ${target[0].getSQLType()}. ` +
        'Give them one type, with the column option'
    )
  }
  const { name = buildConstraintName('fk', key, target) } = config
  if (typeof name !== 'string' || name === '' || Buffer.byteLength(name) > 63) {
    throw option.error('The name of tenantForeignKey', 'text of 1 to 63 bytes', name)
  }
  return new TenantForeignKeyBuilder(name, key, target).onDelete(config.onDelete).onUpdate(config.onUpdate)
}
