import { lstat, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { FileEntry } from './driver.js'
import { nullIfMissing, resolveWithin } from './local-paths.js'

const STATS_AT_ONCE = 32

export async function * listFiles (base: string, prefix: string): AsyncGenerator<FileEntry> {
  const cut = prefix.lastIndexOf('/') + 1
  await resolveWithin(base, prefix.replace(/\/$/, ''))
  yield * walk(base, prefix.slice(0, cut), prefix.slice(cut))
}

async function * walk (base: string, parent: string, start: string): AsyncGenerator<FileEntry> {
  const entries = await readdir(join(base, parent), { withFileTypes: true }).catch(nullIfMissing) ?? []
  // A folder is sorted with its trailing slash, so that the whole walk comes out in the order of the keys.
  const keys = entries
    .filter((entry) => entry.name.startsWith(start))
    .map((entry) => Buffer.from(parent + entry.name + (entry.isDirectory() ? '/' : '')))
    .sort(Buffer.compare)

  for (let from = 0; from < keys.length; from += STATS_AT_ONCE) {
    const batch = await Promise.all(keys.slice(from, from + STATS_AT_ONCE).map(async (bytes) => {
      const key = bytes.toString().replace(/\/$/, '')
      return { key, stats: await lstat(join(base, key)).catch(nullIfMissing) }
    }))
    for (const { key, stats } of batch) {
      if (stats?.isDirectory() === true) yield * walk(base, `${key}/`, '')
      else if (stats?.isFile() === true) yield { key, size: stats.size }
    }
  }
}
