// Calls the provisioners' `export`, `checkImport` and `import`.
import { isTransferable, type TransferableProvisioner } from '../../core/registry/provisioners.js'
import type { ExportEntry, ImportEntries, Scope } from '../../core/scope/types.js'
import type { TransferContext } from '../../core/transfer-types.js'
import { isObject, option } from '../../shared/checks.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { release } from '../../shared/streams.js'
import { quote } from '../../shared/text.js'
import { abortable } from './abort.js'
import { EntriesChecksum, type FileSink } from './archive/checksums.js'
import type { Manifest } from './archive/manifest.js'
import { PathSet } from './archive/path-set.js'
import { findPathProblem, toProvisionerPath } from './archive/paths.js'
import type { TransferParts } from './parts.js'
import { reportBytes } from './progress.js'

export type NamedProvisioner = readonly [name: string, provisioner: TransferableProvisioner]

export function listTransferable ({ kernel }: TransferParts): NamedProvisioner[] {
  return kernel.provisioners.all()
    .flatMap(([name, provisioner]) => isTransferable(provisioner) ? [[name, provisioner] as const] : [])
}

function failed (name: string, action: string, cause: unknown): TenancyError {
  if (hasCode(cause, 'TRANSFER_FAILED')) return cause
  return new TenancyError('TRANSFER_FAILED', `The provisioner ${name} failed to ${action} the tenant's data`, { cause })
}

function checkEntry (entry: ExportEntry, paths: PathSet): void {
  if (typeof entry?.path !== 'string') throw option.error('Each entry', 'an object with a path and content', entry)
  const problem = findPathProblem(entry.path) ?? (paths.add(entry.path) ? undefined : 'is given twice')
  if (problem !== undefined) throw new TenancyError('BAD_OPTION', `The path ${quote(entry.path)} ${problem}`)
}

async function * toChunks ({ path, content }: ExportEntry, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  const isStream = isObject(content) && Symbol.asyncIterator in content
  for await (const chunk of isStream ? abortable(content, signal) : [content]) {
    if (typeof chunk === 'string') yield Buffer.from(chunk)
    else if (chunk instanceof Uint8Array) yield chunk
    else throw option.error(`The content of ${quote(path)}`, 'text, bytes or a stream of those', chunk)
  }
}

/** Without a sink it only counts the entries, and their size and checksum mean nothing. */
export async function exportEntries (
  [name, provisioner]: NamedProvisioner,
  scope: Scope,
  sink: FileSink | undefined,
  context: TransferContext
): Promise<Manifest['provisioners'][number]> {
  const checksum = new EntriesChecksum()
  const paths = new PathSet()
  let bytes = 0
  try {
    for await (const entry of abortable(provisioner.export(scope), context.signal)) {
      try {
        checkEntry(entry, paths)
        const chunks = reportBytes(toChunks(entry, context.signal), { step: 'writing', item: name }, context, bytes)
        const digest = await sink?.add(toProvisionerPath(name, entry.path), chunks) ?? { size: 0, sha256: '' }
        checksum.add(entry.path, digest)
        bytes += digest.size
      } finally {
        release(entry?.content)
      }
    }
  } catch (cause) {
    throw failed(name, 'export', cause)
  }
  return { name, ...checksum.digest() }
}

export async function checkEntries ([name, provisioner]: NamedProvisioner, entries: ImportEntries): Promise<void> {
  try {
    await provisioner.checkImport?.(entries)
  } catch (cause) {
    if (hasCode(cause, 'TRANSFER_REFUSED') || hasCode(cause, 'BAD_ARCHIVE')) throw cause
    const reason = cause instanceof TenancyError ? `. ${cause.message}` : ''
    throw new TenancyError('TRANSFER_REFUSED', `The provisioner ${name} refuses the archive${reason}`, { cause })
  }
}

export async function importEntries (
  [name, provisioner]: NamedProvisioner,
  scope: Scope,
  entries: ImportEntries
): Promise<void> {
  try {
    await provisioner.import(scope, entries)
  } catch (cause) {
    throw failed(name, 'import', cause)
  }
}
