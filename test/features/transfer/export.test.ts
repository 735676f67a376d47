import { createWriteStream, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough, Writable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import Fastify from 'fastify'
import t from 'tap'
import tenancy from '../../../plugins/tenancy.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { buildApp, code, gate } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { transferApp, untar } from './support.js'

const withExport = (t, entries) => transferApp(t, {
  extend: (app) => app.tenancy.addProvisioner('custom', { export: entries, import () {} })
})

t.test('a suspended or deleted tenant is exported, and an unfinished or purged one is not', async (t) => {
  const { transfer, tenants, put, file } = await transferApp(t)
  await put('A', { 'private/a': '1' })
  for (const change of [tenants.suspend, tenants.delete]) {
    await change('A')
    t.strictSame((await transfer.export(' A ', file)).provisioners, [{ name: 'storage', entries: 1 }])
  }
  await tenants.purge('A')
  await t.rejects(transfer.export('A', file), code('NOT_FOUND'))
  await tenants.create({ id: 'C' }, { provision: false })
  await t.rejects(transfer.export('C', file), code('TRANSFER_REFUSED'))
  await tenants.delete('C')
  await t.rejects(transfer.clone('C'), code('TRANSFER_REFUSED'))
})

t.test('an export to a stream ends it, and a dry run writes nothing', async (t) => {
  const { transfer, put, file, folder } = await transferApp(t)
  await put('A', { 'public/a': '1' })
  const stream = new PassThrough()
  const plan = await transfer.export('A', stream, { dryRun: true })
  hasFields(t, plan, { status: 'planned', provisioners: [{ name: 'storage', entries: 1 }] })
  await transfer.export('A', file, { dryRun: true })
  t.strictSame([readdirSync(folder), stream.readableLength], [[], 0])
  const [{ bytes }, archive] = await Promise.all([transfer.export('A', stream), buffer(stream)])
  t.equal(archive.length, bytes)
  t.equal((await untar(archive))[0][0], 'provisioners/storage/public/a')
})

t.test('a failed export keeps the older file, and destroys a stream', async (t) => {
  const { transfer, file, folder } = await withExport(t, function * () {
    yield { path: 'large', content: Buffer.alloc(3e6) }
    throw new Error('down')
  })
  writeFileSync(file, 'older')
  await t.rejects(transfer.export('A', file), { ...code('TRANSFER_FAILED'), message: /custom failed to export/ })
  t.strictSame([readdirSync(folder), readFileSync(file, 'utf8')], [['a.tar.gz'], 'older'])
  for (const id of ['A', 'unknown']) {
    const stream = new PassThrough().resume()
    await t.rejects(transfer.export(id, stream))
    t.strictSame([stream.destroyed, stream.writableEnded], [true, false])
  }
})

t.test('a destination that fails or cannot be a file is reported', async (t) => {
  const { transfer, folder } = await transferApp(t)
  const missing = join(folder, 'missing/a.tar.gz')
  for (const path of [folder, missing, '', 7]) await t.rejects(transfer.export('A', path), code('INVALID'))
  const streams = [
    () => createWriteStream(missing),
    () => new PassThrough().destroy(),
    () => new Writable({ write () { this.destroy() } }),
    () => new Writable({ write: (_chunk, _encoding, done) => done(), final: (done) => done(new Error('full')) })
  ]
  for (const create of streams) await t.rejects(transfer.export('A', create()), code('TRANSFER_FAILED'))
})

t.test('an entry that an import would refuse fails the export', async (t) => {
  let entries
  const { transfer, file } = await withExport(t, () => entries)
  const entry = { path: 'a', content: '' }
  const cases = [
    [[{ ...entry, path: '../a' }], /"\.\."/],
    [[entry, entry], /given twice/],
    [[{ ...entry, content: {} }], /must be text, bytes/],
    [[null], /Each entry/]
  ]
  for (const [given, message] of cases) {
    entries = given
    t.match((await transfer.export('A', file).catch((error) => error)).cause.message, message)
  }
})

t.test('an abort rejects with its reason, even while a stream or a provisioner stalls', async (t) => {
  const reason = new Error('enough')
  let controller = new AbortController()
  let content = 'x'
  const { transfer, file, folder } = await withExport(t, () => [{ path: 'a', content }])
  const abortSoon = () => setImmediate(() => controller.abort(reason))
  const getError = (call) => call({ signal: controller.signal }).catch((error) => error)

  t.equal(await getError((options) => transfer.export('A', new Writable({ write: abortSoon }), options)), reason)
  controller = new AbortController()
  content = new PassThrough({ read: abortSoon })
  t.equal(await getError((options) => transfer.export('A', file, options)), reason)
  t.strictSame([readdirSync(folder), content.destroyed], [[], true])
  controller = new AbortController()
  const upload = new PassThrough({ read: abortSoon })
  upload.write(Buffer.from([0x1f, 0x8b]))
  t.equal(await getError((options) => transfer.import(upload, {}, options)), reason)
  t.equal(upload.destroyed, true)
})

t.test('closing the app aborts a call, and refuses later ones', async (t) => {
  const started = gate()
  const { app, transfer, file, folder } = await withExport(t, async function * () {
    started.open()
    yield await new Promise(() => {})
  })
  const rejected = t.rejects(transfer.export('A', file), code('CLOSED'))
  await started.opened
  await app.close()
  t.strictSame(readdirSync(folder), [])
  await rejected
  await t.rejects(transfer.export('A', file), code('CLOSED'))
})

t.test('progress is reported, and a listener that throws stops nothing', async (t) => {
  const { transfer, put, file } = await transferApp(t)
  await put('A', { 'private/a': Buffer.alloc(2 ** 21) })
  const seen = []
  await transfer.export('A', file, { onProgress (progress) { throw new Error(String(seen.push(progress))) } })
  t.strictSame(seen.at(-1), { step: 'writing', item: 'storage', bytes: 2 ** 21 })
})

t.test('wrong options are refused', async (t) => {
  const { transfer, file } = await transferApp(t)
  for (const options of [{ dryrun: true }, { dryRun: 'yes' }, { signal: {} }, { onProgress: 1 }, null]) {
    await t.rejects(transfer.export('A', file, options), code('INVALID'))
  }
  await t.rejects(transfer.move('A', { isolation: 'row' }), code('UNSUPPORTED'))
  await t.rejects(transfer.dropSource('A'), code('UNSUPPORTED'))
  for (const options of [{ maxBytes: 0 }, { keepSourceFor: '7d' }, { tempDir: file }, { other: 1 }]) {
    await t.rejects(async () => await Fastify().register(tenancy, { centralDomains: ['app.test'] })
      .register(tenantTransfer, options), code('BAD_OPTION'))
  }
})

t.test("an app's own resource named transfer wins, whenever it is added", async (t) => {
  for (const isEarly of [true, false]) {
    const app = await buildApp(t)
    const add = () => app.tenancy.addResource('transfer', { view: () => 'own' })
    if (isEarly) add()
    await app.register(tenantTransfer)
    if (!isEarly) add()
    t.equal(app.tenancy.transfer, 'own')
  }
  t.equal('transfer' in (await buildApp(t)).tenancy, false, 'another app does not get the member')
})

t.test('a provisioner needs both export and import, unless its class has one for another purpose', async (t) => {
  const { transfer, tenancy, file } = await transferApp(t)
  t.throws(() => tenancy.addProvisioner('half', { provision () {}, export () {} }), code('BAD_OPTION'))
  tenancy.addProvisioner('billing', new class {
    provision () {}
    export () { throw new Error('This exports invoices') }
  }())
  t.match((await transfer.export('A', file)).leftOut.at(-1), 'The provisioner billing has no export')
})
