// The reasons to refuse a move that can be known before anything is created.
import { randomUUID } from 'node:crypto'
import type { Kernel } from '../../core/kernel.js'
import { BUILT_IN_MODELS, resolveModelName } from '../../core/registry/families/models.js'
import { findFamilyRoot } from '../../core/scope/lineage.js'
import { getState } from '../../core/scope/state.js'
import { noSuchTenant } from '../../core/registry/writer.js'
import { COMMON_ID } from '../../shared/names.js'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { isSameLocation, type Location } from '../location.js'
import { findSharedTable } from '../security/common-grants.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { listForeignKeys } from './constraints.js'
import { refused } from './errors.js'
import type { Locks } from './locks.js'
import { assertNotReferenced } from './other-rows.js'
import type { Session } from './session.js'
import { listLargeObjectColumns, toLabel, type TenantObjects } from './tables.js'

const LARGE_OBJECTS = 'pg_largeobject_metadata'

/** Two names in `servers` may lead to one database. The copy would then be the original, and be dropped with it. */
export async function assertDifferentPlace (locks: Locks, source: Location, target: Location): Promise<void> {
  if (source.server === target.server || source.database !== null || target.database !== null) return
  if (source.schema !== target.schema) return
  const call = `pg_try_advisory_xact_lock(${toLockKey(randomUUID())})`
  if (await locks.tryLock(source, call) && await locks.tryLock(target, call)) return
  throw refused(`The servers ${source.server} and ${target.server} are one database, so the tenant is there already`)
}

/** For a row tenant whose tables have sharing. Throws if it reads other tenants' rows there, or they read its rows. */
export async function assertFamilyStaysTogether (
  kernel: Kernel,
  cluster: Cluster,
  tenant: Tenant,
  source: Location
): Promise<void> {
  const { families, lookups, members, scopes, sharing } = kernel
  const lineage = await families.findLineage(tenant)
  const beside = (await cluster.placements.listReady(await members.list(findFamilyRoot(tenant, lineage))))
    .filter((placement) => placement.tenantId !== tenant.id && isSameLocation(placement, source))
  const cure = 'Give them the sharing model closed, or take this tenant out of its family'
  for (const id of beside.length === 0 ? [] : [tenant.id, ...beside.map(({ tenantId }) => tenantId)]) {
    const member = (await lookups.fresh(id))?.tenant
    if (member === undefined || resolveModelName(member, await families.findLineage(member)) === 'closed') continue
    const other = id === tenant.id ? beside[0]?.tenantId : id
    throw refused(`The tenant shares rows with ${quote(other)}, and the move would split their family. ${cure}`)
  }
  if (Object.hasOwn(BUILT_IN_MODELS, resolveModelName(tenant, lineage))) return
  // An app's own model can name any tenant, and the common rows.
  const entry = await lookups.fresh(tenant.id)
  if (entry === null) throw noSuchTenant(tenant.id)
  const ids = await scopes.run(entry.handle, async (scope) => await sharing.findReadableIds(getState(scope)))
  const other = ids?.find((id) => id !== tenant.id)
  if (other === undefined) return
  const rows = other === COMMON_ID ? 'the common rows' : `the rows of ${quote(other)}`
  throw refused(`The tenant's sharing model reads ${rows}, which would stay behind. Give it the model closed`)
}

/** Throws if the source has data that the move would not take along, and that would be lost when it is dropped. */
export async function assertNothingStaysBehind (
  cluster: Cluster,
  session: Session,
  { tables, sharedCopies }: TenantObjects,
  { target, leaveSharedRows }: { readonly target: Location, readonly leaveSharedRows: boolean }
): Promise<void> {
  const { sharesTables, sharesDatabase } = getStrategy(session.location)
  const hasRows = async (from: string): Promise<boolean> =>
    (await session.query(`select from ${from} limit 1`)).count > 0
  const hiding = tables.find(({ forced }) => forced === 'hiding')
  if (hiding !== undefined) {
    throw refused(
      `The forced policies of the table ${quote(toLabel(hiding))} may hide rows from the move. ` +
        'Remove FORCE ROW LEVEL SECURITY in a migration: tenants never run as the owner of a table'
    )
  }
  await assertNotReferenced(session, await listForeignKeys(session.sql, tables))
  for (const table of sharesTables ? [] : tables) {
    if (table.tenantColumn === undefined) continue
    const isCommon = `${identifier(table.tenantColumn.name)}::text = ${literal(COMMON_ID)}`
    if (!await hasRows(`${table.from} where (${table.condition} or ${isCommon}) is not true`)) continue
    throw refused(`Rows of ${quote(toLabel(table))} bear another tenant id than this tenant's. Relabel or delete them`)
  }
  const staysInDatabase = sharesDatabase && target.database === null && target.server === session.location.server
  const largeObjects = !sharesDatabase
    ? [LARGE_OBJECTS]
    : tables.flatMap((table) => listLargeObjectColumns(table).map((column) =>
      `${table.from} where ${table.condition} and ${identifier(column)} in (select oid from ${LARGE_OBJECTS})`))
  for (const from of staysInDatabase ? [] : largeObjects) {
    if (!await hasRows(from)) continue
    throw refused('The tenant has large objects, which cannot leave their database. Store them as bytea or as files')
  }
  for (const relation of leaveSharedRows ? [] : sharedCopies) {
    const isWritable = findSharedTable(cluster.settings, relation)?.isWritable ?? true
    if (!isWritable || !await hasRows(toQualifiedName(relation))) continue
    throw refused(
      `The tenant's database has its own rows in the shared table ${quote(relation.name)}, and they cannot move. ` +
        'Copy those that you need, and then pass leaveSharedRows (--leave-shared-rows on the command line)'
    )
  }
}
