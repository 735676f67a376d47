// `app.tenancy.doctor()`: runs each check in turn, and lists the problems with their cures.
import type { FastifyBaseLogger } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import { resolveModelName } from '../../core/registry/families/models.js'
import { findFamilyRoot } from '../../core/scope/lineage.js'
import { closed } from '../../shared/errors.js'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'
import type { Tenant } from '../../shared/tenant.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findSharedTablesKey, getStrategy, toCommonGrantsKey } from '../isolation/strategies.js'
import { Folders } from '../migrations/folders.js'
import { listTenantRelations } from '../migrations/recorded.js'
import { toSearchableText } from '../migrations/script.js'
import { selectTenants } from '../migrations/rollout/selection.js'
import type { MigrationResult, Migrations } from '../migrations/types.js'
import { getLocationName } from '../location.js'
import type { PlacementRecord } from '../placement/placements.js'
import { describeMissingPolicy } from '../security/missing-policies.js'
import type { Problem } from '../types.js'
import { checkSchemaDrift } from './schema-drift.js'
import type { DriftCheck } from './schema-objects.js'
import { checkReplicatedTables, checkSharedCopies } from './shared-copies.js'
import { groupBy, listSubjects, toUnreachable, type Subject } from './subjects.js'
import { checkTables } from './tables.js'

export async function runDoctor (
  kernel: Kernel,
  cluster: Cluster,
  migrations: Migrations,
  log: FastifyBaseLogger,
  canMoveTenants: boolean
): Promise<Problem[]> {
  const { selected, placements } = await selectTenants(kernel, cluster, undefined)
  const tenants = selected.map(({ tenant }) => tenant)
  const ready = [...placements.values()].filter(({ state }) => state === 'ready')
  const folders = await Folders.read(cluster.settings)
  const hasSharing = folders.tenant.migrations.some((each) => toSearchableText(each).includes(READABLE_IDS))

  const accessProblems = await checkAccess(cluster, ready, folders)
  const policyProblems = kernel.scopes.hasContexts ? await checkContextPolicies(cluster, ready) : []
  const results = await migrations.status()
  const subjects = listSubjects(results, placements)
  const current = subjects.filter(({ isCurrent }) => isCurrent)
  const reported = new Set(accessProblems.map(({ subject }) => subject))
  const problems = [
    ...accessProblems,
    ...policyProblems,
    ...checkMigrationResults(results, tenants),
    ...await checkTables(cluster, folders, subjects),
    ...await checkAllSchemas({ cluster, folders, reported, log }, current),
    ...await checkReplicatedTables(cluster),
    ...await checkSharedCopies(cluster, current),
    // It is imported on demand, since it loads code that only an app with the transfer plugin needs.
    ...canMoveTenants ? await (await import('./unmovable-keys.js')).checkUnmovableKeys(cluster, folders, current) : [],
    ...hasSharing ? await checkFamilies(kernel, tenants, placements) : [],
    ...await checkOrphans(kernel, tenants, placements)
  ]
  // Some checks only log a failure, so they would otherwise seem to have found nothing.
  if (cluster.isClosed) throw closed()
  // Tenants of different modes can have the same problem with a database that they share.
  return [...new Map(problems.map((problem) => [JSON.stringify(problem), problem])).values()]
}

/** Tenants with the same role and the same common tables are audited once, through any one of them. */
async function checkAccess (cluster: Cluster, ready: readonly PlacementRecord[], folders: Folders): Promise<Problem[]> {
  const problems: Problem[] = []
  for (const location of new Map(ready.map((placement) => [toCommonGrantsKey(placement), placement])).values()) {
    const audit = listTenantRelations(cluster, folders, location)
      .then(async (relations) => await getStrategy(location).audit(cluster, location, relations))
    problems.push(...await audit.catch((error: Error) => [toUnreachable(`server ${location.server}`, error)]))
  }
  return problems
}

/** All tenants have the same migrations, so one tenant shows which policies those migrations lack. */
async function checkContextPolicies (cluster: Cluster, ready: readonly PlacementRecord[]): Promise<Problem[]> {
  const sample = ready.find((placement) => !getStrategy(placement).sharesTables) ?? ready[0]
  if (sample === undefined) return []
  // If the tenant cannot be reached, the status of its migrations reports that.
  const missing = await Promise.resolve(cluster.missingPolicies.get(sample, Symbol('doctor'))).catch(() => [])
  return missing.map((each) => ({
    kind: each.isView ? 'unsafe-view' : 'unprotected-table',
    subject: printable(each.name),
    ...describeMissingPolicy(each)
  }))
}

function checkMigrationResults (results: readonly MigrationResult[], tenants: readonly Tenant[]): Problem[] {
  const deleted = new Set(tenants.filter(({ status }) => status === 'deleted').map(({ id }) => id))
  return results
    .filter(({ status, tenantId }) => status !== 'skipped' || !deleted.has(tenantId ?? ''))
    .flatMap((result) => toProblem(result) ?? [])
}

function toProblem (result: MigrationResult): Problem | undefined {
  const { tenantId, slug, status, reason, pending, edited, missing, error } = result
  const subject = slug === null ? 'the central database' : printable(slug)
  const about = { subject, ...tenantId !== null && { tenantId } }
  if (status === 'skipped') {
    const message = reason === 'provisioning'
      ? `The creation of ${subject} has not finished`
      : `The tenant ${subject} has no database yet`
    return { kind: 'half-made', ...about, message, cure: 'Run provision for it, or delete and purge it' }
  }
  if (error !== undefined && edited.length + missing.length > 0) {
    const names = [...edited, ...missing].map(quote).join(', ')
    const message = `What was applied to ${subject} differs from the folder: ${names}`
    return { kind: 'drifted', ...about, message, cure: 'Restore the files, or accept the folder with baseline' }
  }
  if (error !== undefined) return { ...toUnreachable(subject, error), ...about }
  if (pending.length === 0) return undefined
  const message = `Not applied to ${subject}: ${pending.map(quote).join(', ')}`
  return { kind: 'behind', ...about, message, cure: 'Run migrate' }
}

async function checkAllSchemas (check: DriftCheck, subjects: readonly Subject[]): Promise<Problem[]> {
  const problems: Problem[] = []
  for (const group of groupBy(subjects, ({ server, isolation }) => `${server} ${isolation}`)) {
    problems.push(...await checkSchemaDrift(check, group))
  }
  return problems
}

/** Checks only the built-in sharing models. What an app's own model reads cannot be known without running it. */
async function checkFamilies (
  kernel: Kernel,
  tenants: readonly Tenant[],
  placements: ReadonlyMap<string, PlacementRecord>
): Promise<Problem[]> {
  const problems: Problem[] = []
  for (const tenant of tenants) {
    const placement = placements.get(tenant.id)
    if (placement?.state !== 'ready' || tenant.status === 'deleted' || tenant.sharing === 'closed') continue
    const lineage = await kernel.families.findLineage(tenant)
    if (lineage.fault === 'endless' || !['shared', 'user'].includes(resolveModelName(tenant, lineage))) continue
    const key = findSharedTablesKey(placement)
    const separated = (await kernel.members.list(findFamilyRoot(tenant, lineage)))
      .flatMap((id) => placements.get(id) ?? [])
      .find((other) => other !== placement && (key === null || findSharedTablesKey(other) !== key))
    if (separated === undefined) continue
    problems.push({
      kind: 'split-family',
      subject: printable(tenant.slug),
      tenantId: tenant.id,
      message: `${printable(tenant.slug)} shares rows with the tenant ${quote(separated.tenantId)}, and they are not ` +
        'row tenants in one place',
      cure: 'Give it the sharing model closed, or move one of them out of the family'
    })
  }
  return problems
}

/** Finds placements whose tenant no longer exists. */
async function checkOrphans (
  kernel: Kernel,
  tenants: readonly Tenant[],
  placements: ReadonlyMap<string, PlacementRecord>
): Promise<Problem[]> {
  const known = new Set(tenants.map(({ id }) => id))
  const problems: Problem[] = []
  for (const placement of placements.values()) {
    const { tenantId, isolation, server } = placement
    // The store is asked again, because the tenant may have been created after the list was read.
    if (known.has(tenantId) || await kernel.lookups.fresh(tenantId) !== null) continue
    const data = getStrategy(placement).sharesTables ? 'rows' : `the ${isolation} ${quote(getLocationName(placement))}`
    problems.push({
      kind: 'orphaned-placement',
      subject: printable(tenantId),
      tenantId,
      message: `The id ${quote(tenantId)}, which no tenant has, still holds ${data} on the server ${server}`,
      cure: 'Run create with that --id and --adopt. Then keep the tenant, or delete and purge it'
    })
  }
  return problems
}
