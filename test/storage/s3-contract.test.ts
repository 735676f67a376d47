import t from 'tap'
import { s3Disk } from '../../plugins/storage/s3.js'
import { startS3 } from '../helpers/s3.js'
import { driverContract } from './driver-contract.js'

t.test('the S3 disk keeps the contract', async (t) => driverContract(t, async (t) => {
  const { client, bucket } = await startS3(t)
  return s3Disk({ client, bucket, prefix: 'apps/shop' })
}))
