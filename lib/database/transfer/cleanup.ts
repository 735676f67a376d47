// Finishes or undoes what a transfer has left behind, and destroys a tenant's copies. Each function can be interrupted
// and run again. Its caller must hold the tenant's lock.
import { hasCode, TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { isSameLocation } from '../location.js'
import { Folders } from '../migrations/folders.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import type { TenantCopy } from '../placement/copies.js'
import { Fence } from '../placement/fence.js'
import { Capture } from './capture.js'
import { deleteCopiedRows } from './load.js'
import { Locks } from './locks.js'
import { readTableRules, toUnservedPlacement } from './prepare.js'
import { Session, type TenantLocation } from './session.js'

/** A database that no longer exists has nothing left to clean. */
function ignoreMissingDatabase (error: unknown): void {
  if (!hasCode(error, 'NOT_PROVISIONED')) throw error
}

async function stopCapture (cluster: Cluster, source: TenantLocation, moveId: string): Promise<void> {
  await Session.use(cluster, source, undefined, async (session) => await new Capture(cluster, session, moveId).stop())
    .catch(ignoreMissingDatabase)
}

/** Resolves to the copy if it is the source of a move that has switched. Any other copy is destroyed. */
export async function settleCopy (cluster: Cluster, id: string): Promise<TenantCopy | undefined> {
  const { copies, placements } = cluster
  const seen = await copies.get(id)
  if (seen?.state === 'filling') await copies.setState(seen, 'filling', 'abandoned')
  // A switch whose reply was lost may have committed in the meantime.
  const copy = await copies.get(id)
  if (copy === undefined || copy.state === 'dropped') return undefined
  if (copy.state === 'kept') return copy
  const found = await placements.get(copy.tenantId)
  const placement = found?.state === 'ready' ? found : undefined
  if (placement !== undefined) await new Fence(cluster, copy.tenantId, placement).open(id).catch(ignoreMissingDatabase)
  if (copy.state === 'switched') {
    await stopCapture(cluster, copy, id)
    await copies.setState(copy, 'switched', 'kept')
    return { ...copy, state: 'kept' }
  }
  // The target's server may be what is down, and the source must not go on logging changes until it is back.
  const stopping = placement === undefined ? undefined : stopCapture(cluster, placement, id)
  await stopping?.catch(() => {})
  await destroyData(cluster, copy)
  await stopping
  await copies.remove(copy)
  return undefined
}

/** Resolves to the sources that are kept. */
export async function settleCopies (cluster: Cluster, tenantId: string): Promise<TenantCopy[]> {
  const kept: TenantCopy[] = []
  for (const { id } of await cluster.copies.listForTenant(tenantId)) {
    const copy = await settleCopy(cluster, id)
    if (copy !== undefined) kept.push(copy)
  }
  return kept
}

/** The source's fence stays closed, for the processes that have not noticed the move. */
export async function dropSource (cluster: Cluster, copy: TenantCopy): Promise<void> {
  await destroyData(cluster, copy)
  if (copy.database === null) await cluster.copies.remove(copy)
  else await cluster.copies.setState(copy, 'kept', 'dropped')
}

/** For a purge. */
export async function dropAllCopies (cluster: Cluster, tenantId: string): Promise<void> {
  if ((await cluster.copies.listForTenant(tenantId)).length === 0) return
  await Locks.use(cluster, tenantId, undefined, async (locks) => {
    await locks.lockTenant()
    for (const copy of await settleCopies(cluster, tenantId)) await dropSource(cluster, copy)
  })
}

/** A location that has a placement is never destroyed here, whatever the copy's record says. */
async function destroyData (cluster: Cluster, copy: TenantCopy): Promise<void> {
  const { placements } = cluster
  const strategy = getStrategy(copy)
  const own = await placements.get(copy.tenantId)
  if (own?.state !== 'purged' && isSameLocation(own, copy)) return
  if (!strategy.sharesTables && (await placements.listAt(copy)).length > 0) return
  const placement = toUnservedPlacement(copy)
  if (copy.state === 'creating') return await strategy.destroyUnfinished(cluster, placement)
  if (!strategy.sharesTables) return await strategy.destroy(cluster, placement, async () => new Set())
  const rules = await readTableRules({ cluster, folders: await Folders.read(cluster.settings) }, copy)
  await Session.use(cluster, copy, undefined, async (session) => await deleteCopiedRows(session, rules))
  const ledger = Ledger.forRowTenant(cluster, copy)
  await ledger.write([ledger.buildDeleteSql()])
}

/** For a transfer that has failed. The tenant is served all the same, so a failure here only adds to the message. */
export function toUnfinishedError (tenantId: string, cause: unknown): TenancyError {
  return new TenancyError(
    'TRANSFER_FAILED',
    `The move of the tenant ${quote(tenantId)} was interrupted, and could not clean up. The tenant is whole, in the ` +
      'place that placement() reports. Run the move again',
    { cause }
  )
}
