// Finds the tables that the tenants' migrations create outside the tenant's schema. Schema and row tenants would all
// share such a table, their roles have no access to it, and a purge leaves its rows.
import { printable } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { findSharedTable } from '../../security/common-grants.js'
import { isTable, listRelations, type Relation } from '../../sql/catalogue.js'
import { DATABASE_MODE_ADVICE } from '../rewrite/common-schemas.js'
import type { Dialect } from '../rewrite/dialect.js'

/** Resolves to a message for each such table. Tables listed in `sharedTables` are meant to be shared, so they pass. */
export async function findTablesInOtherSchemas (
  { central, settings }: Cluster,
  placement: PlacementRecord,
  { own, common }: Dialect
): Promise<string[]> {
  // If the central or the shared folder uses the schema too, only the names that the folders create tell them apart.
  function isFromTenantFolder ({ schema, name }: Relation): boolean {
    if (!common.schemas.has(schema)) return true
    return own.commonTables.has(`${schema}.${name}`) && !common.commonTables.has(`${schema}.${name}`)
  }

  const schemas = [...own.schemas].filter((schema) => schema !== placement.schema && schema !== settings.systemSchema)
  const relations = await central.withClient(placement, async (sql) => await listRelations(sql, schemas, null))
  return relations
    .filter((relation) => isTable(relation) && !relation.isPartition && isFromTenantFolder(relation))
    .filter((table) => findSharedTable(settings, table) === undefined)
    .map(({ schema, name }) =>
      `The table ${printable(`${schema}.${name}`)} is outside the tenant's schema, so it is closed to tenants and ` +
        'a purge leaves its rows. Define it with no schema, or create it in the centralMigrations or ' +
        `sharedMigrations folder. ${DATABASE_MODE_ADVICE}`)
}
