import { mkdtemp, rename, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantQueue from '../../plugins/queue.js'
import tenantRedis from '../../plugins/redis.js'
import tenantStorage from '../../plugins/storage.js'
import { s3Disk } from '../../plugins/storage/s3.js'
import { buildApp, code, until } from '../helpers/app.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { refuse, startS3 } from '../helpers/s3.js'

const resultWith = (ready, checks) => ({ ready, store: 'up', servers: {}, checks })

t.test('the plugins on Redis report an outage, if the app asks them to', { skip: redisServer.skip }, async (t) => {
  const [server, other] = await Promise.all([testRedis(t), testRedis(t)])
  async function build (options) {
    const app = await buildApp(t)
    await app.register(tenantCache, { redis: server.client(), ...options })
    await app.register(tenantRedis, { client: server.client(), connections: { other: other.client() }, ...options })
    await app.register(tenantQueue, { connection: server.client(), ...options })
    return app.tenancy
  }
  const [checked, unchecked] = [await build({ readiness: true }), await build({})]
  const allUp = resultWith(true, { cache: 'up', redis: 'up', 'redis:other': 'up', queue: 'up' })
  t.strictSame(await checked.readiness(), allUp)

  await server.stop()
  t.strictSame(
    await checked.readiness({ timeout: 1000 }),
    resultWith(false, { cache: 'down', redis: 'down', 'redis:other': 'up', queue: 'down' })
  )
  t.strictSame(await unchecked.readiness(), { ready: true, store: 'up', servers: {} })

  await server.restart()
  await until(async () => (await checked.readiness()).ready, 20_000)
  t.strictSame(await checked.readiness(), allUp)
  await t.rejects(build({ readiness: 'yes' }), { ...code('BAD_OPTION'), message: /^readiness must be/ })
})

t.test('a disk is down when its root has gone or its bucket refuses', async (t) => {
  const parent = await mkdtemp(join(tmpdir(), 'test-readiness-'))
  t.teardown(() => rm(parent, { recursive: true }))
  const s3 = await startS3(t)
  const app = await buildApp(t)
  const disks = { public: s3Disk({ client: s3.client, bucket: s3.bucket }) }
  await app.register(tenantStorage, { root: join(parent, 'root'), disks, readiness: true })
  const { readiness } = app.tenancy
  t.strictSame(await readiness(), resultWith(true, { 'disk:private': 'up', 'disk:public': 'up' }))

  await rename(join(parent, 'root'), join(parent, 'gone'))
  t.strictSame(await readiness(), resultWith(false, { 'disk:private': 'down', 'disk:public': 'up' }))
  await rename(join(parent, 'gone'), join(parent, 'root'))
  s3.intercept = (_request, reply) => refuse(reply, 404, 'NoSuchBucket')
  t.strictSame(await readiness(), resultWith(false, { 'disk:private': 'up', 'disk:public': 'down' }))
})
