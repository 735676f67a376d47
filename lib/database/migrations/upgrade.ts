// `migrations.upgrade()`: gives an existing tenant the role and the use of its indexes that a new tenant gets.
import { TenancyError } from '../../shared/errors.js'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { giveOwnAccess } from '../isolation/own-access.js'
import { getStrategy } from '../isolation/strategies.js'
import { syncCommonGrants } from '../isolation/sync-grants.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { Guard } from '../security/own-roles.js'
import { Ledger } from './ledger/ledger.js'
import type { Report } from './report.js'
import type { MigrationRunner, Target } from './runner.js'

/** Keeps out the tenant's migrations and transfers. It does not wait, for the reason given in `LedgerLock`. */
function createGuard (cluster: Cluster, placement: PlacementRecord): Guard {
  const { lockKey } = Ledger.forLocation(cluster, placement)
  return async (sql) => {
    const { count } = await sql.unsafe(`select where pg_try_advisory_xact_lock(${lockKey})`)
    if (count > 0) return
    const message = 'The tenant is being migrated, transferred or upgraded. Run upgrade again when that has ended'
    throw new TenancyError('DATABASE_BUSY', message, { retryAfter: 1 })
  }
}

function toError (cause: unknown): TenancyError {
  if (cause instanceof TenancyError) return cause
  const detail = printable(cause instanceof Error ? cause.message : String(cause))
  const message = `The tenant could not be upgraded (${detail}). Run upgrade again`
  return new TenancyError('MIGRATION_FAILED', message, { cause })
}

/** Returns the work for each target of one call. It never rejects. */
export function createUpgrade (cluster: Cluster, runner: MigrationRunner): (target: Target) => Promise<Report> {
  const servers = new Map<string, Promise<void>>()

  async function prepareServer (placement: PlacementRecord): Promise<void> {
    await syncCommonGrants(cluster, placement)
    cluster.ownRoles.refresh()
    await cluster.ownRoles.dropUnused(cluster.getServer(placement.server))
  }

  async function upgrade (placement: PlacementRecord): Promise<readonly string[]> {
    if (cluster.ownRoles.appliesTo(placement)) {
      if (!servers.has(placement.server)) servers.set(placement.server, prepareServer(placement))
      await servers.get(placement.server)
    }
    const guard = createGuard(cluster, placement)
    const { changes, obstacle } = await giveOwnAccess(cluster, getStrategy(placement), placement, guard)
    if (obstacle === undefined) return changes
    throw new TenancyError('UNSUPPORTED', `The tenant keeps the role that schema tenants share. ${obstacle}`)
  }

  return async (target) => {
    const status = await runner.status(target)
    if (target === null || status.error !== undefined || getStrategy(target[0]).sharesTables) return status
    return await upgrade(target[0])
      .then((migrations) => ({ ...status, migrations }), (cause: unknown) => ({ ...status, error: toError(cause) }))
  }
}
