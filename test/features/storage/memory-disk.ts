import { randomUUID } from 'node:crypto'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import type { DiskDriver } from '../../../plugins/storage.js'

/** A driver with the required methods and no others, as a user would write it. */
export function memoryDisk (): DiskDriver {
  const files = new Map<string, { bytes: Buffer, size: number, version: string }>()
  const under = (start: string): string[] => [...files.keys()].filter((path) => path.startsWith(start))
  return {
    async write (folder, key, chunks) {
      const bytes = await buffer(chunks)
      files.set(`${folder}/${key}`, { bytes, size: bytes.length, version: randomUUID() })
    },
    async read (folder, key, range) {
      const file = files.get(`${folder}/${key}`)
      if (file === undefined) return null
      const bytes = range === undefined ? file.bytes : file.bytes.subarray(range.start, range.end + 1)
      return { size: file.size, version: file.version, body: Readable.from([bytes]) }
    },
    async stat (folder, key) {
      return files.get(`${folder}/${key}`) ?? null
    },
    async delete (folder, key) {
      files.delete(`${folder}/${key}`)
    },
    async * list (folder, prefix) {
      for (const path of under(`${folder}/${prefix}`).sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))) {
        yield { key: path.slice(folder.length + 1), size: files.get(path)?.size ?? 0 }
      }
    },
    async deleteFolder (folder) {
      for (const path of under(`${folder}/`)) files.delete(path)
    }
  }
}
