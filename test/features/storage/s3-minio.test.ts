import { randomBytes } from 'node:crypto'
import { HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import t from 'tap'
import { PART_SIZE } from '../../../lib/features/storage/s3/parts.js'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { diskContract } from '../../../plugins/testing.js'
import { minio, testMinio } from '../../helpers/minio.js'
import { build, collectKeys, ORDINARY_NAMES, purge } from './support.js'

const A = 'private/v1/default/tenants/1'
const B = 'private/v1/default/tenants/11'

t.test('on MinIO, which checks signatures', { skip: minio.skip }, async (t) => {
  const { client, createBucket } = await testMinio(t)

  async function onMinio (t) {
    const Bucket = await createBucket()
    const driver = s3Disk({ client, bucket: Bucket })
    return {
      ...await build(t, { storage: { disks: { private: driver, public: driver } } }),
      putRaw: (Key) => client.send(new PutObjectCommand({ Bucket, Key, Body: Buffer.from('raw') })),
      /** Asks for each object by name, since a listing may hide some. */
      async findStored (folder, keys) {
        const stored = []
        for (const key of keys) {
          await client.send(new HeadObjectCommand({ Bucket, Key: `${folder}/${key}` })).then(
            () => stored.push(key),
            (error) => { if (error.name !== 'NotFound') throw error }
          )
        }
        return stored
      }
    }
  }

  const contract = diskContract(async () => s3Disk({ client, bucket: await createBucket(), prefix: 'apps/shop' }))
  for (const { name, run } of contract) await t.test(name, run)

  for (const [what, keys] of [
    ['keys that XML cannot hold', ['a\uffff', 'a\ufffe', 'b\uffff/c', 'c\x01\r', 'a b+c%20', 'd\u2028&<']],
    ['files that hide one another', ['d', 'd/e', 'd/e/f', 'd/e/g', 'd/e/g/h']]
  ]) {
    await t.test(`a purge removes ${what}, and spares the neighbour's`, async (t) => {
      const { app, putRaw, findStored } = await onMinio(t)
      for (const key of keys) await Promise.all([putRaw(`${A}/${key}`), putRaw(`${B}/${key}`)])
      t.strictSame(await findStored(A, keys), keys)
      await purge(app, '1')
      t.strictSame([await findStored(A, keys), await findStored(B, keys)], [[], keys])
    })
  }

  await t.test("a purge removes files that are hidden by an object with the folder's name", async (t) => {
    const { app, putRaw, findStored } = await onMinio(t)
    for (const key of [`${A}/f`, A, `${B}/f`]) await putRaw(key)
    await purge(app, '1')
    t.strictSame([await findStored(A, ['f']), await findStored(B, ['f'])], [[], ['f']])
  })

  await t.test('a key that XML cannot hold is listed as itself', async (t) => {
    const { a } = await onMinio(t)
    const keys = ['a b', 'a+b', 'a\ufffd', 'a\ufffe', 'a\uffff']
    for (const key of keys) await a.put(key, 'x')
    t.strictSame([await collectKeys(a.list()), await collectKeys(a.list('a\uffff'))], [keys, ['a\uffff']])
  })

  await t.test('a file goes up in parts', async (t) => {
    const { a } = await onMinio(t)
    const bytes = randomBytes(PART_SIZE + 1)
    await a.put('big', bytes)
    t.ok(bytes.equals(await a.get('big')))
  })

  await t.test("a signed URL works for any ordinary name, and not for another tenant's file", async (t) => {
    const { a, b } = await onMinio(t)
    for (const name of ORDINARY_NAMES) {
      await a.put(name, name)
      t.equal(await (await fetch(await a.signedUrl(name, { expiresIn: 60_000, download: true }))).text(), name)
    }
    await b.put('f', 'theirs')
    const url = await a.signedUrl('f', { expiresIn: 60_000 })
    t.match(await (await fetch(url.replace(A, B))).text(), 'SignatureDoesNotMatch')
  })
})
