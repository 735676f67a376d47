import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Provisioner, Scope } from '../../core/scope/types.js'
import type { DatabaseDump, SecretsImport } from '../../core/transfer-types.js'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { ArchiveWriter } from './archive/archive-writer.js'
import { digestChunks, type FileSink } from './archive/checksums.js'
import { writeTo } from './archive/destination.js'
import { FileStore } from './archive/file-store.js'
import { FORMAT, VERSION, type Manifest } from './archive/manifest.js'
import { toProvisionerPath, toTablePath } from './archive/paths.js'
import type { TransferParts } from './parts.js'
import { checkEntries, exportEntries, importEntries, listTransferable, type NamedProvisioner } from './provisioners.js'
import { listSkippedSecrets, prepareSecrets } from './secrets.js'
import { summarize } from './summary.js'
import { SECRETS_PROVISIONER, type ArchiveSummary } from './types.js'

/** Puts verified data into one tenant, and can put back what the provisioners held before. Close it when done. */
export class Load {
  /** `undefined` unless both the archive and the app have a database. */
  readonly dump: DatabaseDump | undefined
  /** Set by `check`, if there are secrets to import. `rollBack` does not cover them, so import them last. */
  importSecrets: SecretsImport | undefined
  readonly #parts: TransferParts
  readonly #manifest: Manifest
  readonly #files: FileStore
  /** The provisioners that both the archive and the app have, in the app's order. */
  readonly #provisioners: readonly NamedProvisioner[]
  readonly #backup: FileStore
  readonly #backedUp: Array<Manifest['provisioners'][number]> = []
  readonly #changed: NamedProvisioner[] = []

  constructor (parts: TransferParts, manifest: Manifest, files: FileStore) {
    this.#parts = parts
    this.#manifest = manifest
    this.#files = files
    this.#provisioners = listTransferable(parts).filter(([name]) => this.#isInArchive(name))
    this.#backup = new FileStore(parts.settings.tempDir)
    this.dump = manifest.database === null || parts.database === undefined
      ? undefined
      : { manifest: manifest.database, readTable: (table) => files.read(toTablePath(table), parts.context.signal) }
  }

  /** Whether any provisioner's `import` has been called. */
  get hasChanges (): boolean {
    return this.#changed.length > 0
  }

  /** Refuses data that the app has no place for, which would otherwise be dropped silently. */
  async check (): Promise<void> {
    const { database, provisioners } = this.#manifest
    if (this.dump === undefined && database?.tables.some(({ rows }) => rows > 0) === true) {
      throw new TenancyError(
        'TRANSFER_REFUSED',
        'The archive has tables, and this app has no database plugin. ' +
          'Register fastify-tenancy/database or fastify-tenancy/postgres'
      )
    }
    const known = [...this.#provisioners.map(([name]) => name), SECRETS_PROVISIONER]
    const missing = provisioners.find(({ name, entries }) => entries > 0 && !known.includes(name))?.name
    if (missing !== undefined) {
      const cure = missing === 'storage' ? 'Register fastify-tenancy/storage' : 'Add it, with export and import'
      throw new TenancyError(
        'TRANSFER_REFUSED',
        `The archive has data of the provisioner ${missing}, which this app cannot import. ${cure}`
      )
    }
    this.importSecrets = await prepareSecrets(this.#parts, this.#manifest, this.#files)
    const { signal } = this.#parts.context
    for (const named of this.#provisioners) await checkEntries(named, this.#files.listEntries(named[0], signal))
  }

  summarize (): ArchiveSummary {
    const absent = listTransferable(this.#parts).filter(([name]) => !this.#isInArchive(name))
    const lacksTables = this.#parts.database !== undefined && this.dump === undefined
    return summarize(this.#manifest, [
      ...lacksTables ? ["The archive has no tables, so the tenant's tables are not replaced."] : [],
      ...absent.map(([name]) => `The archive has nothing of the provisioner ${name}, so its data is not replaced.`),
      ...listSkippedSecrets(this.#parts, this.#manifest)
    ])
  }

  /** Copies what the provisioners hold now, for `rollBack`. */
  async backUp (scope: Scope): Promise<void> {
    for (const named of this.#provisioners) {
      this.#backedUp.push(await exportEntries(named, scope, this.#backup, this.#parts.context))
    }
  }

  async importEntries (scope: Scope): Promise<void> {
    const { signal, report } = this.#parts.context
    for (const named of this.#provisioners) {
      report({ step: 'copying', item: named[0] })
      signal.throwIfAborted()
      this.#changed.push(named)
      await importEntries(named, scope, this.#files.listEntries(named[0], signal))
    }
    signal.throwIfAborted()
  }

  /** Puts the backup back, even after an abort. It tries every provisioner, and resolves to those that failed. */
  async rollBack (scope: Scope): Promise<Array<{ provisioner: Provisioner, error: unknown }>> {
    const failures = []
    for (const named of this.#changed) {
      const [name, provisioner] = named
      this.#parts.context.report({ step: 'cleaning', item: name })
      try {
        await importEntries(named, scope, this.#backup.listEntries(name))
      } catch (error) {
        // An `import` that fails on every call may never have changed anything.
        if (!await this.#equalsBackup(named, scope).catch(() => false)) failures.push({ provisioner, error })
      }
    }
    return failures
  }

  /** Writes the backup as an archive that a restore accepts, and resolves to its path. */
  async saveBackup (tenant: Tenant): Promise<string> {
    const { tempDir } = this.#parts.settings
    const path = join(tempDir, `fastify-tenancy-backup-${randomUUID()}.tar.gz`)
    await writeTo(path, undefined, async (write) => {
      const archive = new ArchiveWriter(write, tempDir)
      for (const { name } of this.#backedUp) {
        for await (const entry of this.#backup.listEntries(name)) {
          await archive.add(toProvisionerPath(name, entry.path), entry.content)
        }
      }
      await archive.finish({
        format: FORMAT,
        version: VERSION,
        exportedAt: new Date().toISOString(),
        tenant,
        database: null,
        tableFiles: [],
        provisioners: this.#backedUp,
        leftOut: []
      })
    })
    return path
  }

  async close (): Promise<void> {
    await this.#backup.close()
  }

  async #equalsBackup (named: NamedProvisioner, scope: Scope): Promise<boolean> {
    const discard: FileSink = { add: async (_path, content) => await digestChunks(content, async () => {}) }
    const neverAborted = { signal: new AbortController().signal, report () {} }
    const current = await exportEntries(named, scope, discard, neverAborted)
    return this.#backedUp.some((backedUp) => isDeepStrictEqual(backedUp, current))
  }

  #isInArchive (provisioner: string): boolean {
    return this.#manifest.provisioners.some(({ name }) => name === provisioner)
  }
}

/** Has `fill` put data into temporary storage, checks that the app can take it, and frees it after `work`. */
export async function withLoad<T> (
  parts: TransferParts,
  fill: (files: FileStore) => Promise<Manifest>,
  work: (load: Load, manifest: Manifest) => Promise<T>
): Promise<T> {
  const files = new FileStore(parts.settings.tempDir)
  let load: Load | undefined
  try {
    const manifest = await fill(files)
    load = new Load(parts, manifest, files)
    parts.context.report({ step: 'checking' })
    await load.check()
    return await work(load, manifest)
  } finally {
    await Promise.all([files.close(), load?.close()])
  }
}
