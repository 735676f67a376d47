import type { Dirent } from 'node:fs'
import { lstat, opendir, rm, rmdir, unlink } from 'node:fs/promises'
import { sep } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasErrno, nullIfMissing } from './local-paths.js'

export const REMOVALS_AT_ONCE = 16
const RETRIES = 3
const RETRY_DELAY = 100

/**
 * Removes a directory with its contents, and follows no symbolic link. If some entries cannot be removed, the others
 * still are. Node's recursive `rm` starts on all of a directory's entries at once, which stalls the event loop and
 * makes every other file operation wait.
 */
export async function removeTree (path: string): Promise<void> {
  const stats = await lstat(path).catch(nullIfMissing)
  if (stats !== null) await new TreeRemoval().remove(Buffer.from(path), stats.isDirectory())
}

/** Paths are bytes, because a file that another program wrote may have a name that is not valid UTF-8. */
class TreeRemoval {
  /** How many more removals may run in the background, over all directories. */
  #spare = REMOVALS_AT_ONCE - 1

  async remove (path: Buffer, isDirectory: boolean): Promise<void> {
    if (isDirectory) return await this.#removeDirectory(path)
    // `rm` is slower, but ignores a missing file, and handles a read-only or busy one on Windows.
    await unlink(path).catch(() => rm(path, { force: true, recursive: true, maxRetries: RETRIES }))
  }

  // Retries, because a file may arrive meanwhile, and some file systems skip entries of a directory that is changing.
  async #removeDirectory (path: Buffer): Promise<void> {
    for (let retries = 0, before = Infinity; ;) {
      const found = await this.#removeEntries(path)
      try {
        await rmdir(path).catch(nullIfMissing)
        return
      } catch (error) {
        if (!hasErrno(error, 'ENOTEMPTY', 'EEXIST', 'EBUSY', 'EPERM')) throw error
        if (found < before) before = found
        else if (++retries > RETRIES) throw error
        else await sleep(RETRY_DELAY * retries)
      }
    }
  }

  /** Resolves to the number of entries. */
  async #removeEntries (path: Buffer): Promise<number> {
    // Node's types lack this encoding, with which the names are Buffers.
    const directory = await opendir(path, { encoding: 'buffer' as BufferEncoding }).catch(nullIfMissing)
    const running = new Set<Promise<void>>()
    let failure: { error: unknown } | undefined
    let found = 0
    try {
      for await (const entry of (directory ?? []) as AsyncIterable<Dirent<Buffer>>) {
        found++
        const removal = this.remove(Buffer.concat([path, Buffer.from(sep), entry.name]), entry.isDirectory())
          .catch((error: unknown) => { failure ??= { error } })
        if (this.#spare === 0) await removal
        else this.#runInBackground(removal, running)
      }
    } catch (error) {
      // Another process may have removed the directory.
      nullIfMissing(error)
    } finally {
      await Promise.all(running)
    }
    if (failure !== undefined) throw failure.error
    return found
  }

  #runInBackground (removal: Promise<void>, running: Set<Promise<void>>): void {
    this.#spare--
    running.add(removal)
    removal.then(() => {
      this.#spare++
      running.delete(removal)
    })
  }
}
