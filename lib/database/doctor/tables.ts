// Examines who can use each subject's tables.
import type { ISql } from 'postgres'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy, toCommonGrantsKey } from '../isolation/strategies.js'
import type { Folders } from '../migrations/folders.js'
import { addRecorded } from '../migrations/recorded.js'
import type { PlacementRecord } from '../placement/placements.js'
import { filterTenantRelations, findSharedTable } from '../security/common-grants.js'
import { describeHiddenExtension, listHiddenExtensions } from '../security/hidden-extensions.js'
import { listRelations, type Relation } from '../sql/catalogue.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'
import type { Problem } from '../types.js'
import { checkOtherRoles } from './other-roles.js'
import { checkOwnAccess, readRoleState } from './own-access.js'
import { checkEach, groupBy, type Subject } from './subjects.js'
import { checkTenantAccess } from './tenant-access.js'
import { checkViewsOfOtherSchemas } from './unsafe-views.js'

/** The schemas in which the migrations put a tenant's objects. */
export function listOwnSchemas (folders: Folders, placement: PlacementRecord): string[] {
  const others = getStrategy(placement).sharesDatabase ? [] : folders.getDialect(placement.isolation).own.schemas
  return [...new Set([placement.schema, ...others])]
}

async function listWithoutWaiting (sql: ISql, schemas: readonly string[]): Promise<Relation[]> {
  return (await listRelations(sql, schemas, null, { skipsLockedPolicies: true })).filter(({ kind }) => kind !== 'S')
}

async function listOwnRelations (
  sql: ISql,
  { settings }: Cluster,
  folders: Folders,
  placement: PlacementRecord
): Promise<Relation[]> {
  const { tenantRelations } = folders
  const all = await listWithoutWaiting(sql, listOwnSchemas(folders, placement))
  const { sharesTables } = getStrategy(placement)
  if (sharesTables) return filterTenantRelations(settings, placement.schema, tenantRelations, all)
  // A hosted service may keep tables of its own in a tenant's database.
  const owned = await sql<Array<{ oid: number }>>`
    select oid from pg_class where oid = any (${all.map(({ oid }) => oid)}::oid[]) and pg_has_role(relowner, 'USAGE')`
  const ownedOids = new Set(owned.map(({ oid }) => oid))
  const { common } = folders.getDialect(placement.isolation)
  return all.filter((relation) =>
    relation.name !== SCHEMA_LEDGER &&
    (tenantRelations.has(relation.name) || common.find(relation.name) === undefined) &&
    findSharedTable(settings, relation) === undefined &&
    (ownedOids.has(relation.oid) || tenantRelations.has(relation.name)))
}

/** An extension counts if the migrations create it, or if a column has one of its types. */
async function checkExtensions (
  cluster: Cluster,
  folders: Folders,
  { placement, about }: Subject,
  role: string | null,
  owner: string
): Promise<Problem[]> {
  const created = folders.getDialect(placement.isolation).own.extensions
  const hidden = await listHiddenExtensions(cluster, placement, role)
  const grantees = await cluster.ownRoles.listGrantees(placement, role ?? owner)
  return hidden
    .filter(({ name, isInUse }) => isInUse || created.some((each) => each.name === name && each.schema === undefined))
    .map((extension) => ({
      kind: 'no-access',
      ...placement.database === null ? { subject: printable(extension.name) } : about,
      ...describeHiddenExtension(extension, grantees)
    }))
}

/** With `withCommon`, it also checks what the subject has in common with others: shared tables and extensions. */
async function checkSubject (
  cluster: Cluster,
  folders: Folders,
  subject: Subject,
  withCommon: boolean
): Promise<Problem[]> {
  const { placement } = subject
  const { settings } = cluster
  const server = cluster.getServer(placement.server)
  const strategy = getStrategy(placement)
  const role = await strategy.getRole(cluster, server)
  const { user: owner } = await server.getInfo()
  const roleState = await readRoleState(cluster, subject)
  const problems = await server.withTransaction(placement, cluster.lockTimeoutSql, async (sql) => {
    const relations = await listOwnRelations(sql, cluster, folders, placement)
    const { schemas } = strategy.getCommonGrants(settings, placement)
    const common = withCommon ? await listWithoutWaiting(sql, schemas) : []
    const sharedRelations = common.filter((relation) => findSharedTable(settings, relation) !== undefined)
    const examination = { ...subject, sql, role, owner, relations, sharedRelations }
    const unsafe = [...await checkViewsOfOtherSchemas(examination), ...await checkOtherRoles(examination)]
    const ownAccess = await checkOwnAccess(cluster, examination, roleState)
    const noAccess = await checkTenantAccess(cluster, folders, examination)
    // An upgrade copies the shared role's privileges, so those have to be put right first.
    return [...unsafe, ...noAccess.length > 0 ? noAccess : ownAccess]
  })
  return withCommon ? [...problems, ...await checkExtensions(cluster, folders, subject, role, owner)] : problems
}

export async function checkTables (
  cluster: Cluster,
  folders: Folders,
  subjects: readonly Subject[]
): Promise<Problem[]> {
  cluster.ownRoles.refresh()
  const firsts = new Set(groupBy(subjects, toCommonGrantsKey).map(([first]) => first))
  return await checkEach(subjects, async (subject) =>
    await checkSubject(cluster, await addRecorded(cluster, folders, subject.placement), subject, firsts.has(subject)))
}
