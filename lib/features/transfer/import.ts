// Creates a tenant with existing data, which comes from an archive or from another tenant.
import { getIncarnation, readBookkeeping, toTenant, withBookkeeping } from '../../core/registry/record.js'
import type { CreateTenantInput } from '../../core/registry/registry-types.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { getState } from '../../core/scope/state.js'
import { TenantHandle } from '../../core/scope/tenant-handles.js'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { FileStore } from './archive/file-store.js'
import type { Manifest } from './archive/manifest.js'
import { checkSource } from './archive/source.js'
import { unpackArchive } from './archive/unpack.js'
import { collectData } from './export.js'
import { withLoad, type Load } from './load.js'
import type { TransferParts } from './parts.js'
import { exportEntries, listTransferable } from './provisioners.js'
import { backUpSecrets } from './secrets.js'
import { findTransferable } from './tenants.js'
import type { ArchiveSource, ImportPlan } from './types.js'

/** Makes the checks that need no data, ahead of the slow work. */
function checkInput ({ kernel }: TransferParts, given: CreateTenantInput): void {
  kernel.store.assertWritable()
  kernel.newRecords.checkKeys(given)
}

async function buildRecord (
  { kernel }: TransferParts,
  original: Manifest['tenant'],
  given: CreateTenantInput
): Promise<TenantRecord> {
  const { type = original.type, sharing = original.sharing, data = original.data } = given
  const record = await kernel.newRecords.build({ ...given, type, sharing, data })
  await kernel.newRecords.assertNamesFree(record)
  return withBookkeeping(record, { copyOf: original.id, copyOfCreatedAt: original.createdAt })
}

/** The import would delete them. Other provisioners are not asked, since they may export defaults for any tenant. */
async function assertNoFilesLeft (parts: TransferParts, tenant: Tenant): Promise<void> {
  const storage = listTransferable(parts).find(([name]) => name === 'storage')
  if (storage === undefined) return
  const { entries } = await parts.kernel.scopes.run(
    new TenantHandle(tenant, getIncarnation(tenant)),
    async (scope) => await exportEntries(storage, scope, undefined, parts.context)
  )
  if (entries === 0) return
  throw new TenancyError(
    'TRANSFER_REFUSED',
    `An earlier tenant with the id ${quote(tenant.id)} left its files. ` +
      'Choose another id, or create the tenant and then restore the archive into it with allowOtherTenant'
  )
}

async function create (
  parts: TransferParts,
  record: TenantRecord,
  load: Load,
  isDryRun: boolean
): Promise<Tenant | ImportPlan> {
  const { kernel, database, context } = parts
  const { dump } = load
  const tenant = toTenant(record)
  await assertNoFilesLeft(parts, tenant)
  const plan = dump && await database?.checkImport(tenant, readBookkeeping(record).options?.database, dump, context)
  if (isDryRun) return { status: 'planned', tenant, ...load.summarize(), migrations: plan?.migrations ?? [] }

  context.report({ step: 'creating' })
  context.signal.throwIfAborted()
  let putSecretsBack: (() => Promise<void>) | undefined
  return await kernel.provisioning.create(record, {
    prepare (name, attempt) {
      context.signal.throwIfAborted()
      if (name === 'database' && dump !== undefined) database?.loadOnProvision(attempt, dump, context)
    },
    async load (scope) {
      // A provisioner's `undo` removes only what its `provision` made, so the imported data needs a rollback too.
      await load.backUp(scope)
      await load.importEntries(scope)
      if (load.importSecrets === undefined) return
      const handle = getState(scope).requireTenant()
      putSecretsBack = await backUpSecrets(parts, handle)
      await load.importSecrets(handle, 'merge')
    },
    async undo (scope) {
      // Given the imported secrets, a provisioner's `undo` could close the original tenant's account with a provider.
      const [putBack] = await Promise.allSettled([putSecretsBack?.()])
      // A provisioner that has an `undo` gets its chance next, and fails the cleanup itself if it cannot do it.
      const failure = (await load.rollBack(scope)).find(({ provisioner }) => provisioner.undo === undefined)
      if (failure !== undefined) throw failure.error
      if (putBack.status === 'rejected') throw putBack.reason
    }
  })
}

export async function importTenant (
  parts: TransferParts,
  source: ArchiveSource,
  given: CreateTenantInput,
  isDryRun: boolean
): Promise<Tenant | ImportPlan> {
  checkSource(source)
  checkInput(parts, given)
  const unpack = async (files: FileStore): Promise<Manifest> =>
    await unpackArchive(source, files, parts.settings, parts.context)
  return await withLoad(parts, unpack, async (load, { tenant: original }) => {
    const { slug = original.slug } = given
    return await create(parts, await buildRecord(parts, original, { ...given, slug }), load, isDryRun)
  })
}

export async function cloneTenant (
  parts: TransferParts,
  id: TenantId,
  given: CreateTenantInput,
  isDryRun: boolean
): Promise<Tenant | ImportPlan> {
  checkInput(parts, given)
  const source = await findTransferable(parts.kernel, id)
  const placed = { ...given, ...await parts.database?.placeClone(source.tenant, given) }
  const record = await buildRecord(parts, source.tenant, placed)
  return await withLoad(
    parts,
    async (files) => await collectData(parts, source, files),
    async (load) => await create(parts, record, load, isDryRun)
  )
}
