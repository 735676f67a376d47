import { readFileSync, symlinkSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { PassThrough, type Readable } from 'node:stream'
import Fastify, { type FastifyInstance } from 'fastify'
import t from 'tap'
import tenantStorage, { localDisk, type DiskDriver } from '../../../plugins/storage.js'
import tenancy, { byHeader, byPath } from '../../../plugins/tenancy.js'
import { hasFields } from '../../helpers/fields.js'
import { memoryDisk } from './memory-disk.js'
import { addTenant, ask, build, coded, follow, gate, ORDINARY_NAMES, portOf, tempDir, until } from './support.js'

const A = 'a.app.test'

t.test("a host serves its own tenant's public files and nothing else", async (t) => {
  const { app, a, b } = await build(t)
  await a.disk('public').put('dir/f.txt', 'A')
  await b.disk('public').put('dir/f.txt', 'B')
  await a.put('secret', 'private')
  symlinkSync(a.path('secret'), a.disk('public').path('link'))
  t.equal((await ask(app, A, '/tenant-assets/dir/f.txt')).body, 'A')
  t.equal((await ask(app, 'b.app.test', '/tenant-assets/dir/f.txt?v=2')).body, 'B')
  for (const path of [
    'secret',
    'link',
    '',
    'dir',
    'dir/',
    '../11/dir/f.txt',
    '%2e%2e%2f11/dir/f.txt',
    '..%5c11',
    'dir/f.txt%00',
    'x'.repeat(300),
    a.path('secret')
  ]) {
    const { status, headers, body } = await ask(app, A, `/tenant-assets/${path}`)
    t.strictSame([status, JSON.parse(body).code, headers.etag], [404, 'FST_TENANCY_FILE_NOT_FOUND', undefined], path)
  }
  t.equal((await ask(app, 'app.test', '/tenant-assets/dir/f.txt')).status, 404)
  t.equal(
    (await ask(app, 'app.test', '/tenant-assets-of/1/dir/f.txt')).status,
    404,
    'ids are not served where only hosts name tenants'
  )
  await app.tenancy.tenants.suspend('1')
  t.equal((await ask(app, A, '/tenant-assets/dir/f.txt')).status, 403)
})

t.test('the URL of any ordinary name leads to its file', async (t) => {
  const { app, a } = await build(t)
  const disk = a.disk('public')
  t.equal(disk.url("a b/it's (1).png"), 'https://a.app.test/tenant-assets/a%20b/it%27s%20%281%29.png')
  for (const name of ORDINARY_NAMES) await disk.put(name, name)
  for (const name of ORDINARY_NAMES) t.equal((await follow(app, disk.url(name))).body, name)
})

t.test('tenants identified by path get URLs that work, whatever their id', async (t) => {
  const { app, a } = await build(t, {
    extend: (app) => app.tenantRoutes(async (routes: FastifyInstance) => {
      routes.get('/logo', async (request) => request.tenancy.storage.disk('public').url('d/logo.png'))
    }, { prefix: '/t/:tenant', identify: [byPath()] })
  })
  for (const [index, id] of ['plain', 'Plain', '.', '..', 'a/b', '~Lg', '100% é', '語'.repeat(128)].entries()) {
    await (await addTenant(app, id, `s${index}`)).disk('public').put('d/logo.png', id)
    const { body: url } = await ask(app, 'app.test', `/t/s${index}/logo`)
    t.match(url, /^http:\/\/app\.test\/tenant-assets-of\//)
    t.equal((await follow(app, url)).body, id)
  }
  await a.disk('public').put('1', 'x')
  for (const path of ['', '1', '1/', 'nobody/1', '~/1', '/1']) {
    t.equal((await ask(app, 'app.test', `/tenant-assets-of/${path}`)).status, 404, path)
  }
  t.equal((await ask(app, 'b.app.test', '/tenant-assets-of/1/1')).status, 403, "not on another tenant's host")
})

t.test('an app that identifies by path alone, or by header alone, gets URLs that need neither', async (t) => {
  for (const identifier of [byPath(), byHeader()]) {
    const { app, a } = await build(t, { core: { identify: [identifier] } })
    await a.disk('public').put('f', 'A')
    t.equal(a.disk('public').url('f'), '/tenant-assets-of/1/f')
    t.equal((await follow(app, a.disk('public').url('f'))).body, 'A')
  }
})

t.test("the central public disk is served on every host, and no tenant's files with it", async (t) => {
  const { app, a } = await build(t)
  const { storage } = app.tenancy.central
  await storage.disk('public').put('f', 'central')
  await storage.put('secret', 'x')
  await a.disk('public').put('f', 'A')
  t.equal(storage.disk('public').url('f'), '/tenant-assets-central/f')
  for (const host of ['app.test', A, 'unknown.test', '127.0.0.1']) {
    t.equal((await ask(app, host, '/tenant-assets-central/f')).body, 'central')
  }
  for (const path of ['secret', '../tenants/1/f']) {
    t.equal((await ask(app, A, `/tenant-assets-central/${path}`)).status, 404)
  }
})

t.test('files get their content type, documents a sandbox, and code a type that no browser runs', async (t) => {
  const { app, a } = await build(t)
  const plain = 'text/plain; charset=utf-8'
  const types = {
    'a.PNG': 'image/png',
    'a.svg': 'image/svg+xml',
    'a.html': 'text/html; charset=utf-8',
    'a.css': 'text/css; charset=utf-8',
    'a.js': plain,
    'a.MJS': plain,
    'a.cjs': plain,
    'a.wasm': 'application/octet-stream',
    html: 'application/octet-stream'
  }
  for (const [key, type] of Object.entries(types)) {
    await a.disk('public').put(key, 'xy')
    for (const extra of [{}, { range: 'bytes=0-0' }]) {
      const { headers } = await ask(app, A, `/tenant-assets/${key}`, extra)
      t.strictSame([headers['content-type'], headers['x-content-type-options']], [type, 'nosniff'])
      t.match(headers['content-security-policy'], /^sandbox; default-src 'none';/)
    }
  }
})

t.test('an ETag saves the body until the file changes, and HEAD gives the headers of GET', async (t) => {
  const { app, a } = await build(t)
  await a.disk('public').put('f.txt', 'old')
  const { headers } = await ask(app, A, '/tenant-assets/f.txt')
  const etag = String(headers.etag)
  hasFields(t, headers, { 'content-length': '3', 'cache-control': 'no-cache', 'accept-ranges': 'bytes' })
  const head = await ask(app, A, '/tenant-assets/f.txt', {}, 'HEAD')
  t.strictSame([head.status, { ...head.headers, date: '' }], [200, { ...headers, date: '' }])
  for (const tags of [etag, `W/${etag}`, `"other", ${etag}`, '*']) {
    hasFields(t, await ask(app, A, '/tenant-assets/f.txt', { 'if-none-match': tags }), {
      status: 304,
      body: '',
      headers: { etag }
    })
  }
  await a.disk('public').put('f.txt', 'new')
  hasFields(t, await ask(app, A, '/tenant-assets/f.txt', { 'if-none-match': etag }), { status: 200, body: 'new' })
})

t.test('at a URL that tenants share, caches are told apart and their headers are kept', async (t) => {
  const inner = memoryDisk()
  const sameVersions: DiskDriver = { ...inner, stat: async () => ({ size: 1, version: '1' }) }
  const { app } = await build(t, {
    core: { identify: [byHeader()] },
    storage: { disks: { public: sameVersions } },
    extend: (app) => app.addHook('onRequest', async (_request, reply) => { reply.header('cache-control', 'private') })
  })
  const [first, second] = await Promise.all(
    ['a', 'b'].map((slug) => ask(app, 'api.test', '/tenant-assets/f', { 'x-tenant': slug }, 'HEAD'))
  )
  hasFields(t, first?.headers, { vary: /x-tenant/i, 'cache-control': /^private$/ })
  t.not(first?.headers.etag, second?.headers.etag)
})

t.test('one range is served, an impossible one is a 416, and any other gets the whole file', async (t) => {
  const { app, a } = await build(t)
  const whole = '0123456789'
  await a.disk('public').put('f', whole)
  await a.disk('public').put('empty', '')
  const etag = String((await ask(app, A, '/tenant-assets/f')).headers.etag)
  const cases: Array<[string, Record<string, string>, number, string, string?]> = [
    ['f', { range: 'bytes=2-4' }, 206, '234', 'bytes 2-4/10'],
    ['f', { range: 'bytes=7-' }, 206, '789', 'bytes 7-9/10'],
    ['f', { range: 'bytes=-2' }, 206, '89', 'bytes 8-9/10'],
    ['f', { range: 'bytes=-99' }, 206, whole, 'bytes 0-9/10'],
    ['f', { range: `bytes=9-${'9'.repeat(400)}` }, 206, '9', 'bytes 9-9/10'],
    ['f', { range: 'bytes=0-0', 'if-range': etag }, 206, '0', 'bytes 0-0/10'],
    ['f', { range: 'bytes=10-' }, 416, '', 'bytes */10'],
    ['f', { range: 'bytes=-0' }, 416, '', 'bytes */10'],
    ['empty', { range: 'bytes=0-' }, 416, '', 'bytes */0'],
    ['empty', { range: 'bytes=-1' }, 200, ''],
    ['empty', {}, 200, ''],
    ['f', { range: 'bytes=0-0', 'if-range': '"stale"' }, 200, whole],
    ['f', { range: 'bytes=0-0', 'if-range': `W/${etag}` }, 200, whole],
    ['f', { range: 'bytes=0-1,4-5' }, 200, whole],
    ['f', { range: 'bytes=5-2' }, 200, whole],
    ['f', { range: 'lines=0-1' }, 200, whole]
  ]
  for (const [key, headers, status, body, range] of cases) {
    const answer = await ask(app, A, `/tenant-assets/${key}`, headers)
    t.strictSame(
      [answer.status, answer.body, answer.headers['content-range']],
      [status, body, range],
      JSON.stringify(headers)
    )
  }
})

t.test('a file that is replaced while a range is being worked out is sent whole', async (t) => {
  const inner = memoryDisk()
  const racing: DiskDriver = {
    ...inner,
    async stat (folder, key) {
      const info = await inner.stat(folder, key)
      await inner.write(folder, key, new PassThrough().end('replacement'))
      return info
    }
  }
  const { app, a } = await build(t, { storage: { disks: { public: racing } } })
  await a.disk('public').put('f', 'old')
  hasFields(t, await ask(app, A, '/tenant-assets/f', { range: 'bytes=1-' }), { status: 200, body: 'replacement' })
})

t.test('a file is closed when its client leaves early or a hook fails', async (t) => {
  const local = localDisk({ root: tempDir(t) })
  const bodies: Readable[] = []
  const [asked, left] = [gate(), gate()]
  const read = local.read.bind(local)
  local.read = async (folder, key) => {
    asked.open()
    await left.opened
    const file = await read(folder, key)
    if (file !== null) bodies.push(file.body)
    return file
  }
  const { app, a } = await build(t, {
    storage: { disks: { public: local } },
    extend: (app) => app.addHook('onSend', async (request, reply) => {
      if (request.headers.fail !== undefined && reply.statusCode === 200) throw new Error('hook')
    })
  })
  await a.disk('public').put('f', Buffer.alloc(1_000_000))
  app.server.once('connection', (socket) => socket.on('close', left.open))
  const socket = connect(portOf(app), '127.0.0.1')
  socket.write(`GET /tenant-assets/f HTTP/1.1\r\nHost: ${A}\r\n\r\n`)
  await asked.opened
  socket.destroy()
  await until(() => bodies.length === 1)
  t.equal((await ask(app, A, '/tenant-assets/f', { fail: '1' })).status, 500)
  await t.resolves(until(() => bodies.length === 2 && bodies.every((body) => body.closed)))
})

t.test("with baseUrl, a URL's path is the file's path in the public directory", async (t) => {
  const { app, root, a } = await build(t, { storage: { assets: { baseUrl: 'https://cdn.test/files/' } } })
  await a.disk('public').put('a b.png', 'A')
  t.equal(a.disk('public').url('a b.png'), 'https://cdn.test/files/v1/default/tenants/1/a%20b.png')
  t.equal(readFileSync(join(root, 'public', 'v1/default/tenants/1/a b.png'), 'utf8'), 'A')
  t.equal(app.tenancy.central.storage.disk('public').url('f'), 'https://cdn.test/files/v1/default/central/f')
})

t.test('the routes can be turned off', async (t) => {
  const { app, a } = await build(t, { storage: { assets: false } })
  await a.disk('public').put('f', 'A')
  t.equal((await ask(app, A, '/tenant-assets/f')).status, 404)
  t.throws(() => a.disk('public').url('f'), coded('UNSUPPORTED'))
})

t.test('URLs follow the prefix option, and the prefix of a plugin around this one', async (t) => {
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.register(
    async (inner) => {
      await inner.register(tenantStorage, { root: tempDir(t), assets: { prefix: '/files' } })
    },
    { prefix: '/v2' }
  )
  await app.listen({ host: '127.0.0.1', port: 0 })
  const disk = (await addTenant(app, '1', 'a')).disk('public')
  await disk.put('f', 'A')
  t.equal(disk.url('f'), 'https://a.app.test/v2/files/f')
  t.equal((await follow(app, disk.url('f'))).body, 'A')
})
