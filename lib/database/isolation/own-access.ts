// The two things that a tenant with a schema or a database of its own gets after its migrations: a role that no other
// tenant in its database has, and for that role, the use of the indexes that the tenant policy would hide.
import type { Cluster } from '../cluster.js'
import type { PlacementRecord } from '../placement/placements.js'
import { syncLiftedPolicies } from '../security/lift-policies.js'
import type { Guard } from '../security/own-roles.js'
import type { IsolationStrategy } from './strategy.js'

type Strategy = Pick<IsolationStrategy, 'getRole' | 'ownTables' | 'sharesDatabase'>

export interface AccessOutcome {
  /** A phrase for each thing that was changed. */
  readonly changes: readonly string[]
  /** Why a schema tenant keeps the shared role, although the options ask for none in particular. */
  readonly obstacle?: string
}

/** The role for which the tenant's policies can be lifted, if it has one. */
export async function findExclusiveRole (
  cluster: Cluster,
  strategy: Strategy,
  placement: PlacementRecord
): Promise<string | undefined> {
  if (strategy.sharesDatabase) return await cluster.ownRoles.find(placement)
  const role = await strategy.getRole(cluster, cluster.getServer(placement.server))
  // A dump of the tenant may become the first migration of row tenants, whose policies must never be lifted.
  return role === null || role === cluster.settings.roles.row ? undefined : role
}

/** For a tenant whose indexes or policies may have changed. Resolves to the names of the tables that it changed. */
export async function syncIndexAccess (
  cluster: Cluster,
  strategy: Strategy,
  placement: PlacementRecord,
  { role, guard }: { role?: string, guard?: Guard | undefined } = {}
): Promise<string[]> {
  const filter = strategy.ownTables?.getFilter(cluster.settings, placement)
  if (filter === undefined) return []
  const findRole = async (): Promise<string | undefined> =>
    role ?? await findExclusiveRole(cluster, strategy, placement)
  return await syncLiftedPolicies(cluster, { placement, filter, findRole, guard })
}

/** Gives the tenant its own role and the use of its indexes. A repeated call changes only what is missing. */
export async function giveOwnAccess (
  cluster: Cluster,
  strategy: Strategy,
  placement: PlacementRecord,
  guard?: Guard
): Promise<AccessOutcome> {
  const given = cluster.ownRoles.appliesTo(placement) ? await cluster.ownRoles.give(placement, guard) : undefined
  if (given?.role === null) return { changes: [], obstacle: given.reason }
  const tables = await syncIndexAccess(cluster, strategy, placement, { ...given, guard })
  return { changes: [...given?.isChanged === true ? ['role'] : [], ...tables.map((name) => `indexes of ${name}`)] }
}
