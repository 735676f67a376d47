import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { getStrategy } from './strategies.js'

/** A boot or a request waits for this work, so it does not wait long for a table that a migration has locked. */
const LOCK_TIMEOUT_MS = 1000

/**
 * Brings the tenant role's privileges in the location's common schemas up to date. Resolves to `false` if it left out a
 * table because another session has locked it.
 */
export async function syncCommonGrants (cluster: Cluster, location: Location): Promise<boolean> {
  const server = cluster.getServer(location.server)
  const strategy = getStrategy(location)
  const role = await strategy.getRole(cluster, server)
  if (role === null) return true
  const grants = strategy.getCommonGrants(cluster.settings, location)
    .keeping(await cluster.sharedTableLists.listOtherTables())
  const prelude = `set local lock_timeout = ${LOCK_TIMEOUT_MS}`
  const relations = await server.withTransaction(location, prelude, async (sql) => {
    const synced = await grants.sync(sql, role)
    await cluster.ownRoles.syncCommon(sql, location)
    return synced
  })
  return !relations.some((relation) => grants.isUndecided(relation))
}
