// Finishes or undoes what a transfer has left behind, and destroys a tenant's copies. Each function can be interrupted
// and run again. Its caller must hold the tenant's lock.
import type { ISql } from 'postgres'
import { hasCode, type TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { dropSchema } from '../isolation/drop-schema.js'
import { getStrategy } from '../isolation/strategies.js'
import { isSameLocation } from '../location.js'
import { Folders } from '../migrations/folders.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import type { TenantCopy } from '../placement/copies.js'
import { Fence } from '../placement/fence.js'
import { Capture } from './capture.js'
import { failed } from './errors.js'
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

/**
 * Settles each of the tenant's copies, and calls `onKept` for each source that is kept. A copy whose server is down
 * must not hold up the others, so the first failure is thrown only at the end.
 */
export async function settleCopies (
  cluster: Cluster,
  tenantId: string,
  onKept: (copy: TenantCopy) => unknown = () => {}
): Promise<void> {
  const failures: unknown[] = []
  for (const { id } of await cluster.copies.listForTenant(tenantId)) {
    await settleCopy(cluster, id).then((copy) => copy && onKept(copy)).catch((error: unknown) => failures.push(error))
  }
  if (failures.length > 0) throw failures[0]
}

/** The source's fence stays closed, for the processes that have not noticed the move. */
export async function dropSource (cluster: Cluster, copy: TenantCopy): Promise<void> {
  await destroyData(cluster, copy)
  if (copy.database === null) await cluster.copies.remove(copy)
  else await cluster.copies.setState(copy, 'kept', 'dropped')
}

/** Runs the purge of a tenant's placement, and then destroys its copies. It takes the tenant's lock itself. */
export async function purgeWithCopies (cluster: Cluster, tenantId: string, purge: () => Promise<void>): Promise<void> {
  if ((await cluster.copies.listForTenant(tenantId)).length === 0) return await purge()
  await Locks.use(cluster, tenantId, undefined, async (locks) => {
    await locks.lockTenant()
    await purge()
    await settleCopies(cluster, tenantId, async (copy) => await dropSource(cluster, copy))
  })
}

async function destroyData (cluster: Cluster, copy: TenantCopy): Promise<void> {
  await destroyUnlessServed(cluster, copy).catch((cause: unknown) => {
    if (!hasCode(cause, 'DATABASE_UNAVAILABLE') && !hasCode(cause, 'BAD_OPTION')) throw cause
    throw failed(
      `A copy of the tenant on the server ${copy.server} could not be dropped. If that server is gone for good, ` +
        `run: delete from ${identifier(cluster.settings.systemSchema)}.tenant_copies where id = ${copy.id}`,
      cause
    )
  })
}

/** A location that has a placement is never destroyed here, whatever the copy's record says. */
async function destroyUnlessServed (cluster: Cluster, copy: TenantCopy): Promise<void> {
  const { placements } = cluster
  const strategy = getStrategy(copy)
  const own = await placements.get(copy.tenantId)
  if (own?.state !== 'purged' && isSameLocation(own, copy)) return
  if (!strategy.sharesTables && (await placements.listAt(copy)).length > 0) return
  const placement = toUnservedPlacement(copy)
  if (copy.state === 'creating') return await strategy.destroyUnfinished(cluster, placement)

  // The tenant may be back here although no placement says so, if two names in `servers` lead to one database. It can
  // also come back while this process is stalled and has lost its lock, so each transaction checks before it commits.
  const fence = new Fence(cluster, copy.tenantId, copy)
  const isStillCopy = cluster.getServer(copy.server).withClient(copy, (sql) => fence.isStillClosedBy(copy.id, sql))
  if (await isStillCopy.catch(ignoreMissingDatabase) === false) return
  async function assertStillCopy (sql: ISql): Promise<void> {
    if (!await fence.isStillClosedBy(copy.id, sql)) throw failed('The tenant came back during the drop of its copy')
  }
  if (!strategy.sharesDatabase) return await strategy.destroy(cluster, placement, async () => new Set())
  if (!strategy.sharesTables) return await dropSchema(cluster, copy, assertStillCopy)
  const rules = await readTableRules({ cluster, folders: await Folders.read(cluster.settings) }, copy)
  await Session.use(cluster, copy, undefined, async (session) => await deleteCopiedRows(session, rules, async () => {
    await session.query(Ledger.forRowTenant(cluster, copy).buildDeleteSql())
    await assertStillCopy(session.sql)
  }))
}

/** For a transfer that has failed. The tenant is served all the same, so a failure here only adds to the message. */
export function toUnfinishedError (tenantId: string, cause: unknown): TenancyError {
  return failed(
    `The move of the tenant ${quote(tenantId)} was interrupted, and could not clean up. The tenant is whole, in the ` +
      'place that placement() reports. Run the move again',
    cause
  )
}
