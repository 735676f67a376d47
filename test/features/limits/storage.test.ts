import { mkdir, rename, rm, writeFile } from 'node:fs/promises'
import http from 'node:http'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import multipart from '@fastify/multipart'
import t from 'tap'
import { ChangeQueue } from '../../../lib/features/limits/storage/change-queue.js'
import { ALL_FILES_HOLD_MS } from '../../../lib/features/limits/stores/store.js'
import tenantLimits from '../../../plugins/limits.js'
import tenantStorage, { localDisk } from '../../../plugins/storage.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { buildApp, code, gate, listen, overHttp, until } from '../../helpers/app.js'
import { addHelpers, limits, listFiles, manualUpload, outcome, startService, tempDir } from './support.js'

const getRoot = (app, id) => app.tenancy.run(id, ({ storage }) => storage.root)

/** Sends a body that never ends, and resolves to the answer. */
function sendEndless (port, path, headers, start = '') {
  return new Promise((resolve, reject) => {
    const options = { host: '127.0.0.1', port, path, method: 'POST', headers: { host: 'a.app.test', ...headers } }
    const request = http.request(options, async (response) => {
      resolve([response.statusCode, JSON.parse(Buffer.concat(await response.toArray()).toString()).code])
      request.destroy()
    }).on('error', reject)
    request.write(start)
    Readable.from((function * () { for (;;) yield Buffer.alloc(65_536) })()).pipe(request)
  })
}

t.test('a client whose upload passes the limit gets its answer while it is still sending', async (t) => {
  const { app, root } = await startService(t)
  await app.setPlan('A', { storageBytes: 3_000_000 })
  await app.register(multipart, { limits: { fileSize: 1e9 } })
  app.addContentTypeParser('application/octet-stream', (_request, _body, done) => done(null))
  app.post('/raw', async ({ tenancy, raw }) => await tenancy.storage.put('file', raw))
  app.post('/form', async (request) => await request.tenancy.storage.put('file', (await request.file()).file))
  app.post('/retry', async ({ tenancy: { storage }, raw }) =>
    await storage.put('file', raw).catch(() => storage.put('rest', raw)))
  const port = await listen(app)
  const binary = { 'content-type': 'application/octet-stream' }
  t.strictSame(await sendEndless(port, '/retry', binary), [400, 'FST_TENANCY_INVALID'], 'the rest is no file')
  const refused = [429, 'FST_TENANCY_QUOTA_EXCEEDED']
  t.strictSame(await sendEndless(port, '/raw', binary), refused)
  const part = '--x\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
  t.strictSame(await sendEndless(port, '/form', { 'content-type': 'multipart/form-data; boundary=x' }, part), refused)
  t.strictSame(await listFiles(root), [])

  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
  t.teardown(() => agent.destroy())
  const body = `${part}${'x'.repeat(20e6)}\r\n--x--\r\n`
  for (const [path, type] of [['/raw', 'application/octet-stream'], ['/form', 'multipart/form-data; boundary=x']]) {
    const options = { agent, method: 'POST', headers: { 'content-type': type }, body }
    t.equal((await overHttp(port, 'a.app.test', path, options)).statusCode, 429)
    const next = await overHttp(port, 'a.app.test', '/', { agent, signal: AbortSignal.timeout(10_000) })
    t.equal(next.body, 'hello', `after ${path}, the connection serves the next request`)
  }
  await app.upload('A', 'all', 3_000_000)
})

t.test('files from before the plugin count, in whichever order the plugins are registered', async (t) => {
  const app = addHelpers(await buildApp(t))
  await app.register(tenantLimits, { limits })
  await app.register(tenantStorage, { root: await tempDir(t) })
  for (const id of ['A', 'B']) {
    const folder = join(await getRoot(app, id), 'old')
    await mkdir(folder, { recursive: true })
    await writeFile(join(folder, 'file'), Buffer.alloc(700))
    await app.setPlan(id, { storageBytes: 1000 })
  }
  await t.rejects(app.upload('A', 'new', 301), code('QUOTA_EXCEEDED'))
  await app.upload('B', 'old/file', 600)
  t.strictSame([await app.bytes('A'), await app.bytes('B')], [700, 600])
})

t.test('an overwrite loses its credit if the old file is deleted and its room is taken meanwhile', async (t) => {
  const { app } = await startService(t)
  await app.setPlan('A', { storageBytes: 1000 })
  await app.upload('A', 'one', 800)
  const upload = manualUpload()
  const overwrite = outcome(app.upload('A', 'one', upload.chunks))
  await upload.send(800)
  await app.remove('A', 'one')
  await app.upload('A', 'two', 800)
  upload.end()
  t.equal(await overwrite, 'QUOTA_EXCEEDED')
  t.equal(await app.bytes('A'), 800)
})

t.test('a restore, an import and a clone are counted and not limited, and leave other usage alone', async (t) => {
  const { app } = await startService(t)
  await app.register(tenantTransfer)
  const { transfer } = app.tenancy
  const archive = join(await tempDir(t), 'a.tar.gz')
  await app.upload('A', 'one', 300)
  await app.upload('A', 'two', 400)
  await app.setPlan('A', { storageBytes: 750 })
  await app.add('A', 'emails', 2)
  await transfer.export('A', archive)

  await app.remove('A', 'one')
  await app.upload('A', 'three', 350)
  await app.add('A', 'emails', 3)
  await app.setPlan('A', { storageBytes: 10 })
  await rm(join(await getRoot(app, 'A'), 'two'))
  await transfer.restore('A', archive)
  const copies = [await transfer.import(archive, { slug: 'copy' }), await transfer.clone('A', { slug: 'clone' })]
  const usages = await Promise.all(['A', ...copies.map(({ id }) => id)].map(app.usage))
  t.strictSame(usages.map(({ storageBytes }) => storageBytes), [700, 700, 700])
  t.strictSame(usages.map(({ emails }) => emails), [5, undefined, undefined])
})

t.test('a count in memory notices a restore by another process', async (t) => {
  const { app, start } = await startService(t)
  const other = await start()
  await other.register(tenantTransfer)
  const archive = join(await tempDir(t), 'a.tar.gz')
  await other.tenancy.transfer.export('A', archive)
  await app.upload('A', 'one', 300)
  t.equal(await app.bytes('A'), 300)
  await other.tenancy.transfer.restore('A', archive)
  await t.resolves(until(async () => await app.bytes('A') === 0))
})

async function withDriver (t, override) {
  const app = addHelpers(await buildApp(t, {}, { seed: false }))
  const root = await tempDir(t)
  const real = localDisk({ root })
  const methods = ['write', 'read', 'stat', 'delete', 'list', 'deleteFolder', 'start']
  const driver = { ...Object.fromEntries(methods.map((name) => [name, real[name].bind(real)])), ...override(real) }
  await app.register(tenantStorage, { disks: { private: driver, public: real } })
  await app.register(tenantLimits, { limits: () => ({ storageBytes: 1000 }) })
  for (const id of ['A', 'B']) await app.tenancy.tenants.create({ id })
  return app
}

t.test('a driver that wraps errors, or fails after it has written, leaves the count right', async (t) => {
  const app = await withDriver(t, (real) => ({
    async write (...args) {
      await real.write(...args).catch((cause) => { throw new Error('Wrapped', { cause }) })
      throw new Error('The answer was lost')
    }
  }))
  await t.rejects(app.upload('A', 'large', 1001), code('QUOTA_EXCEEDED'))
  await t.rejects(app.upload('A', 'small', 100), code('STORAGE_FAILED'))
  t.equal(await app.bytes('A'), 100)
})

t.test('a measurement renews its lock, and holds up the changes of its own tenant only', async (t) => {
  const { open, opened } = gate()
  let listings = 0
  const app = await withDriver(t, (real) => ({
    createFolder: (folder) => real.createFolder(folder),
    async * list (folder, prefix) {
      const files = await Readable.from(real.list(folder, prefix)).toArray()
      if (++listings === 1) await opened
      yield * files
    }
  }))
  const measured = app.bytes('A')
  await until(() => listings === 1)
  const upload = app.upload('A', 'file', 100)
  await app.upload('B', 'file', 5)
  await sleep(ALL_FILES_HOLD_MS + 500)
  open()
  await Promise.all([measured, upload])
  t.strictSame([await app.bytes('A'), await app.bytes('B'), listings], [100, 5, 2])
})

t.test('slow changes do not hold up the rest of a flood, and all are counted', async (t) => {
  const { open, opened } = gate()
  let started = 0
  const app = await withDriver(t, (real) => ({
    async delete (folder, key) {
      if (++started <= 64) await opened
      await real.delete(folder, key)
    }
  }))
  await app.upload('A', 'file0', 100)
  const flood = Promise.all(Array.from({ length: 200 }, (_, n) => app.remove('A', `file${n}`)))
  await until(() => started === 200)
  open()
  await flood
  t.equal(await app.bytes('A'), 0)
})

t.test('a tenant starts 64 changes at a time, apart from other tenants, or all once the store is down', async (t) => {
  const queue = new ChangeQueue()
  const { open, opened } = gate()
  const started = []
  const changes = [...'A'.repeat(200), 'B'].map((id) => queue.run(id, async () => {
    started.push(id)
    await opened
  }))
  t.strictSame(started, [...'A'.repeat(64), 'B'])
  queue.startAll('A')
  await Promise.resolve()
  t.equal(started.length, 201)
  open()
  await Promise.all(changes)
})

t.test('a process that lacks the files does not tell the others that there are none', async (t) => {
  const { app, root } = await startService(t)
  await app.tenancy.run('A', ({ storage }) => writeFile(storage.path('earlier'), '12345'))
  await rename(root, `${root}-unmounted`)
  const bytes = await app.bytes('A').finally(() => rename(`${root}-unmounted`, root))
  t.strictSame([bytes, await app.bytes('A')], [0, 5])
})
