import { createHash } from 'node:crypto'
import { BatchDeleter, deleteObject, type Refusal } from './batch-delete.js'
import { getHttpStatus, type Bucket } from './bucket.js'
import { listPages } from './list.js'
import { statObject } from './read.js'
import type { Writes } from './writes.js'

// Each pass may uncover one more level of keys, and a key of 1,024 bytes has at most 512 levels.
const MAX_PASSES = 520

/** What one pass over a folder listed. */
interface Listing {
  readonly count: number
  /** A hash of the keys. */
  readonly digest: string
}

/**
 * Aborts uploads first, so that none can complete after the deletion. The objects are deleted even if the abort fails.
 */
export async function deleteFolder (bucket: Bucket, writes: Writes, keyPrefix: string): Promise<void> {
  const [aborted] = await Promise.allSettled([writes.abortUnder(keyPrefix)])
  await deleteFolderObject(bucket, keyPrefix.slice(0, -1))
  await deleteUntilEmpty(bucket, keyPrefix)
  if (aborted.status === 'rejected') throw aborted.reason
}

/** Some tools mark a folder with an object of the folder's own name. MinIO then lists nothing in the folder. */
async function deleteFolderObject (bucket: Bucket, Key: string): Promise<void> {
  const address = { Bucket: bucket.name, Key }
  const info = await statObject(bucket, address).catch((error: unknown) => {
    // A policy may allow only the keys inside the folder.
    if (getHttpStatus(error) !== 403) throw error
    return null
  })
  // In a bucket with versioning, deleting a missing object would create a delete marker, which hides the folder too.
  if (info !== null) await deleteObject(bucket, address)
}

/**
 * Only an empty listing ends the work. Some servers skip keys when a listing's earlier pages are deleted, and MinIO
 * lists `d/e` only once `d` is gone.
 */
async function deleteUntilEmpty (bucket: Bucket, keyPrefix: string): Promise<void> {
  const deleter = new BatchDeleter(bucket)
  let previous: string | undefined
  for (let pass = 1; ; pass++) {
    const { count, digest } = await deleteListed(bucket, deleter, keyPrefix)
    if (count === 0) return
    if (digest === previous || pass === MAX_PASSES) {
      throw new Error(`S3 still lists ${count} objects under ${keyPrefix} after their deletion`)
    }
    previous = digest
  }
}

/** Deletes every listed object. If S3 refuses some, the others are still deleted. */
async function deleteListed (bucket: Bucket, deleter: BatchDeleter, keyPrefix: string): Promise<Listing> {
  const hash = createHash('sha256')
  let count = 0
  let refused = 0
  let first: Refusal | undefined
  for await (const page of listPages(bucket, keyPrefix)) {
    const keys = page.map(({ key }) => key)
    // Such a key is either another tenant's, or this tenant's in a form that cannot be read.
    const outside = keys.find((key) => !key.startsWith(keyPrefix))
    if (outside !== undefined) throw new Error(`S3 listed ${outside}, which is not under ${keyPrefix}`)
    const refusals = await deleter.delete(keys)
    hash.update(JSON.stringify(keys))
    count += keys.length
    refused += refusals.length
    first ??= refusals[0]
  }
  if (first !== undefined) {
    throw new Error(`S3 refused to delete ${refused} of ${count} objects, such as ${first.key}: ${first.reason}`)
  }
  return { count, digest: hash.digest('hex') }
}
