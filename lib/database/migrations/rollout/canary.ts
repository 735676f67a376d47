// What a run over many tenants decides before it touches the first.
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { Cluster } from '../../cluster.js'
import type { Folders, Use } from '../folders.js'
import type { Member } from './selection.js'
import { badMigrations } from '../problems.js'
import { mapReport, type Report } from '../report.js'
import type { Place } from '../runner.js'
import { siteKeyOf } from './targets.js'
import type { MigrationResult } from '../types.js'

const SHARE = /^\s*(\d+(?:\.\d+)?)\s*%\s*$/

/** From how many tenants are behind, gives how many to migrate. */
export function parseCanary (value: unknown): (behind: number) => number {
  const percent = typeof value === 'string' ? Number(SHARE.exec(value)?.[1]) : undefined
  if (percent !== undefined && percent > 0 && percent <= 100) return (behind) => Math.ceil(behind * percent / 100)
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 1) return () => value
  throw input.error('canary', "a whole number from 1 up, or a share such as '10%'", value)
}

/** Whether any of the tenants' migrations with these names changes tables, and not one tenant's rows. */
function changesTables (folders: Folders, names: readonly string[]): boolean {
  const chosen = new Set(names)
  return folders.tenant.migrations.some(({ name, isPerTenant }) => isPerTenant !== true && chosen.has(name))
}

/** Adds to a tenant's report how many tenants its `migrations` reach. */
export async function withAffected (cluster: Cluster, folders: Folders, place: Place, report: Report): Promise<Report> {
  if (place === null) return report
  const isShared = ({ migrations }: Report): boolean => place[0].isolation === 'row' &&
    (changesTables(folders, migrations) || migrations.some((name) => name.startsWith('shared/')))
  const sharing = isShared(report)
    ? await cluster.placements.countRowTenants(place[0]).catch(() => undefined)
    : undefined
  return mapReport(report, (each) =>
    each.migrations.length === 0 ? each : { ...each, affected: isShared(each) ? sharing : 1 }
  )
}

/** The uses that the members' modes and the other two folders come to. */
export function usesOf (members: readonly Member[]): Use[] {
  return ['shared', 'central', ...new Set(members.flatMap(({ row }) => row?.isolation ?? []))]
}

/**
 * If a migration that is pending anywhere cannot run there, the results of a run that does nothing. Applied migrations
 * are not held against a folder, since they will not run again.
 */
export function refuseRun (
  folders: Folders,
  members: readonly Member[],
  standing: readonly MigrationResult[]
): MigrationResult[] | undefined {
  const modes = new Map(members.map(({ tenant, row }) => [tenant.id, row?.isolation]))
  const faulty = new Map(
    usesOf(members).map((use) => [
      use,
      folders
        .of(use)
        .migrations.map((each) => ({ name: each.name, problems: folders.problemsOf(use, [each]) }))
        .filter(({ problems }) => problems.length > 0)
    ])
  )
  const found = standing.map(({ tenantId, pending }) => [
    ...faulty.get('shared')?.map(({ name, problems }) => ({ name: `shared/${name}`, problems })) ?? [],
    ...faulty.get(modes.get(tenantId ?? '') ?? 'central') ?? []
  ].filter(({ name }) => pending.includes(name)))
  if (found.every(({ length }) => length === 0)) return undefined
  const error = badMigrations([...new Set(found.flat().flatMap(({ problems }) => problems))])
  return standing.map((result, at) => {
    const failedMigration = found[at]?.[0]?.name
    if (failedMigration !== undefined) return { ...result, status: 'failed', failedMigration, error }
    return result.status === 'behind' ? { ...result, status: 'skipped', reason: 'aborted' } : result
  })
}

/**
 * Tenants that serve requests come first, since only they show how a migration fares. Row tenants go all together or
 * not at all.
 */
export async function pickCanaries (
  cluster: Cluster,
  folders: Folders,
  members: readonly Member[],
  standing: readonly MigrationResult[],
  countFor: (behind: number) => number
): Promise<Set<Member>> {
  const pendingOf = new Map(
    standing.filter(({ status }) => status === 'behind').map(({ tenantId, pending }) => [tenantId, pending])
  )
  const behind = members.filter(({ tenant }) => pendingOf.has(tenant.id))
  const groups = new Map<string, { members: Member[], size: number }>()
  for (const member of behind.toSorted(
    (a, b) => Number(a.tenant.status !== 'active') - Number(b.tenant.status !== 'active')
  )) {
    const { row, tenant } = member
    const isShared = row?.isolation === 'row' && changesTables(folders, pendingOf.get(tenant.id) ?? [])
    const key = isShared ? siteKeyOf(row) : `tenant ${tenant.id}`
    const group = groups.get(key) ?? { members: [], size: isShared ? await cluster.placements.countRowTenants(row) : 1 }
    groups.set(key, group)
    group.members.push(member)
  }
  const wanted = countFor(behind.length)
  const picked = new Set<Member>()
  let room = wanted
  for (const group of [...groups.values()].sort((a, b) => a.size - b.size)) {
    if (group.size > room) continue
    room -= group.size
    for (const member of group.members) picked.add(member)
  }
  if (picked.size > 0 || behind.length === 0) return picked
  const smallest = Math.min(...[...groups.values()].map(({ size }) => size))
  throw new TenancyError(
    'INVALID',
    `Nothing was migrated: only row tenants are behind, and ${smallest} of them share their tables, ` +
      `which is more than the canary of ${wanted}. Run without a canary to migrate them together`
  )
}
