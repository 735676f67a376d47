import { ListMultipartUploadsCommand } from '@aws-sdk/client-s3'
import t from 'tap'
import tenantLimits from '../../../plugins/limits.js'
import tenantStorage from '../../../plugins/storage.js'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { buildApp, code } from '../../helpers/app.js'
import { minio, testMinio } from '../../helpers/minio.js'
import { startS3 } from '../../helpers/s3.js'
import { addHelpers } from './support.js'

async function checkRefusedUpload (t, client, bucket: string, countUploads: () => Promise<number>): Promise<void> {
  const disk = s3Disk({ client, bucket })
  const app = addHelpers(await buildApp(t))
  await app.register(tenantStorage, { disks: { private: disk, public: disk } })
  await app.register(tenantLimits, { limits: () => ({ storageBytes: 20e6 }) })
  await app.upload('A', 'file', 100)
  await app.upload('B', 'file', 7)
  let mostUploads = 0
  async function * endless () {
    for (;;) {
      mostUploads = Math.max(mostUploads, await countUploads())
      yield Buffer.alloc(1e6)
    }
  }
  await t.rejects(app.upload('A', 'file', endless()), code('QUOTA_EXCEEDED'))
  t.strictSame([mostUploads, await countUploads(), await app.bytes('A')], [1, 0, 100])
  await app.upload('A', 'file', 40)
  t.strictSame([await app.bytes('A'), await app.bytes('B')], [40, 7])
}

t.test('on S3, an upload that is refused after some of its parts leaves none of them', async (t) => {
  const { client, bucket, uploads } = await startS3(t)
  await checkRefusedUpload(t, client, bucket, async () => uploads.size)
})

t.test('on MinIO, an upload that is refused midway leaves none of its parts', { skip: minio.skip }, async (t) => {
  const { client, createBucket } = await testMinio(t)
  const Bucket = await createBucket()
  await checkRefusedUpload(t, client, Bucket, async () =>
    (await client.send(new ListMultipartUploadsCommand({ Bucket }))).Uploads?.length ?? 0)
})
