import type { Kernel } from '../../core/kernel.js'
import { resolveModelName } from '../../core/registry/families/models.js'
import { findFamilyRoot } from '../../core/scope/lineage.js'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'
import type { Tenant } from '../../shared/tenant.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { placeOf } from '../executor/readable-tenants.js'
import { Folders } from '../migrations/folders.js'
import { rosterOf } from '../migrations/rollout/selection.js'
import type { MigrationResult, Migrations } from '../migrations/types.js'
import type { PlacementRow } from '../placement/placements.js'
import { nameOfSite } from '../isolation/dedicated.js'
import { describeGap } from '../security/missing-policies.js'
import type { Problem } from '../types.js'
import { audit } from '../security/audit.js'
import { odditiesAmong } from './schema-drift.js'

export async function doctor (kernel: Kernel, cluster: Cluster, migrations: Migrations): Promise<Problem[]> {
  const { members, rows } = await rosterOf(kernel, cluster, undefined)
  const known = new Set(members.map(({ tenant }) => tenant.id))
  const deleted = new Set(members.filter(({ tenant }) => tenant.status === 'deleted').map(({ tenant }) => tenant.id))
  const folder = (await Folders.read(cluster.settings)).tenant.migrations
  const problems: Problem[] = []

  // Schema tenants of one server have the same common tables, so one of them speaks for all.
  const sites = new Map([...rows.values()].filter((row) => row.state === 'ready' && row.isolation !== 'database')
    .map((row) => [`${row.server} ${row.isolation === 'row' ? `row ${row.schema}` : 'schema'}`, row]))
  for (const site of sites.values()) {
    problems.push(
      ...(await audit(cluster, site, folder).catch((error: Error) => [unreachable(`server ${site.server}`, error)]))
    )
  }
  // All tenants have the same migrations, so any one site shows what those lack.
  const sample =
    [...rows.values()].find(({ state, isolation }) => state === 'ready' && isolation !== 'row') ??
    [...sites.values()][0]
  if (sample !== undefined && kernel.scopes.hasContexts) {
    // If it cannot be reached, its migrations' status says so.
    const gaps = await Promise.resolve(cluster.gaps.of(sample, Symbol('doctor'))).catch(() => [])
    problems.push(
      ...gaps.map((gap): Problem => ({
        kind: gap.isView ? 'unsafe-view' : 'unprotected-table',
        subject: printable(gap.name),
        ...describeGap(gap)
      }))
    )
  }
  const results = await migrations.status()
  problems.push(
    ...results
      .filter(({ status, tenantId }) => status !== 'skipped' || !deleted.has(tenantId ?? ''))
      .flatMap(problemsOf)
  )
  const current = new Map(
    results.flatMap(({ status, tenantId, slug }) => (status === 'current' ? [[tenantId, printable(slug ?? '')]] : []))
  )
  const schemas = [...rows.values()].filter((row) => row.isolation === 'schema' && current.has(row.tenantId))
  for (const server of new Set(schemas.map((row) => row.server))) {
    for (const { row, model, differences } of await odditiesAmong(
      cluster.server(server),
      schemas.filter((each) => each.server === server)
    )) {
      problems.push({
        kind: 'drifted',
        subject: current.get(row.tenantId) ?? '',
        tenantId: row.tenantId,
        message:
          `${current.get(row.tenantId)} has had the same migrations as ${current.get(model.tenantId)}, but ` +
          `${printable(differences.slice(0, 5).join(', '))}`,
        cure:
          'Look for a change made by hand, or a migration whose guard asks about something that tenants share, and ' +
          'level them with a new one'
      })
    }
  }
  if (folder.some(({ up }) => up.text.includes(READABLE_IDS))) {
    problems.push(...await splitFamilies(kernel, members.map(({ tenant }) => tenant), rows))
  }
  for (const row of rows.values()) {
    // Asked again, since a tenant may have been made after the list was read.
    if (!known.has(row.tenantId) && await kernel.lookups.fresh(row.tenantId) === null) problems.push(orphaned(row))
  }
  return problems
}

/** What a model of the app's own reads cannot be known without running it. */
async function splitFamilies (
  kernel: Kernel,
  tenants: readonly Tenant[],
  rows: ReadonlyMap<string, PlacementRow>
): Promise<Problem[]> {
  const problems: Problem[] = []
  for (const tenant of tenants) {
    const row = rows.get(tenant.id)
    if (row?.state !== 'ready' || tenant.status === 'deleted' || tenant.sharing === 'closed') continue
    const lineage = await kernel.families.findLineage(tenant)
    if (lineage.fault === 'endless' || !['shared', 'user'].includes(resolveModelName(tenant, lineage))) continue
    const stray = (await kernel.members.list(findFamilyRoot(tenant, lineage))).flatMap((id) => rows.get(id) ?? [])
      .find((other) => other !== row && (placeOf(row) === null || placeOf(other) !== placeOf(row)))
    if (stray === undefined) continue
    problems.push({
      kind: 'split-family',
      subject: printable(tenant.slug),
      tenantId: tenant.id,
      message:
        `${printable(tenant.slug)} shares rows with the tenant ${quote(stray.tenantId)}, and they are not row ` +
        'tenants in one place',
      cure: 'Give it the sharing model closed, or move one of them out of the family'
    })
  }
  return problems
}

function problemsOf (result: MigrationResult): Problem[] {
  const { tenantId, slug, pending, error } = result
  const subject = slug === null ? 'the central database' : printable(slug)
  const about = { subject, ...tenantId !== null && { tenantId } }
  if (result.status === 'skipped') {
    const message =
      result.reason === 'provisioning'
        ? `The creation of ${subject} has not finished`
        : `The tenant ${subject} has no database yet`
    return [{ kind: 'half-made', ...about, message, cure: 'Run provision for it, or delete and purge it' }]
  }
  if (error !== undefined && result.edited.length + result.missing.length > 0) {
    const names = [...result.edited, ...result.missing].map(quote).join(', ')
    return [
      {
        kind: 'drifted',
        ...about,
        message: `What was applied to ${subject} differs from the folder: ${names}`,
        cure: 'Restore the files, or accept the folder with baseline'
      }
    ]
  }
  if (error !== undefined) return [{ ...unreachable(subject, error), ...about }]
  return pending.length === 0
    ? []
    : [
        {
          kind: 'behind',
          ...about,
          message: `Not applied to ${subject}: ${pending.map(quote).join(', ')}`,
          cure: 'Run migrate'
        }
      ]
}

function unreachable (subject: string, error: Error): Problem {
  const detail = error.cause instanceof Error ? ` (${error.cause.message})` : ''
  return {
    kind: 'unreachable',
    subject,
    message: printable(`Could not examine ${subject}: ${error.message}${detail}`),
    cure: 'Check that the server is up and in the options, and restore the schema or database if it is gone'
  }
}

function orphaned (row: PlacementRow): Problem {
  const what = row.isolation === 'row' ? 'rows' : `the ${row.isolation} ${quote(nameOfSite(row))}`
  return {
    kind: 'orphaned-placement',
    subject: printable(row.tenantId),
    tenantId: row.tenantId,
    message: `The id ${quote(row.tenantId)}, which no tenant has, still holds ${what} on the server ${row.server}`,
    cure: 'Run create with that --id and --adopt. Then keep the tenant, or delete and purge it'
  }
}
