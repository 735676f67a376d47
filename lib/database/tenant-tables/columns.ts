// Adds or adopts the tenant column, and gives the existing rows their tenant.
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { buildCurrentTenantId, CANONICAL_ID_PATTERNS } from '../sql/tenant-policies.js'
import { readsTenantId } from './plan.js'
import { alterTable } from './statements.js'
import type { Plan, TenantTable } from './types.js'

const INTEGER_BITS = { integer: 32, bigint: 64 }

/** A tenant whose id is spelled in any other way than Postgres prints it would never see its rows. */
function assertFitsColumn ({ table, column, type }: TenantTable, id: string): void {
  if (type === 'text') return
  const isCanonical = new RegExp(CANONICAL_ID_PATTERNS[type]).test(id)
  if (isCanonical && (type === 'uuid' || BigInt.asIntN(INTEGER_BITS[type], BigInt(id)) === BigInt(id))) return
  throw new TenancyError(
    'INVALID',
    `The column ${quote(column)} of the table ${quote(table.name)} is of type ${type}, so --first-tenant must be ` +
      `such a value, written as Postgres prints it, but is ${quote(id)}`
  )
}

/** A tenant's own schema or database is migrated with that tenant's id set, and its rows must get that id. */
function buildFirstValue (target: TenantTable, firstTenant: string): string {
  assertFitsColumn(target, firstTenant)
  return `coalesce(${buildCurrentTenantId(target.type)}, ${literal(firstTenant)})`
}

export function buildTenantColumn (plan: Plan, target: TenantTable, firstTenant: string | undefined): string[] {
  const { table, existing, type } = target
  if (table.tenantColumn !== undefined && readsTenantId(existing?.default)) return []
  const column = identifier(target.column)
  const current = buildCurrentTenantId(type)
  const setDefault = alterTable(table, `alter column ${column} set default ${current}`)
  if (existing === undefined) {
    // Postgres gives the existing rows a new column's default without rewriting them, or firing their triggers.
    const add = (value: string): string => alterTable(table, `add column ${column} ${type} not null default ${value}`)
    return firstTenant === undefined ? [add(current)] : [add(buildFirstValue(target, firstTenant)), setDefault]
  }

  if (existing.default !== null && !readsTenantId(existing.default)) {
    plan.warn(`The current tenant's id replaces the default of ${quote(existing.name)} in ${quote(table.name)}`)
  }
  if (!existing.isNullable) return [setDefault]
  const setNotNull = alterTable(table, `alter column ${column} set not null`)
  if (firstTenant === undefined) return [setDefault, setNotNull]
  return [
    `update ${identifier(table.name)} set ${column} = ${buildFirstValue(target, firstTenant)} where ${column} is null`,
    // Postgres refuses to alter a table whose update has left deferred checks pending.
    'set constraints all immediate',
    setDefault,
    setNotNull
  ]
}
