import { mkdirSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { localDisk } from '../../../plugins/storage.js'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { startS3 } from '../../helpers/s3.js'
import { tempDir } from '../storage/support.js'
import { textProvisioner, transferApp } from './support.js'

const SAME = { 'private/same': 'same' }
const OLD = { ...SAME, 'private/changed': 'old', 'private/folder/a': 'a', 'private/name': 'file', 'public/gone': 'g' }
const NEW = { ...SAME, 'private/changed': 'new', 'private/folder': 'file', 'private/name/b': 'b', 'public/added': 'x' }

/** The archive has `OLD` and the text "old". The tenant A has `NEW` and the text "new". */
async function prepare (t, options = {}) {
  const text = textProvisioner()
  const extend = (app) => app.tenancy.addProvisioner('text', text.provisioner)
  const made = await transferApp(t, { ...options, extend })
  await made.put('A', OLD)
  text.texts.set('A', 'old')
  await made.transfer.export('A', made.file)
  await made.put('A', Object.fromEntries(Object.keys(OLD).map((path) => [path, null])))
  await made.put('A', NEW)
  await made.put('B', NEW)
  text.texts.set('A', 'new')
  return { ...made, text, read: async () => [await made.listFiles('A'), text.texts.get('A')] }
}

for (const kind of ['local', 'S3']) {
  t.test(`a restore replaces one tenant's files on ${kind} disks, and leaves its record`, async (t) => {
    const s3 = kind === 'S3' ? await startS3(t) : undefined
    const driver = s3 && s3Disk({ client: s3.client, bucket: s3.bucket })
    const storage = s3 && { disks: { private: driver, public: driver } }
    const { transfer, tenants, file, read, listFiles, text } = await prepare(t, { storage })
    const record = await tenants.update('A', { slug: 'renamed', data: { plan: 'free' } })

    hasFields(t, await transfer.restore('A', file, { dryRun: true }), { status: 'planned' })
    t.strictSame(await read(), [NEW, 'new'])
    text.onImport = (_scope, value) => { if (value === 'old') throw new Error('down') }
    await t.rejects(transfer.restore('A', file), { ...code('TRANSFER_FAILED'), message: /text failed to import/ })
    t.strictSame(await read(), [NEW, 'new'], 'a failure is rolled back')

    text.onImport = undefined
    hasFields(t, await transfer.restore('A', file), { status: 'restored', source: { slug: 'a' }, warnings: [] })
    t.strictSame([await read(), await listFiles('B'), await tenants.get('A')], [[OLD, 'old'], NEW, record])
    t.strictSame(await listFiles((await transfer.clone('A')).id), OLD)
  })
}

t.test("another tenant's archive is refused, unless this is a copy of that tenant or the caller insists", async (t) => {
  const { transfer, file, listFiles } = await prepare(t)
  await t.rejects(transfer.restore('B', file), { ...code('TRANSFER_REFUSED'), message: /allowOtherTenant/ })
  t.strictSame(await listFiles('B'), NEW)
  const copy = await transfer.clone('A')
  await transfer.restore(copy.id, file)
  await transfer.restore('B', file, { allowOtherTenant: true })
  t.strictSame([await listFiles(copy.id), await listFiles('B')], [OLD, OLD])
})

t.test('an abort, and closing the app, put the old data back', async (t) => {
  const { app, transfer, file, read, text } = await prepare(t)
  const controller = new AbortController()
  text.onImport = () => controller.abort('enough')
  t.equal(await transfer.restore('A', file, { signal: controller.signal }).catch((error) => error), 'enough')
  t.strictSame(await read(), [NEW, 'new'])

  const closing = gate()
  text.onImport = async (_scope, value) => {
    if (value === 'old') closing.open(app.close())
    await sleep(50)
  }
  const rejected = t.rejects(transfer.restore('A', file), code('CLOSED'))
  await closing.opened
  t.equal(text.texts.get('A'), 'new')
  await rejected
})

t.test('a disk that refuses writes loses no file', async (t) => {
  const driver = localDisk({ root: tempDir(t) })
  const { transfer, file, read, temp } = await prepare(t, { storage: { disks: { public: driver } } })
  driver.write = async () => { throw new Error('full') }
  await t.rejects(transfer.restore('A', file), { ...code('TRANSFER_FAILED'), message: /storage failed to import/ })
  t.strictSame([await read(), readdirSync(temp)], [[NEW, 'new'], []])
})

t.test('if the old data cannot be put back, it is saved as an archive that the error names', async (t) => {
  const { transfer, file, read, text, temp } = await prepare(t)
  const controller = new AbortController()
  text.onImport = () => {
    controller.abort()
    text.texts.set('A', 'broken')
    throw new Error('down')
  }
  const error = await transfer.restore('A', file, { signal: controller.signal }).catch((error) => error)
  const backup = join(temp, readdirSync(temp)[0])
  t.equal(error.code, 'FST_TENANCY_TRANSFER_FAILED')
  t.match(error.message, backup)
  text.onImport = undefined
  await transfer.restore('A', backup)
  t.strictSame(await read(), [NEW, 'new'])
})

t.test("a restore clears that tenant's memory cache, in every app on the store", async (t) => {
  const store = memoryStore()
  const here = await prepare(t, { core: { store } })
  const there = await transferApp(t, { core: { store }, seed: false })
  const isCached = ({ tenancy }, id) => tenancy.run(id, ({ cache }) => cache.has('key'))
  for (const { tenancy } of [here, there]) await tenancy.each(({ cache }) => cache.set('key', 1))
  await here.transfer.restore('A', here.file)
  t.equal(await isCached(here, 'A'), false)
  await until(async () => !await isCached(there, 'A'))
  t.strictSame([await isCached(here, 'B'), await isCached(there, 'B')], [true, true])
})

t.test('a cache that cannot be cleared is a warning, since the data has been replaced', async (t) => {
  const { transfer, tenancy, file, read } = await prepare(t)
  t.capture(Object.getPrototypeOf(tenancy.cache), 'clear', async () => { throw new Error('down') })
  t.match((await transfer.restore('A', file)).warnings.join(), 'cache could not be cleared')
  t.strictSame(await read(), [OLD, 'old'])
})

t.test('a purge waits for a restore', async (t) => {
  const { transfer, tenants, tenancy, file, text } = await prepare(t)
  const steps = []
  tenancy.addProvisioner('last', { purge: () => steps.push('purged') })
  await tenants.delete('A')
  let purging
  text.onImport = async () => {
    purging = tenants.purge('A')
    await sleep(150)
    steps.push('imported')
  }
  await transfer.restore('A', file)
  await purging
  t.strictSame(steps, ['imported', 'purged'])
})

t.test('a tenant of a read-only store is restored, but not cloned', async (t) => {
  const store = { find: ({ value }) => ({ id: value }) }
  const { transfer, file, read } = await prepare(t, { core: { store }, seed: false })
  await transfer.restore('A', file)
  t.strictSame(await read(), [OLD, 'old'])
  await t.rejects(transfer.clone('A'), code('UNSUPPORTED'))
})

t.test('a provisioner that the archive lacks keeps its data, and the result says so', async (t) => {
  const { transfer, read } = await prepare(t)
  const older = await transferApp(t)
  await older.transfer.export('A', older.file)
  const { leftOut } = await transfer.restore('A', older.file, { allowOtherTenant: true })
  t.match(leftOut.at(-1), 'nothing of the provisioner text')
  t.strictSame(await read(), [{}, 'new'])
})

t.test("an export is refused if the tenant's folders are missing, and a restore brings them back", async (t) => {
  const { transfer, file, root, folder, read } = await prepare(t)
  for (const disk of ['private', 'public']) rmSync(join(root, disk), { recursive: true })
  const refusal = { ...code('TRANSFER_REFUSED'), message: /folders are not under the storage root/ }
  await t.rejects(transfer.export('A', file), refusal)
  await t.rejects(transfer.clone('A'), refusal)
  await transfer.restore('A', file)
  t.strictSame(await read(), [OLD, 'old'])

  const { message } = await transfer.export('B', join(folder, 'b.tar.gz')).catch((error) => error)
  mkdirSync(join(root, /create (\S+) under/.exec(message)[1]), { recursive: true })
  t.equal((await transfer.export('B', join(folder, 'b.tar.gz'))).status, 'exported')
})

t.test("a tenant that has taken a purged tenant's id does not get that tenant's archive unasked", async (t) => {
  const { transfer, tenants, file, listFiles } = await prepare(t)
  await tenants.delete('A')
  await tenants.purge('A', { releaseId: true })
  await sleep(2)
  await tenants.create({ id: 'A', slug: 'newcomer' })
  const refusal = { ...code('TRANSFER_REFUSED'), message: /another tenant that had this id/ }
  await t.rejects(transfer.restore('A', file), refusal)
  const { id } = await transfer.clone('A')
  await t.rejects(transfer.restore(id, file), code('TRANSFER_REFUSED'))
  t.strictSame([await listFiles('A'), await listFiles(id)], [{}, {}])
})

t.test('an export that overlaps a restore is refused', async (t) => {
  const { transfer, file, folder, text } = await prepare(t)
  const other = join(folder, 'other.tar.gz')
  text.onImport = () => t.rejects(transfer.export('A', other), { ...code('CONFLICT'), message: /being restored/ })
  await transfer.restore('A', file)
  t.equal((await transfer.export('A', other)).status, 'exported')
})
