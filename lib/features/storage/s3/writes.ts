import { ListMultipartUploadsCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { contentTypeOf } from '../asset-headers.js'
import { statusOf, type Bucket, type Place } from './bucket.js'
import { abortUpload, Multipart } from './multipart.js'
import { partsOf } from './parts.js'

/** Writes objects, and ends the unfinished writes of a folder that is being deleted. */
export class Writes {
  readonly #bucket: Bucket
  readonly #open = new Set<Multipart>()

  constructor (bucket: Bucket) {
    this.#bucket = bucket
  }

  async write (place: Place, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    const upload = new Multipart(this.#bucket, place)
    let isSmall = true
    this.#open.add(upload)
    try {
      for await (const { bytes, isLast } of partsOf(chunks)) {
        if (isSmall && isLast) return await this.#put(place, bytes)
        isSmall = false
        await upload.add(bytes)
      }
      await upload.complete()
    } catch (error) {
      // The first failure is the one to report. If the abort fails too, a purge or the bucket's lifecycle rule clears
      // up.
      await upload.abort().catch(() => {})
      throw error
    } finally {
      this.#open.delete(upload)
    }
  }

  /** This process's uploads are ended directly, because not every server lists uploads by prefix. */
  async abortUnder (start: string): Promise<void> {
    await Promise.all(
      [...this.#open].filter(({ place }) => place.Key.startsWith(start)).map((upload) => upload.abort())
    )
    try {
      await this.#abortListed(start)
    } catch (error) {
      if (statusOf(error) !== 501) throw error
    }
  }

  async #abortListed (start: string): Promise<void> {
    const bucket = this.#bucket
    let markers: { KeyMarker?: string, UploadIdMarker?: string } | undefined = {}
    while (markers !== undefined) {
      const command: ListMultipartUploadsCommand = new ListMultipartUploadsCommand({
        Bucket: bucket.name,
        Prefix: start,
        ...markers
      })
      const {
        Uploads = [],
        IsTruncated,
        NextKeyMarker,
        NextUploadIdMarker
      } = await bucket.request((client, options) => client.send(command, options))
      for (const { Key = '', UploadId } of Uploads) {
        // With no id, an abort would be taken for the deletion of the object.
        if (Key.startsWith(start) && UploadId !== undefined) {
          await abortUpload(bucket, { Bucket: bucket.name, Key }, UploadId)
        }
      }
      markers =
        IsTruncated === true && NextKeyMarker !== undefined
          ? { KeyMarker: NextKeyMarker, UploadIdMarker: NextUploadIdMarker }
          : undefined
    }
  }

  async #put (place: Place, bytes: Buffer): Promise<void> {
    const command = new PutObjectCommand({ ...place, Body: bytes, ContentType: contentTypeOf(place.Key) })
    await this.#bucket.request((client, options) => client.send(command, options))
  }
}
