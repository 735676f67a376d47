import { createHash, getFips } from 'node:crypto'
import { DeleteObjectCommand, DeleteObjectsCommand } from '@aws-sdk/client-s3'
import { forEachLimited } from '../../../shared/concurrency.js'
import { getHttpStatus, isNamed, type Bucket, type ObjectAddress } from './bucket.js'

// These characters are valid in a key but not in the XML of DeleteObjects, where one would fail the whole batch.
const NOT_XML = /[\p{Cc}\ufffe\uffff]/u
const DOT_SEGMENT = /\/\.\.?(?:\/|$)/
/** How servers answer a DeleteObjects that they lack, or whose checksum they do not accept. */
const UNSUPPORTED_STATUSES = [400, 404, 405, 501]
const DELETES_AT_ONCE = 8

/** An object that was not deleted. */
export interface Refusal {
  readonly key: string
  readonly reason: string
}

/** The checksum of a DeleteObjects request. `default` is whichever the client is set to send. */
type Checksum = 'default' | 'md5'

export async function deleteObject (bucket: Bucket, address: ObjectAddress): Promise<void> {
  try {
    await bucket.request((client, options) => client.send(new DeleteObjectCommand(address), options))
  } catch (error) {
    if (!isNamed(error, 'NoSuchKey')) throw error
  }
}

/**
 * Deletes batches of objects in the first way that the server accepts: DeleteObjects with the client's checksum, then
 * with Content-MD5, which older servers require, and then one request for each object.
 */
export class BatchDeleter {
  readonly #bucket: Bucket
  /** Those that the server has not refused. Node has no MD5 in FIPS mode. */
  readonly #checksums: Checksum[] = getFips() === 1 ? ['default'] : ['default', 'md5']

  constructor (bucket: Bucket) {
    this.#bucket = bucket
  }

  /** Takes up to 1,000 keys. If S3 refuses some, the others are still deleted. */
  async delete (keys: readonly string[]): Promise<Refusal[]> {
    const refusals = await this.#deleteTogether(keys.filter((key) => !NOT_XML.test(key)))
    if (refusals === undefined) return await this.#deleteEach(keys)
    return [...refusals, ...await this.#deleteEach(keys.filter((key) => NOT_XML.test(key)))]
  }

  /** Resolves to `undefined` if the server accepts no form of DeleteObjects. */
  async #deleteTogether (keys: readonly string[]): Promise<Refusal[] | undefined> {
    if (keys.length === 0) return []
    const input = { Bucket: this.#bucket.name, Delete: { Objects: keys.map((Key) => ({ Key })), Quiet: true } }
    for (; this.#checksums.length > 0; this.#checksums.shift()) {
      const command = new DeleteObjectsCommand(input)
      if (this.#checksums[0] === 'md5') useContentMd5(command)
      try {
        // The answer is a 200 even if every key failed.
        const { Errors = [] } = await this.#bucket.request((client, options) => client.send(command, options))
        return Errors
          .filter(({ Code }) => Code !== 'NoSuchKey')
          .map(({ Key = '', Code = 'no reason given' }) => ({ key: Key, reason: Code }))
      } catch (error) {
        if (!UNSUPPORTED_STATUSES.includes(getHttpStatus(error) ?? 0)) throw error
      }
    }
    return undefined
  }

  async #deleteEach (keys: readonly string[]): Promise<Refusal[]> {
    const refusals: Refusal[] = []
    await forEachLimited(keys, DELETES_AT_ONCE, async (key) => {
      // Only another program can have stored such a key. In a URL, a proxy may resolve it to another tenant's object.
      if (DOT_SEGMENT.test(key)) {
        refusals.push({ key, reason: 'a key with a "." or ".." segment is not safe in a URL. Delete it by hand' })
        return
      }
      try {
        await deleteObject(this.#bucket, { Bucket: this.#bucket.name, Key: key })
      } catch (error) {
        if (getHttpStatus(error) !== 400 && getHttpStatus(error) !== 403) throw error
        refusals.push({ key, reason: (error as Error).name })
      }
    })
    return refusals
  }
}

/** Replaces the checksum of one command, after the SDK has added it and before the request is signed. */
function useContentMd5 (command: DeleteObjectsCommand): void {
  command.middlewareStack.add((next) => (args) => {
    const { headers, body } = args.request as { headers: Record<string, string>, body: string }
    for (const name of Object.keys(headers)) {
      if (/^(?:x-amz-(?:sdk-)?checksum-|content-md5$)/i.test(name)) delete headers[name]
    }
    headers['content-md5'] = createHash('md5').update(body).digest('base64')
    return next(args)
  }, { step: 'build', priority: 'low' })
}
