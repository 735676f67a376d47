import {
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  UploadPartCommand,
  type CompletedPart
} from '@aws-sdk/client-s3'
import { TenancyError } from '../../../shared/errors.js'
import { getContentType } from '../asset-headers.js'
import { isNamed, type Bucket, type ObjectAddress } from './bucket.js'
import { PART_SIZE } from './parts.js'

const MAX_PARTS = 10_000

export async function abortUpload (bucket: Bucket, address: ObjectAddress, id: string | undefined): Promise<void> {
  try {
    await bucket.request((client, options) =>
      client.send(new AbortMultipartUploadCommand({ ...address, UploadId: id }), options)
    )
  } catch (error) {
    if (!isNamed(error, 'NoSuchUpload')) throw error
  }
}

/** One multipart upload. One request is pending at a time, while the caller collects the next part. */
export class Multipart {
  readonly address: ObjectAddress
  readonly #bucket: Bucket
  readonly #parts: CompletedPart[] = []
  #id: string | undefined
  #sending: Promise<void> = Promise.resolve()
  #isAborted = false

  constructor (bucket: Bucket, address: ObjectAddress) {
    this.#bucket = bucket
    this.address = address
  }

  /** Resolves once the part is being sent. If sending fails, the next call throws. */
  async add (bytes: Buffer): Promise<void> {
    await this.#ready()
    if (this.#parts.length === MAX_PARTS) {
      throw new TenancyError('INVALID', `A file on this disk holds at most ${MAX_PARTS * PART_SIZE} bytes`)
    }
    this.#sending = this.#send(bytes)
    this.#sending.catch(() => {})
  }

  async complete (): Promise<void> {
    await this.#ready()
    const command = new CompleteMultipartUploadCommand({
      ...this.address,
      UploadId: this.#id,
      MultipartUpload: { Parts: this.#parts }
    })
    // Joining the parts takes the server longer the more there are.
    const timeout = this.#bucket.timeout * Math.ceil(this.#parts.length / 1000)
    await this.#bucket.request((client, options) => client.send(command, options), { timeout })
  }

  async abort (): Promise<void> {
    this.#isAborted = true
    // S3 may keep a part that arrives after the abort.
    await this.#sending.catch(() => {})
    if (this.#id !== undefined) await abortUpload(this.#bucket, this.address, this.#id)
  }

  async #ready (): Promise<void> {
    await this.#sending
    if (this.#isAborted) throw new Error('The folder was deleted during the upload')
  }

  async #send (bytes: Buffer): Promise<void> {
    if (this.#id === undefined) {
      const create = new CreateMultipartUploadCommand({
        ...this.address,
        ContentType: getContentType(this.address.Key)
      })
      this.#id = (await this.#bucket.request((client, options) => client.send(create, options))).UploadId
      // Without an upload id, S3 would store a part as the whole object.
      if (this.#id === undefined) throw new Error('S3 began an upload and gave it no id')
    }
    const PartNumber = this.#parts.length + 1
    const command = new UploadPartCommand({ ...this.address, UploadId: this.#id, PartNumber, Body: bytes })
    const { ETag } = await this.#bucket.request((client, options) => client.send(command, options))
    this.#parts.push({ PartNumber, ETag })
  }
}
