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

/** The store must still hold the tenant, as deleted: a mere miss could be the store's own fault. */
async function purgeReadOnly (parts: LifecycleParts, id: string): Promise<void> {
  const entry = await parts.lookups.fresh(id)
  if (entry === null) throw noSuchTenant(id)
  const { tenant, handle } = entry
  assertDeleted(tenant)
  parts.handles.revoke(handle)
  await destroy(parts, new TenantHandle(tenant, handle.incarnation))
  parts.events.emit('purged', { tenant, previous: tenant, remote: false })
}

/** `life` is the provisioners' own, and ends here. One of them that fails does not spare the data of the others. */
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
