import { constants, type BigIntStats } from 'node:fs'
import { lstat, open, rmdir, unlink } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { option } from '../../shared/checks.js'
import type { ByteRange, DiskDriver, FileContent, FileEntry, FileInfo } from './driver.js'
import { listFiles } from './local-list.js'
import { listPathSteps, nullIfMissing, resolveWithin, resolveWithinSync } from './local-paths.js'
import { removeTree } from './local-remove.js'
import { makeDirectory, Staging } from './local-staging.js'

// Without O_NONBLOCK, opening a named pipe would take one of Node's few file threads for good.
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

export interface LocalDiskOptions {
  /** The disk gets a directory of its name in here. A relative path starts at the working directory. */
  root: string
}

/** A driver that keeps files in a directory. It never follows a symbolic link in a tenant's folder. */
export function localDisk (options: LocalDiskOptions): DiskDriver {
  option.keys('The argument of localDisk', options, ['root'])
  return new LocalDisk(checkRoot('root of localDisk', options.root))
}

export function checkRoot (name: string, root: unknown): string {
  if (typeof root === 'string' && root.trim() !== '' && !root.includes('\0')) return resolve(root)
  throw option.error(name, 'the path of a directory, such as "./storage"', root)
}

export class LocalDisk implements DiskDriver {
  readonly root: string
  readonly #staging: Staging

  constructor (root: string) {
    this.root = root
    this.#staging = new Staging(root)
  }

  start (): Promise<void> {
    return this.#staging.start()
  }

  checkRoot (): Promise<void> {
    return this.#staging.check()
  }

  write (folder: string, key: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    return this.#staging.write(folder, key, chunks)
  }

  async read (folder: string, key: string, range?: ByteRange): Promise<FileContent | null> {
    const file = await open(await this.#find(folder, key), READ_FLAGS).catch(nullIfMissing)
    if (file === null) return null
    let content: FileContent | null = null
    try {
      const info = toFileInfo(await file.stat({ bigint: true }))
      if (info !== null) content = { ...info, body: file.createReadStream({ ...range }) }
      return content
    } finally {
      if (content === null) await file.close()
    }
  }

  async stat (folder: string, key: string): Promise<FileInfo | null> {
    return toFileInfo(await lstat(await this.#find(folder, key), { bigint: true }).catch(nullIfMissing))
  }

  async delete (folder: string, key: string): Promise<void> {
    if (await this.stat(folder, key) === null) return
    await unlink(join(this.root, folder, key)).catch(nullIfMissing)
    // Empty parent folders are removed. `list` does not show them, but they would stop a file from taking their name.
    for (const parent of listPathSteps(join(this.root, folder), key).slice(1, -1).reverse()) {
      if (!await rmdir(parent).then(() => true, () => false)) break
    }
  }

  list (folder: string, prefix: string): AsyncIterable<FileEntry> {
    return listFiles(join(this.root, folder), prefix)
  }

  createFolder (folder: string): Promise<boolean> {
    return makeDirectory(join(this.root, folder))
  }

  async deleteFolder (folder: string): Promise<void> {
    await this.#staging.discard(folder)
    await removeTree(join(this.root, folder))
  }

  path (folder: string, key: string): string {
    return resolveWithinSync(join(this.root, folder), key)
  }

  #find (folder: string, key: string): Promise<string> {
    return resolveWithin(join(this.root, folder), key)
  }
}

function toFileInfo (stats: BigIntStats | null): FileInfo | null {
  if (stats?.isFile() !== true) return null
  return { size: Number(stats.size), version: `${stats.ino}-${stats.mtimeNs}-${stats.size}` }
}
