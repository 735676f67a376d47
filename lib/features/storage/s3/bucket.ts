import type { S3Client } from '@aws-sdk/client-s3'
import { withDeadline } from '../../../shared/time.js'
import type { S3DiskOptions } from './options.js'

/** An object's address, in the form that the SDK's commands take. */
export interface ObjectAddress {
  readonly Bucket: string
  readonly Key: string
}

export function isNamed (error: unknown, ...names: string[]): boolean {
  return error instanceof Error && names.includes(error.name)
}

export function getHttpStatus (error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata?.httpStatusCode
}

export function timeoutError (ms: number): Error {
  return Object.assign(new Error(`S3 did not answer within ${ms} ms`), { name: 'TimeoutError' })
}

/** Names objects, and puts a time limit on requests, which the SDK by default does not. */
export class Bucket {
  readonly client: S3Client
  readonly name: string
  readonly prefix: string
  readonly timeout: number

  constructor ({ client, bucket, prefix, timeout }: Required<S3DiskOptions>) {
    this.client = client
    this.name = bucket
    this.prefix = prefix
    this.timeout = timeout
  }

  /** Ends in a slash, so that `tenants/1` never matches `tenants/11`. */
  getKeyPrefix (folder: string): string {
    return `${this.prefix}${folder}/`
  }

  locate (folder: string, key: string): ObjectAddress {
    return { Bucket: this.name, Key: this.getKeyPrefix(folder) + key }
  }

  /**
   * Sends a request with a time limit. An abort signal is not enough: the SDK ignores it while it fetches credentials
   * and between retries.
   */
  request<T>(
    send: (client: S3Client, options: { abortSignal: AbortSignal }) => Promise<T>,
    {
      timeout = this.timeout,
      controller = new AbortController()
    }: { timeout?: number; controller?: AbortController } = {}
  ): Promise<T> {
    return withDeadline(send(this.client, { abortSignal: controller.signal }), timeout, () => {
      controller.abort()
      return timeoutError(timeout)
    })
  }
}
