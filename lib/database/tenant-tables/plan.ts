// Decides each table's tenant column and sharing level.
import { TenancyError } from '../../shared/errors.js'
import { SHARING_POLICY } from '../../shared/postgres/session-settings.js'
import { quote } from '../../shared/text.js'
import { unquoteName } from '../sql/identifiers.js'
import { toIdType, type IdType, type SharingLevel } from '../sql/tenant-policies.js'
import type { Catalogue, Column, Table } from './catalogue.js'
import { findByName } from './selection.js'
import type { ConversionRequest, Plan, TenantTable } from './types.js'

const DEFAULT_COLUMN = 'tenant_id'

export const readsTenantId = (sql: string | null | undefined): boolean => sql?.includes("'tenancy.tenant_id'") === true

export function readSharingLevel ({ policies }: Table): SharingLevel {
  if (!policies.some(({ name }) => name === SHARING_POLICY)) return 'none'
  const update = policies.find(({ name }) => name === 'tenancy_update')
  return update === undefined || readsTenantId(update.using) ? 'reads' : 'writes'
}

/** Checks that a column can hold an id and take a default. `idName` is "tenant" or the name of a context. */
export function requireIdType (table: Table, column: Column, idName: string): IdType {
  const subject = `The ${idName} column ${quote(column.name)} of the table ${quote(table.name)}`
  const type = toIdType(column.type)
  if (type === undefined) {
    const message = `${subject} is of type ${quote(column.type)}. Make it text, varchar, integer, bigint or uuid`
    throw new TenancyError('INVALID', message)
  }
  if (!column.isComputed && column.default?.startsWith('nextval(') !== true) return type
  throw new TenancyError(
    'INVALID',
    `${subject} has generated values, so it cannot take the current ${idName}'s id. Choose another column, or leave ` +
      'the table out'
  )
}

function findTenantColumn (table: Table, typed: string | undefined): Column | undefined {
  const { columns, tenantColumn } = table
  if (tenantColumn !== undefined) return columns.find(({ name }) => name === tenantColumn)
  const found = (typed === undefined ? undefined : findByName(columns, typed)) ??
    columns.find((column) => readsTenantId(column.default) && !column.isNullable && toIdType(column.type))
  if (found !== undefined || typed !== undefined || !columns.some(({ name }) => name === DEFAULT_COLUMN)) return found
  // The name alone does not show that the column holds the ids of this plugin's tenants.
  throw new TenancyError(
    'INVALID',
    `The table ${quote(table.name)} has a column ${DEFAULT_COLUMN} already. To use it, pass --column ` +
      `${DEFAULT_COLUMN}. To add another, pass --column with a new name`
  )
}

/** A new column takes the type of the tenant columns that its foreign keys may have to match. */
function chooseNewType ({ foreignKeys }: Catalogue, known: ReadonlyMap<number, IdType>, chosen: Set<number>): IdType {
  const neighbours = foreignKeys.flatMap(({ table, target }) =>
    [...chosen.has(table) ? [target] : [], ...chosen.has(target) ? [table] : []])
  const types = new Set([...chosen, ...neighbours].flatMap((oid) => known.get(oid) ?? []))
  if (types.has('bigint')) types.delete('integer')
  return types.size === 1 ? [...types][0] as IdType : 'text'
}

export function createPlan (
  catalogue: Catalogue,
  chosenTables: readonly Table[],
  request: ConversionRequest,
  warn: (text: string) => void
): Plan {
  const chosenOids = new Set(chosenTables.map(({ oid }) => oid))
  const roots = [...catalogue.tables.values()]
    .filter(({ oid, isPartition, tenantColumn }) => chosenOids.has(oid) || (!isPartition && tenantColumn !== undefined))
  const columns = new Map(roots.map((table) => [table.oid, findTenantColumn(table, request.column)]))
  const types = new Map(roots.flatMap((table): Array<[number, IdType]> => {
    const column = columns.get(table.oid)
    if (column === undefined) return []
    const isProtected = table.tenantColumn !== undefined
    return [[table.oid, isProtected ? toIdType(column.type) ?? 'text' : requireIdType(table, column, 'tenant')]]
  }))
  const newType = chooseNewType(catalogue, types, chosenOids)
  const typed = request.column ?? DEFAULT_COLUMN
  const newName = findByName([...columns.values()].flatMap((column) => column ?? []), typed)?.name ?? unquoteName(typed)

  const tenantTables = new Map<number, TenantTable>()
  for (const table of catalogue.tables.values()) {
    const root = catalogue.tables.get(table.root)
    if (root === undefined || !columns.has(root.oid)) continue
    const existing = columns.get(root.oid)
    const isChosen = chosenOids.has(root.oid)
    const sharing = (isChosen ? request.sharing : undefined) ?? readSharingLevel(root)
    const type = types.get(root.oid) ?? newType
    tenantTables.set(table.oid, { table, isChosen, column: existing?.name ?? newName, existing, type, sharing })
  }
  const chosen = [...tenantTables.values()].filter(({ table }) => chosenOids.has(table.oid))
  return { catalogue, chosen, tenantTables, movableKeys: request.movableKeys, warn }
}
