import { createReadStream, readdirSync, statSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { PassThrough, Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import t from 'tap'
import type { FileSource } from '../../../plugins/storage.js'
import { memoryDisk } from './memory-disk.js'
import { ask, build, coded, collectKeys, portOf, treeOf, until, type Setup } from './support.js'

const stagedBytes = (root: string): number =>
  readdirSync(join(root, '.tmp')).reduce((sum, name) => sum + statSync(join(root, '.tmp', name)).size, 0)

const withUploadRoute = (errors: unknown[] = []): Setup => ({
  extend (app) {
    app.addContentTypeParser('*', (_request, _body, done) => done(null))
    app.addHook('onError', async (_request, _reply, error) => { errors.push(error) })
    app.put<{ Querystring: { key: string } }>(
      '/upload',
      async (request) => await request.tenancy.storage.put(request.query.key, request.raw)
    )
  }
})

t.test('every kind of content is stored', async (t) => {
  const { a } = await build(t)
  const bytes = Buffer.from('héllo')
  const sources: Record<string, () => FileSource> = {
    string: () => 'héllo',
    buffer: () => bytes,
    'part of an array': () => new Uint8Array([0, ...bytes, 0]).subarray(1, -1),
    'node stream': () => Readable.from([bytes.subarray(0, 2), bytes.subarray(2)]),
    'async iterable': async function * () { yield 'hé'; yield Buffer.from('llo') },
    'web stream': () => new Blob(['héllo']).stream()
  }
  for (const [key, source] of Object.entries(sources)) {
    await a.put(key, source())
    t.strictSame(await a.get(key), bytes, key)
    t.equal(await text(await a.stream(key)), 'héllo', key)
  }
})

t.test('content that is wrong, cut short or broken keeps the old file and leaves no temp file', async (t) => {
  const { root, a } = await build(t)
  await a.put('f', 'old')
  const own = Object.assign(new Error('too large'), { code: 'OWN' })
  const cases: Array<[() => unknown, { code: string }]> = [
    [() => undefined, coded('INVALID')],
    [() => ({ json: true }), coded('INVALID')],
    [() => Readable.from(['x', { row: 1 }]), coded('INVALID')],
    [() => Object.assign(Readable.from(['x']), { truncated: true }), coded('INVALID')],
    [async function * () { yield 'x'; throw own }, { code: 'OWN' }],
    [() => new PassThrough().destroy(), { code: 'ERR_STREAM_PREMATURE_CLOSE' }],
    [() => createReadStream(join(root, 'missing')), { code: 'ENOENT' }]
  ]
  for (const [source, error] of cases) {
    await t.rejects(a.put('f', source() as FileSource), error)
    await t.rejects(a.put('new/f', source() as FileSource), error)
  }
  t.strictSame([String(await a.get('f')), treeOf(a.root), treeOf(join(root, '.tmp'))], ['old', ['f'], []])
})

t.test('a stream that is given a second time is refused, and does not empty the file', async (t) => {
  const { a } = await build(t)
  for (const source of [Readable.from(['x']), new Blob(['x']).stream(), (async function * () { yield 'x' })()]) {
    await a.put('f', source)
    await t.rejects(a.put('f', source), coded('INVALID'))
    t.equal(String(await a.get('f')), 'x')
  }
})

t.test('chunks reach the disk before the stream ends, but nothing shows until it does', async (t) => {
  const { app, root, a } = await build(t)
  const source = new PassThrough()
  const put = a.disk('public').put('f', source)
  source.write('first')
  await until(() => stagedBytes(root) === 5)
  t.strictSame(await collectKeys(a.disk('public').list()), [])
  t.strictSame(treeOf(a.disk('public').root), [])
  t.equal((await ask(app, 'a.app.test', '/tenant-assets/f')).status, 404)
  source.end(' last')
  await put
  t.equal(String(await a.disk('public').get('f')), 'first last')
})

t.test('a stream that someone else also listens to loses no bytes', async (t) => {
  const { a } = await build(t)
  const source = Readable.from(['a', 'b', 'c'])
  let seen = ''
  source.on('data', (chunk: string) => { seen += chunk })
  await a.put('f', source)
  t.strictSame([String(await a.get('f')), seen], ['abc', 'abc'])
})

t.test('a stream is released when its key is refused or its disk fails', async (t) => {
  const broken = { ...memoryDisk(), write: async () => { throw new Error('down') } }
  const { a } = await build(t, { storage: { disks: { broken } } })
  const [refused, failed] = [new PassThrough(), new PassThrough()]
  let isCancelled = false
  await t.rejects(a.put('../x', refused), coded('INVALID'))
  await t.rejects(a.put('../x', new ReadableStream({ cancel: () => { isCancelled = true } })), coded('INVALID'))
  await t.rejects(a.disk('broken').put('x', failed), coded('STORAGE_FAILED'))
  t.strictSame([refused.destroyed, isCancelled, failed.destroyed], [true, true, true])
})

t.test('a request body is stored, and a client that names a bad key gets its answer', async (t) => {
  const { app, a } = await build(t, withUploadRoute())
  const upload = (key: string) =>
    ask(app, 'a.app.test', `/upload?key=${key}`, { 'content-type': 'image/png' }, 'PUT', Buffer.alloc(20_000))
  t.equal((await upload('f')).status, 200)
  t.equal((await a.get('f')).length, 20_000)
  t.equal((await upload('../f')).status, 400)
})

t.test('a client that hangs up half way keeps the old file and leaves no temp file', async (t) => {
  const errors: unknown[] = []
  const { app, root, a } = await build(t, withUploadRoute(errors))
  await a.put('f', 'old')
  const socket = connect(portOf(app), '127.0.0.1')
  socket.write(
    'PUT /upload?key=f HTTP/1.1\r\nHost: a.app.test\r\nContent-Type: image/png\r\nContent-Length: 100\r\n\r\nhalf'
  )
  await until(() => stagedBytes(root) === 4)
  socket.destroy()
  await until(() => errors.length === 1)
  t.strictSame([String(await a.get('f')), treeOf(join(root, '.tmp'))], ['old', []])
})
