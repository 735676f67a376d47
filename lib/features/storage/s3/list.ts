import { ListObjectsV2Command } from '@aws-sdk/client-s3'
import type { FileEntry } from '../driver.js'
import type { Bucket } from './bucket.js'

/**
 * Reads a key from a listing that was requested with `EncodingType: 'url'`. Without that, a server replaces the
 * characters that XML cannot hold, and so lists a key that does not exist. Not every server honours the request.
 */
export function decodeKey (key: string, encodingType: string | undefined): string {
  return encodingType === 'url' ? decodeURIComponent(key.replaceAll('+', ' ')) : key
}

/** Lists the objects under a prefix, with their whole keys, up to 1,000 at a time. */
export async function * listPages (bucket: Bucket, keyPrefix: string): AsyncGenerator<FileEntry[]> {
  let token: string | undefined
  do {
    const command = new ListObjectsV2Command({
      Bucket: bucket.name,
      Prefix: keyPrefix,
      ContinuationToken: token,
      EncodingType: 'url'
    })
    const page = await bucket.request((client, options) => client.send(command, options))
    const { Contents = [], EncodingType } = page
    yield Contents.map(({ Key = '', Size = 0 }) => ({ key: decodeKey(Key, EncodingType), size: Size }))
    token = page.IsTruncated === true ? page.NextContinuationToken : undefined
    if (page.IsTruncated === true && token === undefined) {
      throw new Error('S3 cut a listing short and gave no way to go on')
    }
  } while (token !== undefined)
}

export async function * listFiles (bucket: Bucket, keyPrefix: string, prefix: string): AsyncGenerator<FileEntry> {
  for await (const page of listPages(bucket, keyPrefix + prefix)) {
    yield * page
      .filter(({ key }) => key.startsWith(keyPrefix + prefix))
      // Consoles and sync tools mark a folder with an empty object, which is no file.
      .filter(({ key }) => !key.endsWith('/'))
      .map(({ key, size }) => ({ key: key.slice(keyPrefix.length), size }))
      // S3's pages come in this order, but some compatible servers sort by locale.
      .sort((one, other) => Buffer.compare(Buffer.from(one.key), Buffer.from(other.key)))
  }
}

export async function isEmpty (bucket: Bucket, keyPrefix: string, timeout?: number): Promise<boolean> {
  const command = new ListObjectsV2Command({ Bucket: bucket.name, Prefix: keyPrefix, MaxKeys: 1, EncodingType: 'url' })
  const { Contents = [], IsTruncated } = await bucket.request((client, options) => client.send(command, options), {
    timeout
  })
  return Contents.length === 0 && IsTruncated !== true
}
