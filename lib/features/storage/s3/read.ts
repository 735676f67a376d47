import { Readable } from 'node:stream'
import { GetObjectCommand, HeadObjectCommand } from '@aws-sdk/client-s3'
import { getSignedUrl } from '@aws-sdk/s3-request-presigner'
import { withDeadline } from '../../../shared/time.js'
import { getContentType, UNCACHED } from '../asset-headers.js'
import type { ByteRange, FileContent, FileInfo, UrlTerms } from '../driver.js'
import { getHttpStatus, isNamed, timeoutError, type Bucket, type ObjectAddress } from './bucket.js'
import { isEmpty } from './list.js'

export async function statObject (bucket: Bucket, address: ObjectAddress): Promise<FileInfo | null> {
  try {
    const { ContentLength = 0, ETag = '' } = await bucket.request((client, options) =>
      client.send(new HeadObjectCommand(address), options)
    )
    return { size: ContentLength, version: ETag }
  } catch (error) {
    if (getHttpStatus(error) !== 404) throw error
    // A response to HEAD does not say whether the key or the bucket is missing. A listing fails if the bucket is.
    await isEmpty(bucket, address.Key)
    return null
  }
}

export async function readObject (
  bucket: Bucket,
  address: ObjectAddress,
  range?: ByteRange
): Promise<FileContent | null> {
  const command = new GetObjectCommand({
    ...address,
    Range: range === undefined ? undefined : `bytes=${range.start}-${range.end}`
  })
  const controller = new AbortController()
  try {
    const {
      Body,
      ContentLength = 0,
      ContentRange,
      ETag = ''
    } = await bucket.request((client, options) => client.send(command, options), { controller })
    const size = Number(ContentRange?.split('/')[1] ?? ContentLength)
    return { size, version: ETag, body: withReadTimeout(Body as Readable, bucket.timeout, controller) }
  } catch (error) {
    if (isNamed(error, 'NoSuchKey')) return null
    if (getHttpStatus(error) !== 416) throw error
    const info = await statObject(bucket, address)
    return info === null ? null : { ...info, body: Readable.from([], { objectMode: false }) }
  }
}

/**
 * Fails the stream if S3 stalls. Time counts only while the reader waits for bytes, so a slow reader is not mistaken
 * for that.
 */
function withReadTimeout (source: Readable, timeout: number, request: AbortController): Readable {
  const chunks = source[Symbol.asyncIterator]()
  // A failure reaches the reader with its next read. Until then it must not crash the process.
  source.on('error', () => {})
  return new Readable({
    read () {
      withDeadline(chunks.next(), timeout, () => timeoutError(timeout))
        .then(({ done, value }) => this.push(done === true ? null : value), (error: Error) => this.destroy(error))
    },
    destroy (error, done) {
      // The source may be the SDK's checksum wrapper, and destroying that does not always free the socket.
      if (!source.readableEnded) request.abort()
      source.destroy()
      done(error)
    }
  })
}

export function presign (
  bucket: Bucket,
  address: ObjectAddress,
  { expiresIn, disposition }: UrlTerms
): Promise<string> {
  const command = new GetObjectCommand({
    ...address,
    ResponseCacheControl: UNCACHED,
    ResponseContentType: getContentType(address.Key),
    ResponseContentDisposition: disposition
  })
  return bucket.request((client) => getSignedUrl(client, command, { expiresIn: Math.floor(expiresIn / 1000) }))
}
