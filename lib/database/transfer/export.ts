import type { DatabaseManifest, TableWriter, TransferContext } from '../../core/transfer-types.js'
import { Fence } from '../placement/fence.js'
import type { PlacementRecord } from '../placement/placements.js'
import { readLevel } from './level.js'
import type { Locks } from './locks.js'
import { readTableRules, type Environment } from './prepare.js'
import { Session } from './session.js'
import { openDump, reportBytes, withAllRowsVisible } from './snapshot.js'
import { readTenantObjects } from './tables.js'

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
    await session.begin('repeatable read')
    const closedBy = await new Fence(cluster, placement.tenantId, placement).readClosingMove(session.sql)
    if (closedBy !== undefined) return { closedBy }
    const objects = await readTenantObjects(session.sql, placement, rules)
    // TRUNCATE would have the same effect, and now has to wait.
    const names = objects.tables.map(({ source }) => source)
    if (names.length > 0) await session.query(`lock table ${names.join(', ')} in access share mode`)
    return await withAllRowsVisible(session, objects.tables, async () => {
      const { manifest, readTable } = await openDump(session, objects, level)
      for (const table of manifest.tables) await write?.(table, reportBytes(readTable(table), table, context))
      await locks.assertHeld()
      return manifest
    })
  })
}
