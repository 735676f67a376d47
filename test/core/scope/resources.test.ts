import http2 from 'node:http2'
import net from 'node:net'
import { PassThrough } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { ask, buildApp, code, gate, listen, overHttp, until } from '../../helpers/app.js'

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

async function setUp (t, definition = {}) {
  const app = await buildApp(t)
  const opened = []
  app.tenancy.addResource('mailer', {
    open (tenant) {
      opened.push({ id: tenant.id, from: tenant.data.from, closes: 0 })
      return opened.at(-1)
    },
    close (mailer) { mailer.closes++ },
    ...definition
  })
  return { app, tenancy: app.tenancy, opened }
}

t.test('a resource opens on first use, once per tenant', async (t) => {
  const { app, tenancy, opened } = await setUp(t)
  app.get(
    '/',
    { config: { tenancy: 'universal' } },
    async (request) => `${request.tenancy.mailer.id} ${tenancy.mailer.id}`
  )
  t.strictSame(await Promise.all(['a', 'b', 'a'].map((slug) => ask(app, `${slug}.app.test`))), ['A A', 'B B', 'A A'])
  t.equal(opened.length, 2)
  t.equal(await ask(app, 'app.test'), '500 NO_TENANT')
  t.throws(() => tenancy.mailer, code('NO_TENANT'))
  await until(() => tenancy.stats().resources.mailer.idle === 2)
  await app.close()
  t.strictSame(opened.map(({ closes }) => closes), [1, 1])
})

t.test('idle resources are bounded, and the least recently used goes first', async (t) => {
  const { tenancy, opened } = await setUp(t, { maxIdle: 2 })
  await tenancy.tenants.create({ id: 'c' })
  for (const id of ['A', 'B', 'A', 'c']) await tenancy.run(id, (scope) => scope.mailer)
  await until(() => opened[1].closes === 1)
  t.strictSame([opened.map(({ closes }) => closes), tenancy.stats().resources.mailer], [
    [0, 1, 0], { open: 2, idle: 2 }
  ])
})

t.test('a changed tenant gets a fresh resource, while work under way keeps the old one', async (t) => {
  const { tenancy, opened } = await setUp(t)
  await tenancy.run('A', async (scope) => {
    const old = scope.mailer
    await tenancy.tenants.update('A', { data: { from: 'new' } })
    t.equal(await tenancy.run('A', (inner) => inner.mailer.from), 'new')
    t.strictSame([scope.mailer === old, old.closes], [true, 0])
  })
  await until(() => opened[0].closes === 1)
  t.equal(opened[1].closes, 0)
})

t.test('an unchanged tenant keeps its resource when its lookup expires', async (t) => {
  const { tenancy } = await buildApp(t, { lookupCache: { ttl: 0 } })
  tenancy.addResource('thing', { open: () => ({}) })
  t.equal(await tenancy.run('A', (scope) => scope.thing), await tenancy.run('A', (scope) => scope.thing))
})

const handlers = {
  'an async handler': (use) => async (request) => { await use(request); return 'late' },
  'an async handler that returns nothing': (use) => async (request) => { await use(request) },
  'a callback handler': (use) => (request, reply) => { use(request).then(() => reply.send('late')) },
  'a handler that returns its reply': (use) => async (request, reply) => {
    use(request).then(() => reply.send('late'))
    return reply
  }
}

for (const [name, handlerFor] of Object.entries(handlers)) {
  t.test(`a resource outlasts a disconnect for as long as ${name} runs`, async (t) => {
    const { app, opened } = await setUp(t, { maxIdle: 0 })
    const { open, opened: released } = gate()
    app.get('/', handlerFor(async (request) => { t.ok(request.tenancy.mailer); await released }))
    const socket = net.connect(await listen(app), '127.0.0.1')
    socket.write('GET / HTTP/1.1\r\nHost: a.app.test\r\n\r\n')
    await until(() => opened.length === 1)
    socket.destroy()
    await sleep(50)
    collectGarbage()
    await sleep(10)
    t.equal(opened[0].closes, 0)
    open()
    await until(() => { if (name.endsWith('its reply')) collectGarbage(); return opened[0].closes === 1 })
  })
}

t.test('a resource outlasts the reply while its handler or a late hook runs, and the handler while a stream is read', async (t) => {
  const { app, opened } = await setUp(t, { maxIdle: 0 })
  const closedDuring = []
  const use = async (request) => {
    const { mailer } = request.tenancy
    await sleep(30)
    closedDuring.push(mailer.closes)
  }
  app.get('/after', async (request, reply) => { reply.send('early'); await use(request) })
  app.get('/hook', { onResponse: use }, async () => 'early')
  app.get('/stream', async (request) => {
    const stream = new PassThrough()
    use(request).then(() => stream.end('late'))
    return stream
  })
  const port = await listen(app)
  for (const [index, path] of ['/after', '/hook', '/stream'].entries()) {
    await overHttp(port, 'a.app.test', path)
    await until(() => opened[index]?.closes === 1 && closedDuring.length > index)
  }
  t.strictSame(closedDuring, [0, 0, 0])
})

t.test('an HTTP/2 stream that is reset during the lookup gives its resources back', async (t) => {
  const asked = gate()
  const answer = gate()
  const store = { async find () { asked.open(); await answer.opened; return { id: 'a' } } }
  const app = await buildApp(t, { store }, { seed: false, server: { http2: true } })
  const closed = gate()
  app.tenancy.addResource('thing', { open: () => 'open', close: closed.open, maxIdle: 0 })
  app.get('/', async (request) => request.tenancy.thing)
  const session = http2.connect(`http://127.0.0.1:${await listen(app)}`)
  const stream = session.request({ ':authority': 'a.app.test' }).on('error', () => {})
  await asked.opened
  stream.close(http2.constants.NGHTTP2_CANCEL)
  await sleep(30)
  answer.open()
  t.equal(await Promise.race([closed.opened, sleep(2000, 'still held', { ref: false })]), 'open')
  session.destroy()
})

t.test('hold() keeps a resource past its request, and releasing twice frees no one else\'s hold', async (t) => {
  const { tenancy, opened } = await setUp(t, { maxIdle: 0 })
  const [scope, first, second] = await tenancy.run('A', (scope) => [scope, scope.hold(), scope.hold()])
  t.equal(scope.mailer.id, 'A')
  first()
  first()
  await sleep(20)
  t.equal(opened[0].closes, 0)
  second()
  await until(() => opened[0].closes === 1)
  t.equal(scope.mailer.closes, 0, 'a scope that is over gets an open one')
  await until(() => opened[1].closes === 1)
})

t.test('a failed open is not remembered, and a failed close breaks nothing', async (t) => {
  const { tenancy } = await buildApp(t)
  let attempts = 0
  const closed = []
  tenancy.addResource('sync', {
    open () { if (attempts++ === 0) { throw new Error('boom') } return 'ok' },
    close () { throw new Error('boom') },
    maxIdle: 0
  })
  tenancy.addResource('later', {
    async open () { if (attempts++ === 2) { throw new Error('boom') } return 'ok' },
    close: (value) => closed.push(value),
    maxIdle: 0
  })
  await tenancy.run('A', async (scope) => {
    t.throws(() => scope.sync, /boom/)
    t.equal(scope.sync, 'ok')
    await t.rejects(scope.later, /boom/)
    t.equal(await scope.later, 'ok')
  })
  await until(() => closed.length > 0)
  t.strictSame(closed, ['ok'])
})

t.test('a resource that is built on another keeps it open, and closes before it', async (t) => {
  const { app, tenancy, opened } = await setUp(t, { maxIdle: 0 })
  const seenAtClose = []
  tenancy.addResource('digest', {
    open: (tenant, scope) => ({ mailer: scope.mailer }),
    close: async ({ mailer }) => { await sleep(5); seenAtClose.push(mailer.closes) }
  })
  await tenancy.run('A', (scope) => scope.digest)
  await app.close()
  t.strictSame([seenAtClose, opened[0].closes], [[0], 1])
})

t.test('a purge revokes a scope that is still held', async (t) => {
  const { tenancy, opened } = await setUp(t)
  const [scope, release] = await tenancy.run('A', (scope) => [scope, scope.hold()])
  await tenancy.tenants.delete('A')
  t.equal(scope.mailer.id, 'A', 'deleting alone does not')
  await tenancy.tenants.purge('A', { releaseId: true })
  await tenancy.tenants.create({ id: 'A' })
  t.throws(() => scope.mailer, code('NOT_FOUND'))
  release()
  await until(() => opened[0].closes === 1)
})

t.test('close() waits for work under way, and opens nothing afterwards', async (t) => {
  const { app, tenancy } = await setUp(t)
  const { open, opened } = gate()
  const work = tenancy.run('A', async (scope) => {
    const { mailer } = scope
    open()
    await sleep(50)
    return [scope, mailer.closes, mailer]
  })
  await opened
  await app.close()
  const [scope, closesDuring, mailer] = await work
  t.strictSame([closesDuring, mailer.closes], [0, 1])
  t.throws(() => scope.mailer, code('CLOSED'))
})

t.test('what is made from app.tenancy follows the current tenant if made at boot, and is otherwise tied to its own', async (t) => {
  const { tenancy } = await buildApp(t)
  const viewOf = (owner) => ({ who: () => owner.scope()?.tenant.id ?? 'central', make: () => viewOf(owner.derive()) })
  tenancy.addResource('thing', { view: viewOf })
  const atBoot = tenancy.thing.make()
  const [tied, own] = await tenancy.run('A', (scope) => [tenancy.thing.make(), scope.thing.make()])
  t.strictSame(await tenancy.run('B', () => [atBoot.who(), own.who(), tenancy.central.thing.make().who()]), [
    'B',
    'A',
    'central'
  ])
  t.equal(await tenancy.run('A', () => tied.who()), 'A')
  await t.rejects(tenancy.run('B', () => tied.who()), code('WRONG_SCOPE'))
  await t.rejects(tenancy.run('B', () => tied.make().who()), code('WRONG_SCOPE'))
  t.throws(() => tied.who(), code('NO_TENANT'))
  t.throws(() => atBoot.who(), code('NO_TENANT'))
})

t.test('a bad resource is refused', async (t) => {
  const { tenancy } = await setUp(t)
  for (const name of ['mailer', 'tenant', 'run', 'then', 'constructor', 'a b']) {
    t.throws(() => tenancy.addResource(name, { open () {} }), code('BAD_OPTION'), name)
  }
  for (const definition of [
    undefined,
    {},
    { open () {}, close: 1 },
    { open () {}, maxIdle: -1 },
    { open () {}, view () {} }
  ]) {
    t.throws(() => tenancy.addResource('x', definition), code('BAD_OPTION'))
  }
})
