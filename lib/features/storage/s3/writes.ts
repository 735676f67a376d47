import { ListMultipartUploadsCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { getContentType } from '../asset-headers.js'
import { getHttpStatus, isNamed, type Bucket, type ObjectAddress } from './bucket.js'
import { decodeKey } from './list.js'
import { abortUpload, Multipart } from './multipart.js'
import { splitIntoParts } from './parts.js'

const PUT_ATTEMPTS = 4

/** Writes objects, and ends the unfinished writes of a folder that is being deleted. */
export class Writes {
  readonly #bucket: Bucket
  readonly #open = new Set<Multipart>()

  constructor (bucket: Bucket) {
    this.#bucket = bucket
  }

  async write (address: ObjectAddress, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    const upload = new Multipart(this.#bucket, address)
    let isSmall = true
    this.#open.add(upload)
    try {
      for await (const { bytes, isLast } of splitIntoParts(chunks)) {
        if (isSmall && isLast) return await this.#put(address, bytes)
        isSmall = false
        await upload.add(bytes)
      }
      await upload.complete()
    } catch (error) {
      // The first error is the one to report. If the abort fails too, a purge or the bucket's lifecycle rule removes
      // the parts.
      await upload.abort().catch(() => {})
      throw error
    } finally {
      this.#open.delete(upload)
    }
  }

  /**
   * Aborts the uploads under a prefix. This process's own are aborted directly, because not every server lists uploads
   * by prefix.
   */
  async abortUnder (keyPrefix: string): Promise<void> {
    await Promise.all(
      [...this.#open].filter(({ address }) => address.Key.startsWith(keyPrefix)).map((upload) => upload.abort())
    )
    try {
      await this.#abortListed(keyPrefix)
    } catch (error) {
      if (getHttpStatus(error) !== 501) throw error
    }
  }

  async #abortListed (keyPrefix: string): Promise<void> {
    const bucket = this.#bucket
    let markers: { KeyMarker?: string, UploadIdMarker?: string } | undefined = {}
    while (markers !== undefined) {
      const command: ListMultipartUploadsCommand = new ListMultipartUploadsCommand({
        Bucket: bucket.name,
        Prefix: keyPrefix,
        EncodingType: 'url',
        ...markers
      })
      const {
        Uploads = [],
        EncodingType,
        IsTruncated,
        NextKeyMarker,
        NextUploadIdMarker
      } = await bucket.request((client, options) => client.send(command, options))
      for (const { Key: listed = '', UploadId } of Uploads) {
        const Key = decodeKey(listed, EncodingType)
        // Without an upload id, S3 would read the abort as a request to delete the object.
        if (Key.startsWith(keyPrefix) && UploadId !== undefined) {
          await abortUpload(bucket, { Bucket: bucket.name, Key }, UploadId)
        }
      }
      markers =
        IsTruncated === true && NextKeyMarker !== undefined
          ? { KeyMarker: decodeKey(NextKeyMarker, EncodingType), UploadIdMarker: NextUploadIdMarker }
          : undefined
    }
  }

  async #put (address: ObjectAddress, bytes: Buffer): Promise<void> {
    const input = { ...address, Body: bytes, ContentType: getContentType(address.Key) }
    for (let attempt = 1; ; attempt++) {
      try {
        await this.#bucket.request((client, options) => client.send(new PutObjectCommand(input), options))
        return
      } catch (error) {
        // MinIO also answers AccessDenied when a concurrent delete removes the directory that it made for the object.
        if (!isNamed(error, 'AccessDenied') || attempt === PUT_ATTEMPTS) throw error
      }
    }
  }
}
