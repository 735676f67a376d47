import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  CreateMultipartUploadCommand,
  DeleteBucketCommand,
  HeadObjectCommand,
  PutObjectCommand
} from '@aws-sdk/client-s3'
import t from 'tap'
import { PART_SIZE } from '../../../lib/features/storage/s3/parts.js'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { hasFields } from '../../helpers/fields.js'
import { refuse, startS3 } from '../../helpers/s3.js'
import { ask, build, coded, follow, gate, collectKeys, ORDINARY_NAMES, purge, until } from './support.js'

const A = 'private/v1/default/tenants/1'
const B = 'private/v1/default/tenants/11'
const LARGE = randomBytes(PART_SIZE + 1)
const FAILED = coded('STORAGE_FAILED')

async function onS3 (t, options = {}, extend?) {
  const s3 = await startS3(t)
  const driver = s3Disk({ client: s3.client, bucket: s3.bucket, ...options })
  return { s3, driver, ...await build(t, { storage: { disks: { private: driver, public: driver } }, extend }) }
}

const putRaw = ({ client, bucket }, Key) =>
  client.send(new PutObjectCommand({ Bucket: bucket, Key, Body: Buffer.from('raw') }))
const isPart = (request) => request.query.partNumber !== undefined

t.test('a large stream goes up in parts, and is read no further than one part ahead of the server', async (t) => {
  const { s3, a } = await onS3(t)
  const bytes = randomBytes(3 * PART_SIZE + 5)
  const [arrived, released] = [gate(), gate()]
  const sizes = []
  let read = 0
  s3.intercept = async (request) => {
    if (!isPart(request)) return
    sizes.push(request.body.length)
    arrived.open()
    await released.opened
  }
  const put = a.put('big', (async function * () {
    for (; read < bytes.length; read += 100_003) yield bytes.subarray(read, read + 100_003)
  })())
  await arrived.opened
  t.ok(read <= 2 * PART_SIZE)
  released.open()
  await put
  t.strictSame(sizes, [PART_SIZE, PART_SIZE, PART_SIZE, 5])
  t.ok(bytes.equals(await a.get('big')))
})

t.test('an upload that fails, however it does, keeps the old file and leaves no parts', async (t) => {
  const { s3, a } = await onS3(t)
  await a.put('f', 'old')
  const cases = [
    [(async function * () { yield LARGE; throw new Error('broken') })(), () => false, { message: 'broken' }],
    [Object.assign(Readable.from([LARGE]), { truncated: true }), () => false, coded('INVALID')],
    [LARGE, (request) => request.query.partNumber === '1', FAILED],
    [LARGE, (request) => request.query.partNumber === '2', FAILED],
    [LARGE, (request) => request.method === 'POST' && 'uploadId' in request.query, FAILED]
  ]
  for (const [content, isRefused, error] of cases) {
    let open = 0
    s3.intercept = (request, reply) => {
      open ||= s3.uploads.size
      if (isRefused(request)) return refuse(reply, 500, 'InternalError')
    }
    await t.rejects(a.put('f', content), error)
    t.strictSame([open, s3.uploads.size, String(await a.get('f'))], [1, 0, 'old'])
  }
})

t.test('a purge ends a stalled upload at once, even on a server that cannot list uploads', async (t) => {
  const { s3, app, a } = await onS3(t)
  s3.intercept = (request, reply) =>
    request.method === 'GET' && 'uploads' in request.query ? refuse(reply, 501, 'NotImplemented') : undefined
  const resumed = gate()
  const refused = t.rejects(
    a.put(
      'f',
      (async function * () {
        yield LARGE
        await resumed.opened
      })()
    ),
    coded('NOT_FOUND')
  )
  await until(() => s3.uploads.size === 1)
  await purge(app, '1')
  t.equal(s3.uploads.size, 0)
  resumed.open()
  await refused
  t.strictSame(await s3.keys(), [])
})

t.test('a purge removes an object that was being committed', async (t) => {
  const { s3, app, a } = await onS3(t)
  const arrived = gate()
  s3.intercept = async (request) => {
    if (request.method !== 'PUT') return
    arrived.open()
    await sleep(200)
  }
  const refused = t.rejects(a.put('f', 'x'), coded('NOT_FOUND'))
  await arrived.opened
  await purge(app, '1')
  await refused
  t.strictSame(await s3.keys(), [])
})

t.test("a purge removes other processes' uploads, folder marks and odd keys, and spares the neighbour's", async (t) => {
  const { s3, app, a, b } = await onS3(t, { prefix: 'shop/' })
  for (const Key of [`shop/${A}/x`, `shop/${A}/y`, `shop/${B}/x`]) {
    await s3.client.send(new CreateMultipartUploadCommand({ Bucket: s3.bucket, Key }))
  }
  await putRaw(s3, `shop/${A}/folder/`)
  t.strictSame(await collectKeys(a.list()), [])
  for (const name of [...ORDINARY_NAMES, 'not-xml-\uffff']) await a.put(name, 'a')
  await b.put('f', 'b')
  s3.intercept = (request, reply) =>
    request.method === 'POST' && String(request.body).includes('\uffff')
      ? refuse(reply, 400, 'MalformedXML')
      : undefined
  await purge(app, '1')
  t.strictSame([await s3.keys(), [...s3.uploads.values()]], [[`shop/${B}/f`], [`shop/${B}/x`]])
})

t.test('a purge fails if S3 keeps an object, whether or not it says so, and can be run again', async (t) => {
  const { s3, app, driver, a } = await onS3(t)
  await a.put('f', 'x')
  for (const [result, message] of [
    [`<Error><Key>${A}/f</Key><Code>AccessDenied</Code></Error>`, /refused to delete 1 of 1 .*AccessDenied/],
    ['', /still lists 1/]
  ]) {
    s3.intercept = (request, reply) =>
      'delete' in request.query
        ? reply.type('application/xml').send(`<DeleteResult>${result}</DeleteResult>`)
        : undefined
    await t.rejects(driver.deleteFolder(A), { message })
  }
  await t.rejects(purge(app, '1'), coded('PURGE_FAILED'))
  s3.intercept = undefined
  await app.tenancy.tenants.purge('1')
  t.strictSame(await s3.keys(), [])
})

t.test('a failed creation removes what it wrote to an empty folder, and no object from before', async (t) => {
  const { s3, app } = await onS3(t, {}, (app) => app.tenancy.addProvisioner('failing', {
    async provision ({ tenant, storage }) {
      if (tenant.id !== '2') return
      await storage.disk('public').put('new', 'x')
      throw new Error('broken')
    }
  }))
  await putRaw(s3, 'private/v1/default/tenants/2/old')
  await t.rejects(app.tenancy.tenants.create({ id: '2', slug: 'c' }), coded('PROVISION_FAILED'))
  t.strictSame(await s3.keys(), ['private/v1/default/tenants/2/old'])
})

t.test('objects have the content type that the asset route sends', async (t) => {
  const { s3, app, a } = await onS3(t)
  for (const [key, content, type] of [
    ['a.js', 'x', 'text/plain; charset=utf-8'],
    ['a.png', LARGE, 'image/png'],
    ['a', 'x', 'application/octet-stream']
  ]) {
    await a.disk('public').put(key, content)
    const { ContentType } = await s3.client.send(
      new HeadObjectCommand({ Bucket: s3.bucket, Key: `public/v1/default/tenants/1/${key}` })
    )
    const { headers } = await ask(app, 'a.app.test', `/tenant-assets/${key}`, {}, 'HEAD')
    t.strictSame([ContentType, headers['content-type']], [type, type])
  }
})

t.test('a range that starts past the end is empty', async (t) => {
  const { driver, a } = await onS3(t)
  await a.put('f', 'abc')
  const file = await driver.read(A, 'f', { start: 5, end: 9 })
  t.strictSame([file.size, (await buffer(file.body)).length], [3, 0])
})

t.test('a bad option, a missing bucket, refused credentials and a silent server each stop the boot with the cure', async (t) => {
  const s3 = await startS3(t)
  const boot = async (options) =>
    await build(t, { storage: { disks: { extra: s3Disk({ client: s3.client, bucket: s3.bucket, ...options }) } } })
  const stops = (options, message) => t.rejects(boot(options), { ...coded('BAD_OPTION'), message })
  await stops({ client: {} }, /^client of s3Disk/)
  await stops({ bucket: '' }, /^bucket of s3Disk/)
  await stops({ timeout: 0 }, /^timeout of s3Disk/)
  for (const prefix of ['/a', 'a//b', 'a/..', 'x'.repeat(101)]) await stops({ prefix }, /^prefix of s3Disk/)
  await stops({ bucket: 'absent' }, /"extra" cannot start. The bucket "absent" does not exist. Create it/)
  s3.intercept = (_request, reply) => refuse(reply, 403, 'InvalidAccessKeyId')
  await stops({}, /refused the client's credentials.*s3:ListBucket/)
  s3.intercept = (_request, reply) => reply.hijack()
  await stops({ timeout: 50 }, /cannot be reached. Check the client's endpoint/)
})

t.test('a 403, a silent server and a missing bucket are failures, never a missing file', async (t) => {
  const { s3, a } = await onS3(t, { timeout: 1000 })
  const allFail = (name) =>
    Promise.all(
      [a.get('f'), a.exists('f'), a.delete('f'), a.put('f', 'x'), collectKeys(a.list())].map(async (call) => {
        hasFields(t, await call.catch((error) => error), { ...FAILED, cause: { name } })
      })
    )
  s3.intercept = (_request, reply) => refuse(reply, 403, 'AccessDenied')
  await allFail(/./)
  s3.intercept = (_request, reply) => reply.hijack()
  await allFail('TimeoutError')
  s3.intercept = undefined
  await t.rejects(a.get('f'), coded('FILE_NOT_FOUND'))
  await s3.client.send(new DeleteBucketCommand({ Bucket: s3.bucket }))
  await allFail('NoSuchBucket')
})

t.test('a download fails if the server stalls or hangs up, frees its socket when dropped, and waits for a slow reader', async (t) => {
  const { s3, a } = await onS3(t, { timeout: 1000 })
  await a.put('slow', randomBytes(500_000))
  const slow = await a.stream('slow')
  for (const checksum of [{}, { 'x-amz-checksum-crc32': 'AAAAAA==' }]) {
    let socket
    s3.intercept = (request, reply) => {
      socket = request.socket
      reply.hijack().raw.writeHead(200, { 'content-length': 10, ...checksum }).write('half')
      return reply
    }
    await t.rejects(a.get('f'), { ...FAILED, cause: { name: /^TimeoutError$/ } })
    await until(() => socket.destroyed)
    ;(await a.stream('f')).destroy()
    await until(() => socket.destroyed)
    const cut = await a.stream('f')
    socket.destroy()
    await sleep(20)
    await t.rejects(buffer(cut))
  }
  t.equal((await buffer(slow)).length, 500_000)
})

t.test("a signed URL is the bucket's own, needs no secret, and works for any ordinary name", async (t) => {
  const { s3, a } = await onS3(t)
  for (const name of ORDINARY_NAMES) {
    await a.put(name, name)
    const url = new URL(await a.signedUrl(name, { expiresIn: 60_000 }))
    if (t.equal(url.origin, s3.endpoint)) t.equal(await (await fetch(url)).text(), name)
  }
  const url = new URL(await a.signedUrl('a.js', { expiresIn: 90_500, download: true }))
  t.equal(url.pathname, `/files/${A}/a.js`)
  hasFields(t, Object.fromEntries(url.searchParams), {
    'X-Amz-Expires': /^90$/,
    'X-Amz-Signature': /^[0-9a-f]{64}$/,
    'response-cache-control': 'private, no-store',
    'response-content-type': 'text/plain; charset=utf-8',
    'response-content-disposition': 'attachment; filename="a.js"'
  })
})

t.test('with its signer removed, an S3 disk is served by the app', async (t) => {
  const { client, bucket } = await startS3(t)
  const { app, a } = await build(t, {
    storage: { secret: 's'.repeat(32), disks: { private: { ...s3Disk({ client, bucket }), signedUrl: undefined } } }
  })
  await a.put('f', 'mine')
  hasFields(t, await follow(app, await a.signedUrl('f', { expiresIn: 60_000 })), {
    body: 'mine',
    headers: { 'content-security-policy': /^sandbox/ }
  })
})

t.test('the client is left as it was, and open', async (t) => {
  const s3 = await startS3(t)
  const { client, bucket } = s3
  // The SDK itself notes the server's clock with each answer.
  const stateOf = () => [client.middlewareStack.identify(), { ...client.config, systemClockOffset: 0 }]
  const before = stateOf()
  const destroyed = t.capture(client, 'destroy', client.destroy)
  const { app, a } = await build(t, { storage: { disks: { private: s3Disk({ client, bucket }) } } })
  await a.put('f', 'x')
  await a.signedUrl('f', { expiresIn: 1000 })
  await app.close()
  t.strictSame([stateOf(), destroyed().length], [before, 0])
})
