import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { TenantHandle } from '../scope/tenant-handles.js'
import { Lease } from './lease.js'
import type { LifecycleParts } from './provisioning.js'
import { isPurged, readBookkeeping, toTenant, toTombstone, withBookkeeping } from './record.js'
import type { FoundTenant } from './store.js'
import { noSuchTenant } from './writer.js'

function assertDeleted (found: FoundTenant): void {
  const { id, status } = toTenant(found)
  if (status === 'deleted') return
  throw new TenancyError(
    'CONFLICT',
    `The tenant ${quote(id)} is ${status}. Only a deleted tenant can be purged: delete it first`
  )
}

/** Revokes the tenant's scopes, destroys its data, and only then frees its names. It can be run again at any point. */
export async function purge (parts: LifecycleParts, id: string, releaseId: boolean): Promise<void> {
  const { writer, events } = parts
  if (!parts.store.writable) return await purgeReadOnly(parts, id)
  const lease = new Lease(writer, id)
  const { incarnation } = readBookkeeping(await lease.acquire(assertDeleted))
  try {
    const record = await writer.write(id, 'purging', incarnation, lease.guard((current) => {
      assertDeleted(current)
      return withBookkeeping(current, { purging: true })
    }))
    const tenant = toTenant(record)
    await destroy(parts, new TenantHandle(tenant, incarnation), lease)

    const isRerun = isPurged(record)
    const change = isRerun ? 'purging' : 'purged'
    if (releaseId) await writer.remove(await lease.renew(), change)
    else await writer.write(id, change, incarnation, lease.guard(toTombstone))
    lease.stopHeartbeat()
    if (!isRerun) events.emit('purged', { tenant, previous: tenant, remote: false })
  } finally {
    await lease.release()
  }
}

/**
 * The store must still list the tenant, as deleted. A missing record is not enough, since it could be a fault of the
 * store.
 */
async function purgeReadOnly (parts: LifecycleParts, id: string): Promise<void> {
  const entry = await parts.lookups.fresh(id)
  if (entry === null) throw noSuchTenant(id)
  const { tenant, handle } = entry
  assertDeleted(tenant)
  parts.handles.revoke(handle)
  await destroy(parts, new TenantHandle(tenant, handle.incarnation))
  parts.events.emit('purged', { tenant, previous: tenant, remote: false })
}

/** Runs every provisioner's `purge`, even if one fails. `handle` exists only for them, and is revoked afterwards. */
async function destroy (
  { provisioners, scopes, handles }: LifecycleParts,
  handle: TenantHandle,
  lease?: Lease
): Promise<void> {
  const failures = new Map<string, unknown>()
  try {
    for (const [name, provisioner] of provisioners.all().reverse()) {
      if (provisioner.purge === undefined) continue
      await lease?.renew()
      await scopes
        .run(handle, (scope) => provisioner.purge?.(scope))
        .catch((error: unknown) => failures.set(name, error))
    }
  } finally {
    handles.revoke(handle)
  }
  if (failures.size === 0) return
  const causes = [...failures.values()]
  throw new TenancyError(
    'PURGE_FAILED',
    `The purge of the tenant ${quote(handle.tenant.id)} failed in: ${[...failures.keys()].join(', ')}. ` +
      'Call purge() again',
    {
      cause: causes.length === 1 ? causes[0] : new AggregateError(causes)
    }
  )
}
