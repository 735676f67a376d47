import { assertLive, type Scope, type StorageTracker, type TrackedFile } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { buildFolderPath } from '../../shared/names.js'
import type { DiskDriver } from './driver.js'
import { LocalDisk } from './local-disk.js'
import { Upload, type FileSource } from './upload.js'

export const DEFAULT_DISK = 'private'
export const PUBLIC_DISK = 'public'

type Chunks = AsyncIterable<Uint8Array>
type Track = (chunks: Chunks, write: (chunks: Chunks) => Promise<void>) => Promise<void>

const writeUntracked: Track = (chunks, write) => write(chunks)

/** One named disk with its driver, shared by all tenants. A `null` scope is the central site. */
export class Mount {
  readonly name: string
  readonly driver: DiskDriver
  readonly #namespace: string
  readonly #tracker: StorageTracker
  /** The writes that have passed their last check and can no longer be stopped, each with its folder. */
  readonly #committing = new Map<Promise<void>, string>()

  constructor (name: string, driver: DiskDriver, namespace: string, tracker: StorageTracker) {
    this.name = name
    this.driver = driver
    this.#namespace = namespace
    this.#tracker = tracker
  }

  /**
   * This path is a stored format. The disk's name comes first, so that all public files lie under one path that holds
   * nothing else.
   */
  getFolder (scope: Scope | null): string {
    return `${this.name}/${buildFolderPath(this.#namespace, scope === null ? null : scope.tenant.id)}`
  }

  /** Wraps a driver's error, because its message may name paths and hosts that must not reach a client. */
  wrapError (action: string, cause: unknown): TenancyError {
    if (cause instanceof TenancyError) return cause
    return new TenancyError('STORAGE_FAILED', `The disk "${this.name}" failed to ${action}`, { cause })
  }

  async attempt<T> (action: string, call: (driver: DiskDriver) => Promise<T>): Promise<T> {
    try {
      return await call(this.driver)
    } catch (error) {
      throw this.wrapError(action, error)
    }
  }

  /** Writes a file, counts it towards the tenant's stored bytes, and refuses it if it would pass their limit. */
  async put (scope: Scope | null, key: string, source: FileSource): Promise<void> {
    if (scope === null) return await this.write(scope, key, source)
    await this.write(scope, key, source, async (chunks, write) =>
      await this.#tracker.write(scope, this.#toTrackedFile(scope, key), chunks, write))
  }

  async delete (scope: Scope | null, key: string): Promise<void> {
    const folder = this.getFolder(scope)
    const remove = (): Promise<void> => this.attempt('delete a file', (driver) => driver.delete(folder, key))
    if (scope === null) await remove()
    else await this.#tracker.delete(scope, this.#toTrackedFile(scope, key), remove)
  }

  /** Without `track`, the file is not counted. */
  async write (scope: Scope | null, key: string, source: FileSource, track: Track = writeUntracked): Promise<void> {
    const folder = this.getFolder(scope)
    const check = (): void => { if (scope !== null) assertLive(scope) }
    const upload = new Upload(source)
    const chunks = upload.chunks(check, () => this.#committing.set(write, folder))
    const write: Promise<void> = track(chunks, (tracked) =>
      this.attempt('write a file', (driver) => driver.write(folder, key, tracked)))
    try {
      await write
    } catch (error) {
      upload.stop()
      check()
      throw upload.failure === undefined ? error : upload.failure.error
    } finally {
      this.#committing.delete(write)
    }
    check()
  }

  /**
   * Rejects if the disk cannot be reached. A local disk has its own check, since a missing root looks like a missing
   * file.
   */
  async check (): Promise<void> {
    if (this.driver instanceof LocalDisk) await this.driver.checkRoot()
    else await this.driver.stat(this.getFolder(null), 'readiness-check')
  }

  /** First waits for the writes that are being committed, which would otherwise create the folder again. */
  async deleteFolder (scope: Scope): Promise<void> {
    const folder = this.getFolder(scope)
    await Promise.allSettled([...this.#committing].filter(([, target]) => target === folder).map(([write]) => write))
    await this.attempt('delete a folder', (driver) => driver.deleteFolder(folder))
  }

  /**
   * Resolves to `false` if the folder already existed. On a driver with no real folders, it exists if it holds a file.
   */
  createFolder (scope: Scope): Promise<boolean> {
    const folder = this.getFolder(scope)
    return this.attempt('create a folder', async (driver) => {
      if (driver.createFolder !== undefined) return await driver.createFolder(folder)
      const files = driver.list(folder, '')[Symbol.asyncIterator]()
      const { done } = await files.next()
      await files.return?.()
      return done === true
    })
  }

  #toTrackedFile (scope: Scope, key: string): TrackedFile {
    const folder = this.getFolder(scope)
    return {
      name: `${this.name}/${key}`,
      size: async () => (await this.attempt('look for a file', (driver) => driver.stat(folder, key)))?.size ?? 0
    }
  }
}
