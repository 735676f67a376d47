import type { Readable } from 'node:stream'
import { assertLive, type ResourceOwner, type Scope } from '../../core/plugin-api/index.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { release } from '../../shared/streams.js'
import type { FileEntry } from './driver.js'
import { checkKey, checkPrefix, fileNotFound } from './keys.js'
import { PUBLIC_DISK, type Mount } from './mount.js'
import type { SignedUrls } from './signed-urls.js'
import type { Disk, Storage } from './types.js'
import type { FileSource } from './upload.js'
import { parseUrlTerms, type SignedUrlOptions } from './url-terms.js'

/** What the views of one app share. */
export interface Disks {
  readonly mounts: ReadonlyMap<string, Mount>
  readonly signedUrls: SignedUrls
  buildUrl (scope: Scope | null, key: string): string
}

/** `scope.storage`. Each method finds its tenant before its first `await`, and keeps that tenant to its end. */
export class StorageView implements Storage {
  readonly #owner: ResourceOwner
  readonly #disks: Disks
  readonly #mount: Mount

  constructor (owner: ResourceOwner, disks: Disks, name: string) {
    const mount = disks.mounts.get(name)
    if (mount === undefined) {
      throw input.error('The name of a disk', `one of ${[...disks.mounts.keys()].join(', ')}`, name)
    }
    this.#owner = owner
    this.#disks = disks
    this.#mount = mount
  }

  disk (name: string): Disk {
    return new StorageView(this.#owner.derive(), this.#disks, name)
  }

  async put (key: string, content: FileSource): Promise<void> {
    try {
      await this.#mount.put(this.#owner.scope(), checkKey(key), content)
    } catch (error) {
      release(content)
      throw error
    }
  }

  async get (key: string): Promise<Buffer> {
    const body = await this.stream(key)
    return await this.#mount.attempt('read a file', async () => Buffer.concat(await body.toArray()))
  }

  async stream (key: string): Promise<Readable> {
    const folder = this.#checkKeyAndGetFolder(key)
    const file = await this.#mount.attempt('read a file', (driver) => driver.read(folder, key))
    if (file === null) throw fileNotFound(key)
    return file.body
  }

  async exists (key: string): Promise<boolean> {
    const folder = this.#checkKeyAndGetFolder(key)
    return await this.#mount.attempt('look for a file', (driver) => driver.stat(folder, key)) !== null
  }

  async delete (key: string): Promise<void> {
    await this.#mount.delete(this.#owner.scope(), checkKey(key))
  }

  list (prefix: string = ''): AsyncIterable<FileEntry> {
    const scope = this.#owner.scope()
    checkPrefix(prefix)
    return { [Symbol.asyncIterator]: () => this.#entries(scope, prefix) }
  }

  url (key: string): string {
    const scope = this.#owner.scope()
    if (this.#mount.name !== PUBLIC_DISK) {
      throw new TenancyError(
        'UNSUPPORTED',
        `Files on the disk "${this.#mount.name}" have no URL. Use signedUrl(), or storage.disk('public')`
      )
    }
    return this.#disks.buildUrl(scope, checkKey(key))
  }

  async signedUrl (key: string, options: SignedUrlOptions): Promise<string> {
    const scope = this.#owner.scope()
    const terms = parseUrlTerms(checkKey(key), options)
    const mount = this.#mount
    const url = await mount.attempt(
      'sign a URL',
      async (driver) => await driver.signedUrl?.(mount.getFolder(scope), key, terms)
    )
    return url ?? this.#disks.signedUrls.make({ scope, disk: mount.name, key }, terms)
  }

  path (key: string): string {
    return this.#path(this.#checkKeyAndGetFolder(key), key)
  }

  get root (): string {
    return this.#path(this.#mount.getFolder(this.#owner.scope()), '')
  }

  #checkKeyAndGetFolder (key: string): string {
    const scope = this.#owner.scope()
    checkKey(key)
    return this.#mount.getFolder(scope)
  }

  #path (folder: string, key: string): string {
    const { driver, name } = this.#mount
    if (driver.path === undefined) {
      throw new TenancyError('UNSUPPORTED', `The disk "${name}" is not on the file system, so it has no paths`)
    }
    try {
      return driver.path(folder, key)
    } catch (error) {
      throw this.#mount.wrapError('find a path', error)
    }
  }

  async * #entries (scope: Scope | null, prefix: string): AsyncGenerator<FileEntry> {
    try {
      for await (const { key, size } of this.#mount.driver.list(this.#mount.getFolder(scope), prefix)) {
        // The tenant may be purged during a slow listing, and its id may then go to a new tenant.
        if (scope !== null) assertLive(scope)
        yield { key, size }
      }
      if (scope !== null) assertLive(scope)
    } catch (error) {
      throw this.#mount.wrapError('list files', error)
    }
  }
}
