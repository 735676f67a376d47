import t from 'tap'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { diskContract } from '../../../plugins/testing.js'
import { startS3 } from '../../helpers/s3.js'

const tests = diskContract(async (t) => {
  const { client, bucket } = await startS3(t)
  return s3Disk({ client, bucket, prefix: 'apps/shop' })
})
for (const { name, run } of tests) t.test(name, run)
