import type { S3Client } from '@aws-sdk/client-s3'
import { option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'

// Together with the longest folder and key, a prefix stays within the 1,024 bytes that S3 allows.
const MAX_PREFIX_LENGTH = 100
const PREFIX = /^(?:[\w-][\w.-]*(?:\/|$))*$/

export interface S3DiskOptions {
  /** Used as it is: never changed, and never closed. */
  client: S3Client
  /** The name of a bucket that exists. */
  bucket: string
  /** A path in the bucket that all objects lie under, such as `'apps/shop'`. None by default. */
  prefix?: string
  /** How long one request may take, in milliseconds, with the client's own retries. 30,000 by default. */
  timeout?: number
}

/** The `prefix` that comes back is empty or ends in a slash. */
export function readOptions (options: S3DiskOptions): Required<S3DiskOptions> {
  option.keys('The argument of s3Disk', options, ['client', 'bucket', 'prefix', 'timeout'])
  const { client, bucket, prefix = '', timeout = 30_000 } = options
  // The value is not shown, since a client's configuration passed by mistake would hold credentials.
  if (typeof client?.send !== 'function') {
    throw new TenancyError('BAD_OPTION', 'client of s3Disk must be an S3Client from @aws-sdk/client-s3')
  }
  if (typeof bucket !== 'string' || !/^[\w.-]+$/.test(bucket)) {
    throw option.error('bucket of s3Disk', 'the name of a bucket', bucket)
  }
  if (typeof prefix !== 'string' || prefix.length > MAX_PREFIX_LENGTH || !PREFIX.test(prefix)) {
    throw option.error(
      'prefix of s3Disk',
      `a plain relative path of up to ${MAX_PREFIX_LENGTH} characters, such as "apps/shop"`,
      prefix
    )
  }
  return {
    client,
    bucket,
    prefix: prefix.replace(/(?<=[^/])$/, '/'),
    timeout: option.integer('timeout of s3Disk', timeout, 1, 3_600_000)
  }
}
