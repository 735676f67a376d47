import type { DatabaseManifest, TableWriter, TransferContext } from '../../core/transfer-types.js'
import { Fence } from '../placement/fence.js'
import type { PlacementRecord } from '../placement/placements.js'
import { readLevel } from './migration-level.js'
import type { Locks } from './locks.js'
import { readTableRules, type Environment } from './prepare.js'
import { Session } from './session.js'
import { openDump, reportBytes } from './snapshot.js'
import { readTenantObjects, type TenantObjects } from './tables.js'

/** If a move has closed the placement, it writes nothing and resolves to the id of that move. */
export async function exportTenant (
  environment: Environment,
  placement: PlacementRecord,
  write: TableWriter | undefined,
  locks: Locks,
  context: TransferContext
): Promise<DatabaseManifest | { readonly closedBy: string }> {
  const { cluster, folders } = environment
  // A migration that rewrites a table would make it look empty to an earlier snapshot.
  await locks.lockMigrations(placement)
  const level = await readLevel(cluster, folders, placement)
  const rules = await readTableRules(environment, placement)
  return await Session.use(cluster, placement, context.signal, async (session) => {
    const readObjects = async (): Promise<TenantObjects> => await readTenantObjects(session.sql, placement, rules)
    // So would TRUNCATE. The tables are therefore locked against it before the snapshot is taken.
    const names = (await session.transaction('read committed', readObjects)).tables.map(({ from }) => from)
    await session.begin('repeatable read', names.length === 0 ? '' : `lock ${names.join(', ')} in access share mode`)
    const closedBy = await new Fence(cluster, placement.tenantId, placement).readClosingMove(session.sql)
    if (closedBy !== undefined) return { closedBy }
    const { manifest, readTable } = await openDump(session, await readObjects(), level)
    for (const table of manifest.tables) await write?.(table, reportBytes(readTable(table), table, context))
    await locks.assertHeld()
    return manifest
  })
}
