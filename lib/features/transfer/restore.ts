import type { Lease } from '../../core/registry/lease.js'
import { readBookkeeping, withBookkeeping } from '../../core/registry/record.js'
import type { Scope } from '../../core/scope/types.js'
import type { LoadPlan } from '../../core/transfer-types.js'
import { TenancyError } from '../../shared/errors.js'
import type { TenantId } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { FileStore } from './archive/file-store.js'
import type { Manifest } from './archive/manifest.js'
import { checkSource } from './archive/source.js'
import { unpackArchive } from './archive/unpack.js'
import { RollbackError } from './calls.js'
import { withLoad, type Load } from './load.js'
import type { TransferParts } from './parts.js'
import { findTransferable, withLease, type TransferredTenant } from './tenants.js'
import type { ArchiveSource, RestoreOptions, RestoreResult } from './types.js'

const NO_MIGRATIONS: LoadPlan = { migrations: [] }

function assertOwnArchive ({ tenant, bookkeeping }: TransferredTenant, original: Manifest['tenant']): void {
  // An id can be used again after a purge, and in another installation.
  const isOf = (id?: string, createdAt?: string | null): boolean =>
    original.id === id && original.createdAt === createdAt
  if (isOf(tenant.id, tenant.createdAt) || isOf(bookkeeping.copyOf, bookkeeping.copyOfCreatedAt)) return
  const other = original.id === tenant.id ? 'another tenant that had this id,' : 'the tenant'
  throw new TenancyError(
    'TRANSFER_REFUSED',
    `The archive is of ${other} ${quote(original.slug)} (id ${quote(original.id)}), and not of ` +
      `${quote(tenant.slug)} (id ${quote(tenant.id)}). If you mean to give one tenant's data to another, pass ` +
      'allowOtherTenant: true, or --allow-other-tenant on the command line'
  )
}

async function checkTables (parts: TransferParts, { tenant }: TransferredTenant, { dump }: Load): Promise<LoadPlan> {
  return (dump && await parts.database?.checkRestore(tenant, dump, parts.context)) ?? NO_MIGRATIONS
}

/** If the old data cannot be put back, the backup is its only copy, and so is kept as a file. */
async function rollBack ({ log }: TransferParts, target: TransferredTenant, scope: Scope, load: Load): Promise<void> {
  const [failure] = await load.rollBack(scope)
  if (failure === undefined) return
  const path = await load.saveBackup(target.tenant)
    .catch((err: unknown) => log.error({ err, tenantId: target.tenant.id }, 'could not save the backup of a restore'))
  const cure = typeof path === 'string'
    ? `Their old data is saved in ${path}. Fix the cause, and then restore that archive or the first one`
    : 'Fix the cause, and then restore the tenant again'
  throw new RollbackError(
    `The restore of the tenant ${quote(target.tenant.slug)} failed and could not be undone. Its tables are as they ` +
      `were, but its files or other provisioners' data may be partly replaced. ${cure}`,
    failure.error
  )
}

/** The provisioners' data is replaced just before the tables commit, so that a failure of either undoes both. */
async function replaceData (
  parts: TransferParts,
  target: TransferredTenant,
  load: Load,
  lease: Lease | undefined
): Promise<LoadPlan> {
  const { kernel, database, context, log } = parts
  return await kernel.scopes.run(target.handle, async (scope) => {
    async function beforeCommit (): Promise<void> {
      await lease?.renew()
      await load.importEntries(scope)
      await lease?.renew()
    }

    await lease?.renew((record) => withBookkeeping(record, { restoredBy: readBookkeeping(record).lease?.holder }))
    await load.backUp(scope)
    try {
      if (database !== undefined && load.dump !== undefined) {
        return await database.restore(scope, load.dump, beforeCommit, context)
      }
      await beforeCommit()
      return NO_MIGRATIONS
    } catch (err) {
      if (!load.hasChanges) throw err
      log.warn({ err, tenantId: target.tenant.id }, "a restore failed, so the tenant's old files are being put back")
      // Requests may have cached what they read from the new files.
      await rollBack(parts, target, scope, load).finally(async () => await clearCaches(parts, target))
      throw err
    }
  })
}

/** Resolves to a warning for each step that failed. It does not throw, because the data has been replaced by now. */
async function clearCaches ({ kernel, log }: TransferParts, { tenant, handle }: TransferredTenant): Promise<string[]> {
  const warnings: string[] = []
  const warn = (text: string) => (err: unknown): void => {
    log.error({ err, tenantId: tenant.id }, text)
    warnings.push(text)
  }
  await kernel.dataReplacement.notify(tenant.id).catch(warn("The tenant's cache could not be cleared. Clear it again"))
  if (!kernel.store.writable) return warnings
  // A store announces only a write that changes the record.
  const patch = { dataReplacedAt: new Date().toISOString() }
  await kernel.writer.write(tenant.id, 'dataReplaced', handle.incarnation, (record) => withBookkeeping(record, patch))
    .catch(warn('Other processes could not be told of the restore. Restart those that have a memory cache'))
  return warnings
}

/** This follows the commit of the tables, so that a restore which fails earlier has no secrets to put back. */
async function replaceSecrets ({ tenant, handle }: TransferredTenant, load: Load): Promise<void> {
  try {
    await load.importSecrets?.(handle, 'replace')
  } catch (cause) {
    throw new RollbackError(
      `The tables and files of the tenant ${quote(tenant.slug)} were restored, but its secrets may be as they were. ` +
        'Fix the cause, and then restore the tenant again',
      cause
    )
  }
}

export async function restoreTenant (
  parts: TransferParts,
  id: TenantId,
  source: ArchiveSource,
  { dryRun = false, allowOtherTenant = false }: RestoreOptions
): Promise<RestoreResult> {
  const { kernel, settings, context } = parts
  checkSource(source)
  const found = await findTransferable(kernel, id)
  const unpack = async (files: FileStore): Promise<Manifest> => await unpackArchive(source, files, settings, context)
  return await withLoad(parts, unpack, async (load, manifest) => {
    if (!allowOtherTenant) assertOwnArchive(found, manifest.tenant)
    if (dryRun) {
      const { migrations } = await checkTables(parts, found, load)
      return { status: 'planned', ...load.summarize(), migrations, warnings: [] }
    }
    return await withLease(kernel, found, context.signal, async (target, lease) => {
      await checkTables(parts, target, load)
      const { migrations } = await replaceData(parts, target, load, lease)
      const warnings = await clearCaches(parts, target)
      await replaceSecrets(target, load)
      return { status: 'restored', ...load.summarize(), migrations, warnings }
    })
  })
}
