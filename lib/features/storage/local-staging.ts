import { createHash, randomUUID } from 'node:crypto'
import { constants } from 'node:fs'
import { access, lstat, mkdir, open, opendir, rename, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { forEachLimited } from '../../shared/concurrency.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { hasErrno, nullIfMissing, resolveWithin } from './local-paths.js'
import { REMOVALS_AT_ONCE } from './local-remove.js'

const ABANDONED_AFTER = 24 * 60 * 60 * 1000
const MOVE_ATTEMPTS = 20
const STAGED_NAME = /^[0-9a-f]{32}\.[0-9a-f-]{36}$/

/**
 * Writes each file under a temporary name and then moves it into place. The temporary directory is on the same file
 * system as the disks' folders, but is never listed or served.
 */
export class Staging {
  readonly #root: string
  readonly #directory: string

  constructor (root: string) {
    this.#root = root
    this.#directory = join(root, '.tmp')
  }

  /**
   * Removes old temporary files that crashed processes left. Newer files may belong to a process that is still writing.
   */
  async start (): Promise<void> {
    await makeDirectory(this.#directory)
    for (const path of await this.#listStaged('')) {
      const stats = await lstat(path).catch(nullIfMissing)
      if (stats !== null && Date.now() - stats.mtimeMs > ABANDONED_AFTER) await rm(path, { force: true })
    }
  }

  /** Rejects unless files can be staged. The directory goes missing when a volume is unmounted from the root. */
  async check (): Promise<void> {
    await access(this.#directory, constants.W_OK)
  }

  async write (folder: string, key: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    const staged = join(this.#directory, `${hashFolder(folder)}.${randomUUID()}`)
    const file = await open(staged, 'wx').catch(async (error: unknown) => {
      nullIfMissing(error)
      await makeDirectory(this.#directory)
      return await open(staged, 'wx')
    })
    try {
      try {
        await writeFile(file, chunks)
        await file.sync()
      } finally {
        await file.close()
      }
      await move(staged, await resolveWithin(join(this.#root, folder), key)).catch((cause: unknown) => {
        if (!hasErrno(cause, 'EISDIR', 'ENOTDIR', 'ENOTEMPTY', 'EEXIST')) throw cause
        throw new TenancyError(
          'INVALID',
          `The file key ${quote(key)} is refused: a file and a folder cannot share a name`,
          { cause }
        )
      })
    } catch (error) {
      await rm(staged, { force: true })
      throw error
    }
  }

  /** Removes a folder's temporary files, which makes its unfinished writes fail in every process. */
  async discard (folder: string): Promise<void> {
    const paths = await this.#listStaged(hashFolder(folder))
    await forEachLimited(paths, REMOVALS_AT_ONCE, (path) => rm(path, { force: true }))
  }

  /** Reads the directory in small steps, so that a large one does not stall the event loop. */
  async #listStaged (tag: string): Promise<string[]> {
    const paths: string[] = []
    for await (const { name } of await opendir(this.#directory).catch(nullIfMissing) ?? []) {
      if (name.startsWith(tag) && STAGED_NAME.test(name)) paths.push(join(this.#directory, name))
    }
    return paths
  }
}

function hashFolder (folder: string): string {
  return createHash('sha256').update(folder).digest('hex').slice(0, 32)
}

// Retries, because a concurrent delete removes empty folders and may remove the one that was just made.
async function move (staged: string, target: string): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      await rename(staged, target)
      return await syncDirectory(dirname(target))
    } catch (error) {
      if (!hasErrno(error, 'ENOENT') || attempt === MOVE_ATTEMPTS) throw error
    }
    // If a purge removed the temporary file, this throws, so that the tenant's folder is not made again.
    await access(staged)
    await makeDirectory(dirname(target)).catch((error: unknown) => {
      if (!hasErrno(error, 'ENOENT', 'ENOTDIR', 'EEXIST')) throw error
    })
  }
}

/** Makes a directory and its parents so that they survive a power cut. `false` if it was there already. */
export async function makeDirectory (path: string): Promise<boolean> {
  const first = await mkdir(path, { recursive: true })
  if (first === undefined) return false
  for (let made = path; made.length >= first.length; made = dirname(made)) await syncDirectory(dirname(made))
  return true
}

async function syncDirectory (path: string): Promise<void> {
  try {
    const directory = await open(path, 'r')
    await directory.sync().finally(() => directory.close())
  } catch (error) {
    // Windows and some network file systems cannot sync a directory, and a delete may have pruned it already.
    if (!hasErrno(error, 'ENOENT', 'EPERM', 'EISDIR', 'EINVAL', 'ENOTSUP')) throw error
  }
}
