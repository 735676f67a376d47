// Pairs a dump's tables with those of the location that it is loaded into. Each of the dump's table and column
// names must be one that the location has, so no other text of an archive becomes SQL.
import type { DatabaseManifest, DumpedTable } from '../../core/transfer-types.js'
import { quote } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { findProtection } from '../sql/catalogue.js'
import { CANONICAL_ID_PATTERNS, toIdType } from '../sql/tenant-policies.js'
import { refused } from './errors.js'
import type { TenantLocation } from './session.js'
import { isSameName, toLabel, type TenantTable } from './tables.js'

export interface TablePair {
  readonly dumped: DumpedTable
  readonly table: TenantTable
}

const INTEGER_LIMITS: Readonly<Record<string, bigint>> = { integer: 2n ** 31n, bigint: 2n ** 63n }

/** Throws if the location has no place for some of the dump's rows. Its other tables are not paired. */
export function matchTables (
  manifest: Pick<DatabaseManifest, 'tables'>,
  tables: readonly TenantTable[],
  location: TenantLocation
): TablePair[] {
  const { sharesTables } = getStrategy(location)
  return manifest.tables.flatMap((dumped) => {
    const table = tables.find((each) => isSameName(each, dumped))
    const label = quote(toLabel(dumped))
    if (table === undefined || (sharesTables && findProtection(table.relation) === undefined)) {
      if (dumped.rows === 0 && table === undefined) return []
      throw refused(sharesTables
        ? `The table ${label} has rows, and is no tenant table in row mode. Make it one with tenantTable or the ` +
          'command tenant-table, or make it a shared table, and migrate. Or choose schema or database mode'
        : `The table ${label} has rows, and the migrations do not create it in ${location.isolation} mode. ` +
          'Add a migration that does, or drop the table at the source')
    }
    // A source in which the table had no policy has its tenant column as an ordinary one.
    const given = dumped.columns.filter((name) => name !== table.tenantColumn?.name)
    const extra = given.find((name, at) => !table.columns.includes(name) || given.indexOf(name) !== at)
    const lacking = table.columns.find((name) => !given.includes(name))
    if ((extra ?? lacking) !== undefined) {
      throw refused(
        `The column ${quote(extra ?? lacking)} of the table ${label} is only at the ` +
          `${extra === undefined ? 'target' : 'source'}, although both have had the same migrations. ` +
          'Run doctor to find the table that was changed by hand, and make the two alike'
      )
    }
    assertIdFits(table, location.tenantId)
    return { dumped, table }
  })
}

/** A cast would turn an id such as `01` into another tenant's. */
function assertIdFits (table: TenantTable, id: string): void {
  const type = toIdType(table.tenantColumn?.type ?? 'text') ?? 'text'
  if (type === 'text') return
  const limit = INTEGER_LIMITS[type]
  const isCanonical = new RegExp(CANONICAL_ID_PATTERNS[type]).test(id)
  if (isCanonical && (limit === undefined || (BigInt(id) < limit && BigInt(id) >= -limit))) return
  throw refused(
    `The tenant column of ${quote(toLabel(table))} has the type ${type}, and cannot hold the id ${quote(id)}. ` +
      'Give the tenant an id of that type'
  )
}
