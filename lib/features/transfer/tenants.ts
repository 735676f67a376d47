import type { Kernel } from '../../core/kernel.js'
import { Lease } from '../../core/registry/lease.js'
import { parseId } from '../../core/registry/fields.js'
import type { CachedTenant } from '../../core/registry/lookups.js'
import { readBookkeeping, type Bookkeeping } from '../../core/registry/record.js'
import { noSuchTenant } from '../../core/registry/writer.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'

export interface TransferredTenant extends Pick<CachedTenant, 'tenant' | 'handle'> {
  readonly bookkeeping: Bookkeeping
}

/** Reads a tenant from the store. It may have any status, as long as its creation finished and no purge has begun. */
export async function findTransferable ({ lookups, store }: Kernel, given: unknown): Promise<TransferredTenant> {
  const id = parseId(given)
  const entry = await lookups.fresh(id)
  if (entry === null || entry.handle.revoked) throw noSuchTenant(id)
  const { tenant, handle } = entry
  const bookkeeping = readBookkeeping(await store.find({ by: 'id', value: tenant.id }) ?? tenant)
  if (tenant.status === 'provisioning' || bookkeeping.statusBeforeDelete === 'provisioning') {
    throw new TenancyError(
      'TRANSFER_REFUSED',
      `The creation of the tenant ${quote(tenant.slug)} has not finished, so its data is incomplete. ` +
        'Wait for it, or finish it with provision()'
    )
  }
  return { tenant, handle, bookkeeping }
}

/** Reads the tenant again, and throws if it has been purged since, even if a new tenant has taken its id. */
export async function refresh (kernel: Kernel, { tenant, handle }: TransferredTenant): Promise<TransferredTenant> {
  const current = await findTransferable(kernel, tenant.id)
  if (current.handle.incarnation !== handle.incarnation) throw noSuchTenant(tenant.id)
  return current
}

/** The lease makes a purge wait, even in a process of an earlier release. A read-only store has no leases. */
export async function withLease<T> (
  kernel: Kernel,
  found: TransferredTenant,
  signal: AbortSignal,
  work: (target: TransferredTenant, lease: Lease | undefined) => Promise<T>
): Promise<T> {
  const lease = kernel.store.writable ? new Lease(kernel.writer, found.tenant.id) : undefined
  await lease?.acquire(() => signal.throwIfAborted())
  try {
    return await work(await refresh(kernel, found), lease)
  } finally {
    await lease?.release()
  }
}
