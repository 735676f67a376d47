import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { CreateBucketCommand, ListObjectsV2Command } from '@aws-sdk/client-s3'
import { until } from './app.js'
import { freePort, systemProgram } from './programs.js'
import { clientFor, CREDENTIALS } from './s3.js'

export const minio = systemProgram(
  'minio',
  'micromamba create -p DIR -c conda-forge minio-server=2024.12.18, and add DIR/bin to the PATH'
)

/** A real MinIO on 127.0.0.1 that ends with `t`, and contacts no other host. Pass `minio.skip` to the test. */
export async function testMinio (t) {
  const folder = await mkdtemp(join(tmpdir(), 'test-minio-'))
  const port = await freePort()
  const address = `127.0.0.1:${port}`
  // Whatever its address, MinIO also listens on ::1, unless the port is taken there while it starts.
  const ipv6 = createServer().on('error', () => {}).listen(port, '::1')
  const args = ['server', join(folder, 'data'), '--address', address, '--certs-dir', join(folder, 'certs'), '--quiet']
  const child = spawn(minio.path, args, {
    stdio: 'ignore',
    env: {
      HOME: folder,
      MINIO_ROOT_USER: CREDENTIALS.accessKeyId,
      MINIO_ROOT_PASSWORD: CREDENTIALS.secretAccessKey,
      MINIO_UPDATE: 'off',
      MINIO_BROWSER: 'off',
      MINIO_CALLHOME_ENABLE: 'off'
    }
  })
  const exited = once(child, 'exit')
  t.teardown(async () => {
    child.kill('SIGKILL')
    await exited
    await rm(folder, { recursive: true })
  })

  const endpoint = `http://${address}`
  const client = clientFor(t, endpoint)
  // A missing bucket is reported only once the server is ready.
  const probe = new ListObjectsV2Command({ Bucket: 'absent' })
  await until(() => client.send(probe).catch(({ name }) => name === 'NoSuchBucket'), 20_000).finally(() => ipv6.close())
  let buckets = 0
  return {
    endpoint,
    client,
    /** Resolves to the name of a new, empty bucket. */
    async createBucket () {
      const bucket = `files-${++buckets}`
      await client.send(new CreateBucketCommand({ Bucket: bucket }))
      return bucket
    }
  }
}
