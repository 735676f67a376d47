import { DeleteObjectCommand, DeleteObjectsCommand, type _Error as Refusal } from '@aws-sdk/client-s3'
import { isNamed, type Bucket, type ObjectAddress } from './bucket.js'
import { listPages } from './list.js'
import type { Writes } from './writes.js'

// These characters are valid in a key but not in the XML of DeleteObjects, where one would fail the whole batch.
const NOT_XML = /[\p{Cc}\ufffe\uffff]/u

export async function deleteObject (bucket: Bucket, address: ObjectAddress): Promise<void> {
  try {
    await bucket.request((client, options) => client.send(new DeleteObjectCommand(address), options))
  } catch (error) {
    if (!isNamed(error, 'NoSuchKey')) throw error
  }
}

/**
 * Aborts uploads first, so that none can complete after the deletion. The objects are deleted even if the abort fails.
 */
export async function deleteFolder (bucket: Bucket, writes: Writes, keyPrefix: string): Promise<void> {
  const [aborted] = await Promise.allSettled([writes.abortUnder(keyPrefix)])
  // Some servers skip keys when a listing's earlier pages are deleted, so only an empty listing ends the work.
  for (let before = Infinity, found; (found = await deleteListed(bucket, keyPrefix)) > 0; before = found) {
    if (found >= before) throw new Error(`S3 still lists ${found} objects under ${keyPrefix} after their deletion`)
  }
  if (aborted.status === 'rejected') throw aborted.reason
}

/** Deletes every listed object, and resolves to their number. If S3 refuses some, the others are still deleted. */
async function deleteListed (bucket: Bucket, keyPrefix: string): Promise<number> {
  let found = 0
  let refused = 0
  let first: Refusal | undefined
  for await (const page of listPages(bucket, keyPrefix)) {
    const refusals = await deleteAll(bucket, page.map(({ key }) => key))
    found += page.length
    refused += refusals.length
    first ??= refusals[0]
  }
  if (first !== undefined) {
    throw new Error(`S3 refused to delete ${refused} of ${found} objects, such as ${first.Key}: ${first.Code}`)
  }
  return found
}

async function deleteAll (bucket: Bucket, keys: readonly string[]): Promise<Refusal[]> {
  const Objects: Array<{ Key: string }> = []
  for (const Key of keys) {
    if (NOT_XML.test(Key)) await deleteObject(bucket, { Bucket: bucket.name, Key })
    else Objects.push({ Key })
  }
  if (Objects.length === 0) return []
  const command = new DeleteObjectsCommand({ Bucket: bucket.name, Delete: { Objects, Quiet: true } })
  // The answer is a 200 even if every key failed.
  const { Errors = [] } = await bucket.request((client, options) => client.send(command, options))
  return Errors.filter(({ Code }) => Code !== 'NoSuchKey')
}
