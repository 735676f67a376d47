// Checks that loading or removing one tenant's rows does nothing to rows that are not its own. Postgres ignores
// policies when it checks a key or cascades a deletion.
import type { TenancyError } from '../../shared/errors.js'
import { COMMON_ID } from '../../shared/names.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import { isAcrossTenants, type ForeignKey, type UniqueKey } from './constraints.js'
import { hasSqlState, refused } from './errors.js'
import type { Session } from './session.js'
import { toColumnList, toLabel, type TenantTable } from './tables.js'

/** Unique and exclusion violations. */
export const KEY_CONFLICTS = ['23505', '23P01']

export const HOW_TO_MAKE_KEY_MOVABLE = 'Put the tenant column first in that key, and migrate. With Drizzle, use ' +
  'tenantPrimaryKey or tenantUnique, by the steps under "Keys that can move" in the guide to tenant tables. Without ' +
  'Drizzle, put the SQL of fastify-tenancy tenant-table TABLE --movable-keys in a migration'

function keysCollide ({ table, name }: UniqueKey, cause?: unknown): TenancyError {
  return refused(
    `The key ${quote(name)} of the table ${quote(toLabel(table))} is unique across tenants, and another tenant's ` +
      `row has the same value. Keys are never renumbered. ${HOW_TO_MAKE_KEY_MOVABLE}. ` +
      'Or choose schema or database mode',
    cause
  )
}

/** The keys that `assertNoCollision` can check. Any other is checked by Postgres, when the rows are inserted. */
export function listCheckableKeys (keys: readonly UniqueKey[], table: TenantTable): UniqueKey[] {
  return keys.filter((key) => key.table === table && key.isPlain && isAcrossTenants(key) &&
    key.columns.every((column) => table.columns.includes(column)))
}

/** `incoming` is a table with the rows that are to be inserted, under the same column names. */
export async function assertNoCollision (session: Session, key: UniqueKey, incoming: string): Promise<void> {
  const columns = toColumnList(key.columns)
  const found = await session.query(`
    select from ${key.table.from}
    where ${key.table.condition} is not true and (${columns}) in (select ${columns} from ${incoming}) limit 1`)
  if (found.count > 0) throw keysCollide(key)
}

/** Explains an error of Postgres, if it is a collision with another tenant's row. */
export function explainCollision (error: unknown, keys: readonly UniqueKey[]): unknown {
  if (!hasSqlState(error, ...KEY_CONFLICTS)) return error
  const key = keys.find((each) => each.name === error.constraint_name && isAcrossTenants(each))
  return key === undefined ? error : keysCollide(key, error)
}

/**
 * Throws if a row that is not the tenant's refers to one that is. Removing the tenant's rows would fail because of such
 * a row, or would change or delete it. With `locksRows`, no such row can appear until the transaction ends.
 */
export async function assertNotReferenced (
  session: Session,
  keys: readonly ForeignKey[],
  { locksRows = false } = {}
): Promise<void> {
  for (const key of keys) {
    const { table, referenced } = key
    if (referenced === undefined || isPerTenant(key) || table?.condition === 'true') continue
    const own = `${key.referencedName} where ${referenced.condition}`
    if (locksRows) await session.query(`select count(*) from (select from ${own} for update) as locked`)
    const found = await session.query(`
      select from ${key.tableName} where ${table?.condition ?? 'false'} is not true and (${toColumnList(key.columns)})
        in (select ${toColumnList(key.referencedColumns)} from ${own})
      limit 1`)
    if (found.count === 0) continue
    throw refused(
      `Rows of ${printable(key.tableName)} that are not this tenant's refer to its rows in ` +
        `${quote(toLabel(referenced))}. Change those rows, or drop the foreign key ${quote(key.name)}`
    )
  }
}

/** Throws if a row of the tenant's refers to another tenant's. Any tenant may refer to the common rows. */
export async function assertNotReferring (session: Session, keys: readonly ForeignKey[]): Promise<void> {
  for (const key of keys) {
    const { table, referenced } = key
    if (table === undefined || referenced?.tenantColumn === undefined || isPerTenant(key)) continue
    const found = await session.query(`
      select from ${key.tableName} where ${table.condition} and (${toColumnList(key.columns)}) in (
        select ${toColumnList(key.referencedColumns)} from ${key.referencedName}
        where ${referenced.condition} is not true
          and ${identifier(referenced.tenantColumn.name)}::text <> ${literal(COMMON_ID)}
      ) limit 1`)
    if (found.count === 0) continue
    throw refused(
      `Rows of ${quote(toLabel(table))} would refer to another tenant's rows in ${quote(toLabel(referenced))}. ` +
        `Make ${quote(key.name)} a tenantForeignKey and correct those rows, or choose schema or database mode`
    )
  }
}

/** Whether the key can only lead to a row of the same tenant. */
function isPerTenant ({ table, columns, referenced, referencedColumns }: ForeignKey): boolean {
  const position = columns.findIndex((column) => column === table?.tenantColumn?.name)
  return position !== -1 && referencedColumns[position] === referenced?.tenantColumn?.name
}
