import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { findSharedTable, WRITE_PRIVILEGES } from '../security/common-grants.js'
import { describeMissingAccess, findMissingAccess } from '../security/table-privileges.js'
import { findProtection, isTable, listRelations } from '../sql/catalogue.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'

/**
 * Throws if a new tenant could not use its tables, because they or their schema belong to a role whose privileges the
 * owner role cannot pass on. Of the tables with another owner, only those that the migrations name count, unless there
 * are no others. A hosted service may keep tables of its own beside them.
 */
export async function assertNotClosedByOtherOwner (
  cluster: Cluster,
  location: Location,
  role: string | null,
  tenantRelations: ReadonlySet<string>
): Promise<void> {
  if (role === null) return
  const server = cluster.getServer(location.server)
  const closed = await server.withTransaction(location, cluster.lockTimeoutSql, async (sql) => {
    const tables = (await listRelations(sql, [location.schema], null)).filter((table) =>
      isTable(table) && !table.isPartition && table.name !== SCHEMA_LEDGER &&
      findSharedTable(cluster.settings, table) === undefined &&
      (location.isolation !== 'row' || findProtection(table) !== undefined))
    const missing = await findMissingAccess(sql, role, tables.map(({ oid }) => ({ oid, privileges: WRITE_PRIVILEGES })))
    return missing.filter(({ name, privileges, isSchemaClosed, otherOwner, otherSchemaOwner }) =>
      (isSchemaClosed && otherSchemaOwner !== null) ||
      (privileges.length > 0 && otherOwner !== null && (tenantRelations.has(name) || missing.length === tables.length)))
  })
  if (closed.length === 0) return
  const { user } = await server.getInfo()
  const { tables, cure } = describeMissingAccess(closed, role, user)
  throw new TenancyError(
    'BAD_OPTION',
    `The tenant could not use ${tables}, because ${quote(user)} may not grant what another role owns. ` +
      `Make ${quote(user)} the owner of the schema and its tables, or grant them yourself. ${cure}`
  )
}
