import { TenancyError } from '../errors.js'
import type { TenantRecord } from '../stores/store.js'
import { quote } from '../util/text.js'
import { Lease } from './lease.js'
import { Life } from './lives.js'
import type { LifecycleParts } from './provisioning.js'
import { bookkeepingOf, isPurged, tenantOf, tombstoneOf, withBookkeeping } from './record.js'

function assertDeleted (record: TenantRecord): void {
  if (tenantOf(record).status === 'deleted') return
  throw new TenancyError('CONFLICT', `The tenant ${quote(record.id)} is ${record.status}. Only a deleted tenant can be purged: call delete() first`)
}

/** Revokes the tenant's scopes, destroys its data, and only then frees its names. It can be run again at any point. */
export async function purge (parts: LifecycleParts, id: string, releaseId: boolean): Promise<void> {
  const { writer, events } = parts
  const lease = new Lease(writer, id)
  const { incarnation } = bookkeepingOf(await lease.take(assertDeleted))
  try {
    const record = await writer.write(id, 'purging', incarnation, lease.guard((current) => {
      assertDeleted(current)
      return withBookkeeping(current, { purging: true })
    }))
    // The one life of this tenant that is not revoked, for the provisioners alone.
    const life = new Life(tenantOf(record), incarnation)
    try {
      await destroy(parts, life, lease)
    } finally {
      parts.lives.revoke(life)
    }

    const isRerun = isPurged(record)
    const change = isRerun ? 'purging' : 'purged'
    if (releaseId) await writer.remove(await lease.note(), change)
    else await writer.write(id, change, incarnation, lease.guard(tombstoneOf))
    lease.forget()
    if (!isRerun) events.emit('purged', { tenant: life.tenant, previous: life.tenant, remote: false })
  } finally {
    await lease.release()
  }
}

/** One provisioner that fails does not spare the data of the others. */
async function destroy ({ provisioners, scopes }: LifecycleParts, life: Life, lease: Lease): Promise<void> {
  const failures = new Map<string, unknown>()
  for (const [name, provisioner] of provisioners.all().reverse()) {
    if (provisioner.purge === undefined) continue
    await lease.note()
    await scopes.run(life, (scope) => provisioner.purge?.(scope)).catch((error: unknown) => failures.set(name, error))
  }
  if (failures.size === 0) return
  const causes = [...failures.values()]
  throw new TenancyError('PURGE_FAILED', `The purge of the tenant ${quote(life.tenant.id)} failed in: ${[...failures.keys()].join(', ')}. Call purge() again`, {
    cause: causes.length === 1 ? causes[0] : new AggregateError(causes)
  })
}
