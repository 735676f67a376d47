// Makes the foreign keys between tenant tables include the tenant column on both sides.
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { hashConstraintName } from '../sql/constraint-names.js'
import type { Action, ForeignKey } from './catalogue.js'
import { needsTenantColumn } from './keys.js'
import { addConstraint, buildDeferral, commentOnConstraint, listColumns } from './statements.js'
import type { Plan, TenantTable } from './types.js'

export interface TenantForeignKey {
  /** Without the tenant columns. */
  readonly key: ForeignKey
  readonly from: TenantTable
  readonly to: TenantTable
}

const ACTIONS = { a: 'no action', r: 'restrict', c: 'cascade', n: 'set null', d: 'set default' }

const setsColumns = (action: Action): boolean => action === 'n' || action === 'd'

function refuse (key: ForeignKey, problem: string): TenancyError {
  const subject = `The foreign key ${quote(key.name)} of the table ${quote(key.tableName)}`
  return new TenancyError('UNSUPPORTED', `${subject} ${problem}`)
}

/** A table that is not a tenant table has no column with which to refer to a per-tenant key. */
function checkReferenceFromOutside (plan: Plan, key: ForeignKey, to: TenantTable): void {
  const target = quote(to.table.name)
  if (plan.catalogue.indexes.some((index) => index.oid === key.targetIndex && needsTenantColumn(plan, index))) {
    throw refuse(
      key,
      `refers to a key of ${target} that becomes per-tenant. Convert both tables together, or first drop that ` +
        'foreign key'
    )
  }
  plan.warn(`The table ${quote(key.tableName)} refers to ${target}, and is not a tenant table. If its rows belong to ` +
    'tenants, convert both together')
}

/** A foreign key's action bypasses row security, so a write to a shared row could change another tenant's rows. */
function assertActionsAreSafe ({ key, from, to }: TenantForeignKey): void {
  const action = [key.onDelete, key.onUpdate].find((each) => each !== 'a' && each !== 'r')
  if (action === undefined || to.sharing !== 'writes' || from.sharing === 'writes') return
  throw refuse(
    key,
    `has the action ${ACTIONS[action]}, so a sibling that writes to ${quote(to.table.name)} would change rows that ` +
      'are not its own. First change the action to restrict, or give both tables --share writes'
  )
}

function assertCanBeRebuilt ({ key, from, to }: TenantForeignKey): void {
  const target = quote(to.table.name)
  if (key.columns.includes(from.column) || key.targetColumns.includes(to.column)) {
    throw refuse(
      key,
      `pairs a tenant column with another column. If ${target} is the list of your tenants, leave it out. ` +
        'Otherwise first drop that foreign key'
    )
  }
  if (from.type.replace('bigint', 'integer') !== to.type.replace('bigint', 'integer')) {
    throw refuse(key, `would join tenant columns of types ${from.type} and ${to.type}. First give them one type`)
  }
  if (setsColumns(key.onUpdate)) {
    throw refuse(
      key,
      `has on update ${ACTIONS[key.onUpdate]}, which Postgres would apply to the tenant column too. First change it ` +
        'to cascade, restrict or no action'
    )
  }
}

/** Finds the foreign keys that could point at another tenant's row. Throws if one of them cannot be converted. */
export function findForeignKeysToRebuild (plan: Plan): TenantForeignKey[] {
  return plan.catalogue.foreignKeys.flatMap((key) => {
    const [from, to] = [plan.tenantTables.get(key.table), plan.tenantTables.get(key.target)]
    if (to === undefined || !(to.isChosen || from?.isChosen === true)) return []
    if (from === undefined) {
      checkReferenceFromOutside(plan, key, to)
      return []
    }
    assertActionsAreSafe({ key, from, to })
    const position = key.columns.indexOf(from.column)
    const isPerTenant = key.targetColumns[position] === to.column
    // Prisma writes `on delete set null` with no list of columns, so a delete would fail on the tenant column.
    const setsTenant = setsColumns(key.onDelete) && key.setColumns.length === 0 && key.columns.length > 1
    if (isPerTenant && !setsTenant) return []
    const omitTenant = (names: readonly string[]): readonly string[] =>
      isPerTenant ? names.toSpliced(position, 1) : names
    const columns = { columns: omitTenant(key.columns), targetColumns: omitTenant(key.targetColumns) }
    const found = { key: { ...key, ...columns }, from, to }
    assertCanBeRebuilt(found)
    return [found]
  })
}

function listKeyColumns ({ column }: TenantTable, names: readonly string[], hasPeriod: boolean): string {
  const items = [column, ...names].map(identifier)
  if (hasPeriod) items.push(`period ${items.pop()}`)
  return `(${items.join(', ')})`
}

/**
 * The tenant column is never NULL, so MATCH FULL would refuse a row that refers to nothing. A check takes over its
 * rule that the columns are all NULL or none is.
 */
function buildMatchFullCheck ({ key, from }: TenantForeignKey): string[] {
  const { columns } = key
  if (!key.isMatchFull || columns.length === 1 || !key.isEnforced) return []
  const name = hashConstraintName('fk', [from.table.name, ...columns, 'match_full'], [key.name])
  const check = `check (num_nulls${listColumns(columns)} in (0, ${columns.length}))`
  return [addConstraint(from.table, name, check + (key.isValidated ? '' : ' not valid'))]
}

export function buildForeignKey (foreignKey: TenantForeignKey): string[] {
  const { key, from, to } = foreignKey
  // Without a list of columns, `set null` and `set default` would change the tenant column too.
  const setColumns = key.setColumns.length > 0 ? key.setColumns : key.columns
  const definition = [
    `foreign key ${listKeyColumns(from, key.columns, key.hasPeriod)}`,
    ` references ${identifier(to.table.name)} ${listKeyColumns(to, key.targetColumns, key.hasPeriod)}`,
    key.onUpdate === 'a' ? '' : ` on update ${ACTIONS[key.onUpdate]}`,
    key.onDelete === 'a' ? '' : ` on delete ${ACTIONS[key.onDelete]}`,
    setsColumns(key.onDelete) ? ` ${listColumns(setColumns)}` : '',
    buildDeferral(key),
    key.isEnforced ? '' : ' not enforced',
    key.isEnforced && !key.isValidated ? ' not valid' : ''
  ].join('')
  return [
    addConstraint(from.table, key.name, definition),
    ...commentOnConstraint(from.table, key.name, key.comment),
    ...buildMatchFullCheck(foreignKey)
  ]
}
