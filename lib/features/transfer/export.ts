import type { TableWriter } from '../../core/transfer-types.js'
import { TenancyError } from '../../shared/errors.js'
import type { TenantId } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import { ArchiveWriter } from './archive/archive-writer.js'
import type { FileSink } from './archive/checksums.js'
import { checkDestination, writeTo } from './archive/destination.js'
import { FORMAT, VERSION, type Manifest } from './archive/manifest.js'
import { toTablePath } from './archive/paths.js'
import type { TransferParts } from './parts.js'
import { exportEntries, listTransferable } from './provisioners.js'
import { exportSecrets } from './secrets.js'
import { listLeftOut, summarize } from './summary.js'
import { findTransferable, refresh, type TransferredTenant } from './tenants.js'
import type { ArchiveDestination, ExportPlan, ExportResult } from './types.js'

/** A restore whose lease has not been renewed for this long has died. */
const DEAD_RESTORE_MS = 30_000

/** Throws if a restore is running, or has begun since `before`. The rows and the files could be of different times. */
function assertNoRestore (before: TransferredTenant, { tenant, bookkeeping }: TransferredTenant): void {
  const { lease, restoredBy } = bookkeeping
  const isRunning = lease !== undefined && lease.holder === restoredBy && Date.now() - lease.at < DEAD_RESTORE_MS
  if (!isRunning && restoredBy === before.bookkeeping.restoredBy) return
  throw new TenancyError('CONFLICT', `The tenant ${quote(tenant.slug)} is being restored. Try again afterwards`)
}

/**
 * Gives the tenant's tables and its provisioners' entries to the sink, or only counts them if there is none. The tables
 * come first: an app usually stores a file before the row that names it, so every exported row then has its file.
 */
export async function collectData (
  parts: TransferParts,
  source: TransferredTenant,
  sink: FileSink | undefined
): Promise<Manifest> {
  const { kernel, context } = parts
  const { tenant, handle } = source
  assertNoRestore(source, source)
  // A provisioner that has never run for the tenant has nothing to miss.
  const checked = listTransferable(parts).filter(([name]) => source.bookkeeping.provisioned?.includes(name))
  for (const [, provisioner] of checked) await kernel.scopes.run(handle, (scope) => provisioner.checkExport?.(scope))
  const exportedAt = new Date().toISOString()
  const secrets = await exportSecrets(parts, source, sink)
  const tableFiles: Array<Manifest['tableFiles'][number]> = []
  const writeTable: TableWriter | undefined = sink && (async (table, csv) => {
    const path = toTablePath(table)
    tableFiles.push({ path, ...await sink.add(path, csv) })
  })
  const database = await parts.database?.export(tenant, writeTable, context) ?? null

  const provisioners: Array<Manifest['provisioners'][number]> = [...secrets.provisioners]
  for (const named of listTransferable(parts)) {
    provisioners.push(await kernel.scopes.run(handle, (scope) => exportEntries(named, scope, sink, context)))
  }
  // A purge that began meanwhile may have removed data before it was read.
  assertNoRestore(source, await refresh(kernel, source))
  context.signal.throwIfAborted()
  const leftOut = [...listLeftOut(parts), ...secrets.leftOut]
  return { format: FORMAT, version: VERSION, exportedAt, tenant, database, tableFiles, provisioners, leftOut }
}

export async function exportTenant (
  parts: TransferParts,
  id: TenantId,
  destination: ArchiveDestination,
  isDryRun: boolean
): Promise<ExportResult | ExportPlan> {
  await checkDestination(destination)
  const source = await findTransferable(parts.kernel, id)
  if (isDryRun) return { status: 'planned', ...summarize(await collectData(parts, source, undefined)) }
  return await writeTo(destination, parts.context.signal, async (write) => {
    const archive = new ArchiveWriter(write, parts.settings.tempDir)
    const manifest = await collectData(parts, source, archive)
    await archive.finish(manifest)
    return { status: 'exported', ...summarize(manifest), bytes: archive.size }
  })
}
