import t from 'tap'
import tenantLimits from '../../../plugins/limits.js'
import tenantStorage from '../../../plugins/storage.js'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { buildApp, code } from '../../helpers/app.js'
import { startS3 } from '../../helpers/s3.js'
import { addHelpers } from './support.js'

t.test('on S3, an upload that is refused after some of its parts leaves none of them', async (t) => {
  const { client, bucket, uploads } = await startS3(t)
  const disk = s3Disk({ client, bucket })
  const app = addHelpers(await buildApp(t))
  await app.register(tenantStorage, { disks: { private: disk, public: disk } })
  await app.register(tenantLimits, { limits: () => ({ storageBytes: 20e6 }) })
  await app.upload('A', 'file', 100)
  let mostUploads = 0
  async function * endless () {
    for (;;) {
      mostUploads = Math.max(mostUploads, uploads.size)
      yield Buffer.alloc(1e6)
    }
  }
  await t.rejects(app.upload('A', 'file', endless()), code('QUOTA_EXCEEDED'))
  t.strictSame([mostUploads, uploads.size, await app.bytes('A')], [1, 0, 100])
  await app.upload('A', 'file', 40)
  t.equal(await app.bytes('A'), 40)
})
