import type { DiskDriver } from '../../lib/features/storage/driver.js'
import { deleteObject } from '../../lib/features/storage/s3/batch-delete.js'
import { Bucket } from '../../lib/features/storage/s3/bucket.js'
import { checkBucket } from '../../lib/features/storage/s3/check.js'
import { deleteFolder } from '../../lib/features/storage/s3/delete.js'
import { isEmpty, listFiles } from '../../lib/features/storage/s3/list.js'
import { readOptions, type S3DiskOptions } from '../../lib/features/storage/s3/options.js'
import { presign, readObject, statObject } from '../../lib/features/storage/s3/read.js'
import { Writes } from '../../lib/features/storage/s3/writes.js'

export type { S3DiskOptions } from '../../lib/features/storage/s3/options.js'

/** A driver that keeps files in an S3 bucket, under a key prefix per tenant. One driver can serve several disks. */
export function s3Disk (options: S3DiskOptions): DiskDriver {
  const bucket = new Bucket(readOptions(options))
  const writes = new Writes(bucket)
  return {
    start: () => checkBucket(bucket),
    write: (folder, key, chunks) => writes.write(bucket.locate(folder, key), chunks),
    read: (folder, key, range) => readObject(bucket, bucket.locate(folder, key), range),
    stat: (folder, key) => statObject(bucket, bucket.locate(folder, key)),
    delete: (folder, key) => deleteObject(bucket, bucket.locate(folder, key)),
    list: (folder, prefix) => listFiles(bucket, bucket.getKeyPrefix(folder), prefix),
    createFolder: (folder) => isEmpty(bucket, bucket.getKeyPrefix(folder)),
    deleteFolder: (folder) => deleteFolder(bucket, writes, bucket.getKeyPrefix(folder)),
    signedUrl: (folder, key, terms) => presign(bucket, bucket.locate(folder, key), terms)
  }
}
