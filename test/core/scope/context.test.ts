import { EventEmitter } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { byHeader, byPath, EachError } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, listen, overHttp, overSocket, summary, until } from '../../helpers/app.js'

const PHASES = [
  'onRequest',
  'preParsing',
  'preValidation',
  'preHandler',
  'preSerialization',
  'onSend',
  'onResponse',
  'onError'
]
const get = (host, path = '/', last = false) =>
  `GET ${path} HTTP/1.1\r\nHost: ${host}\r\n${last ? 'Connection: close\r\n' : ''}\r\n`

/** Notes, at each step of each request, the request's tenant and the current one. */
function trace (app) {
  const seen = []
  const note = (step, request) => seen.push({ step, own: request.tenant?.id, current: app.tenancy.current?.id })
  for (const phase of PHASES) app.addHook(phase, async (request) => { note(phase, request) })
  app.setErrorHandler((_error, request, reply) => { note('errorHandler', request); reply.code(418).send({}) })
  return { seen, note, wrong: () => seen.filter(({ own, current }) => own !== current) }
}

t.test('the tenant is there at every step when a body arrives in delayed chunks', async (t) => {
  const app = await buildApp(t)
  const { seen, note } = trace(app)
  app.post('/', async (request) => { note('handler', request); throw new Error('boom') })
  const port = await listen(app)
  const head =
    'POST / HTTP/1.1\r\nHost: a.app.test\r\nConnection: close\r\nContent-Type: ' +
    'application/json\r\nContent-Length: 7\r\n\r\n'
  for (let round = 0; round < 2; round++) await overSocket(port, head, '{"a"', ':1', '}')
  t.strictSame(new Set(seen.map(({ step }) => step)), new Set([...PHASES, 'handler', 'errorHandler']))
  t.strictSame(new Set(seen.map(({ current }) => current)), new Set(['A']))
})

t.test('one keep-alive socket carries no tenant from request to request', async (t) => {
  const app = await buildApp(t, {
    onResolveFailure: (_error, request, reply) => reply.send(`${app.tenancy.current?.id}`)
  })
  const current = async () => `${app.tenancy.current?.id}`
  app.get('/', current)
  app.get('/', { config: { tenancy: 'central' } }, current)
  app.get('/health', { config: { tenancy: false } }, current)
  await app.ready()
  const port = await app.tenancy.run('B', () => listen(app))
  let sockets = 0
  app.server.on('connection', () => sockets++)
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
  const answers = []
  for (const [host, path] of [
    ['a.app.test'],
    ['app.test'],
    ['nope.app.test'],
    ['b.app.test'],
    ['a.app.test', '/health']
  ]) {
    answers.push(summary(await overHttp(port, host, path, { agent })))
  }
  t.strictSame([answers, sockets], [['A', 'undefined', 'undefined', 'B', 'undefined'], 1])
})

t.test('pipelined requests that end out of order each end as their own tenant', async (t) => {
  const app = await buildApp(t)
  const { seen, wrong } = trace(app)
  app.get('/', async (request) => { await sleep(request.tenant.id === 'A' ? 40 : 0); return {} })
  await overSocket(await listen(app), get('a.app.test') + get('b.app.test') + get('b.app.test', '/', true))
  await until(() => seen.filter(({ step }) => step === 'onResponse').length === 3)
  t.strictSame(wrong(), [])
})

t.test('a streamed response that is pipelined behind another tenant\'s is read as its own', async (t) => {
  const app = await buildApp(t)
  app.get('/slow', async () => { await sleep(40); return '' })
  app.get('/stream', async () => Readable.from((function * () {
    for (let n = 0; n < 8; n++) yield `<${app.tenancy.current?.id}>${'.'.repeat(70_000)}`
  })(), { objectMode: false }))
  const received = await overSocket(await listen(app), get('b.app.test', '/slow') + get('a.app.test', '/stream', true))
  t.strictSame(received.match(/<\w+>/g), Array(8).fill('<A>'))
})

t.test('the listeners of an upload have the tenant for every chunk', async (t) => {
  const app = await buildApp(t)
  app.addContentTypeParser('*', (request, body, done) => done(null))
  app.post('/', (request, reply) => {
    let seen = ''
    request.raw.on('data', () => { seen += app.tenancy.current?.id }).on('end', () => reply.send(`<${seen}>`))
  })
  const head =
    'POST / HTTP/1.1\r\nHost: a.app.test\r\nConnection: close\r\nContent-Type: a/b\r\nContent-Length: 3\r\n\r\n'
  t.match(await overSocket(await listen(app), head, '1', '2', '3'), /<A+>/)
})

t.test('a not-found handler called from another tenant\'s event runs as its own', async (t) => {
  const app = await buildApp(t)
  app.setNotFoundHandler(async () => `${app.tenancy.current?.id}`)
  app.get('/', (request, reply) => { app.tenancy.run('B', () => { reply.callNotFound() }) })
  t.equal(await ask(app, 'a.app.test'), 'A')
})

t.test('a refused upgrade closes its socket', async (t) => {
  const app = await buildApp(t)
  app.get('/', async () => '')
  app.server.on('upgrade', (raw, socket) => {
    const response = new http.ServerResponse(raw)
    response.assignSocket(socket)
    app.routing(raw, response)
  })
  t.match(
    await overSocket(
      await listen(app),
      'GET / HTTP/1.1\r\nHost: nope.app.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n'
    ),
    /^HTTP\/1.1 404/
  )
})

t.test('a hook or handler resumed by another tenant\'s request goes on as its own tenant', async (t) => {
  const app = await buildApp(t)
  const bus = new EventEmitter()
  const wait = (request, reply, done) => request.tenant.id === 'A' ? bus.once('go', () => done()) && undefined : done()
  app.addHook('preValidation', wait)
  const { seen, note, wrong } = trace(app)
  app.get('/wait', { preHandler: [wait, async (request) => { note('route hook', request) }] }, (request, reply) => {
    note('handler', request)
    bus.once('go', () => reply.send(new Error('late')))
  })
  app.get('/go', async () => { bus.emit('go'); return '' })
  const port = await listen(app)
  const waiting = overHttp(port, 'a.app.test', '/wait')
  for (let step = 0; step < 3; step++) {
    await until(() => bus.listenerCount('go') === 1)
    await overHttp(port, 'b.app.test', '/go')
  }
  t.equal((await waiting).statusCode, 418)
  t.ok(['route hook', 'handler', 'errorHandler'].every((step) => seen.some((each) => each.step === step)))
  t.strictSame(wrong(), [])
})

t.test('the hooks for a timeout and an abort have the tenant', async (t) => {
  const app = await buildApp(t, {}, { server: { connectionTimeout: 50 } })
  const seen = []
  for (const phase of ['onTimeout', 'onRequestAbort']) {
    app.addHook(phase, async (request) => { seen.push(`${phase} ${app.tenancy.current?.id}`) })
  }
  app.get('/', (request, reply) => { reply.raw.once('close', () => reply.send()) })
  net.connect(await listen(app), '127.0.0.1').on('error', () => {}).resume().write(get('a.app.test'))
  await until(() => seen.length === 2)
  t.strictSame(seen.sort(), ['onRequestAbort A', 'onTimeout A'])
})

t.test('an injected request, a listener and a second app do not inherit the tenant', async (t) => {
  const app = await buildApp(t)
  const second = await buildApp(t)
  const heard = []
  app.get('/', { config: { tenancy: 'universal' } }, async () => `${app.tenancy.current?.id}`)
  await app.tenancy.run('A', async () => {
    app.tenancy.on('updated', () => heard.push(app.tenancy.current))
    await app.tenancy.tenants.update('B', { type: 'x' })
    t.strictSame(
      [await ask(app, 'app.test'), await ask(app, 'b.app.test'), second.tenancy.current, heard],
      ['undefined', 'B', null, [null]]
    )
    t.equal(app.tenancy.tenant.id, 'A')
  })
})

t.test('run nests, restores, awaits a lazy result inside, and trusts only the id', async (t) => {
  const { tenancy } = await buildApp(t)
  const { run, runWithoutTenant, tenants } = tenancy
  const lazy = { then: (resolve) => resolve(tenancy.current?.id) }
  await run('A', async (scope) => {
    t.equal(await run('B', () => lazy), 'B')
    t.equal(await runWithoutTenant(() => lazy), undefined)
    await t.rejects(run('B', () => { throw new Error('boom') }), /boom/)
    t.strictSame([tenancy.current.id, await run('B', () => scope.tenant.id)], ['A', 'A'])
  })
  t.equal(tenancy.current, null)
  t.throws(() => tenancy.tenant, code('NO_TENANT'))
  await t.rejects(runWithoutTenant((scope) => scope.tenant), code('NO_TENANT'))
  t.equal(await run({ id: 'A', slug: 'forged' }, (scope) => scope.tenant.slug), 'a')
  await t.rejects(run('a', () => {}), code('NOT_FOUND'), 'a slug is no id')
  await t.rejects(run(undefined, () => {}), code('INVALID'))
  await tenants.suspend('A')
  t.equal(await run('A', () => lazy), 'A')
  await tenants.delete('A')
  await t.rejects(run('A', () => {}), code('NOT_FOUND'))
})

t.test('bind keeps the tenant, or the lack of one, whoever calls', async (t) => {
  const { tenancy } = await buildApp(t)
  const who = function (suffix) { return `${this.prefix}${tenancy.current?.id}${suffix}` }
  const object = { prefix: '<', none: tenancy.bind(who), a: await tenancy.run('A', () => tenancy.bind(who)) }
  t.strictSame(await tenancy.run('B', () => [object.a('>'), object.none('>')]), ['<A>', '<undefined>'])
})

t.test('each visits active tenants within its concurrency, and reports failures after the rest', async (t) => {
  const { tenancy } = await buildApp(t)
  for (const id of ['c', 'd', 'e']) await tenancy.tenants.create({ id })
  await tenancy.tenants.suspend('e')
  let running = 0
  let most = 0
  const results = await tenancy.each(
    async () => {
      most = Math.max(most, ++running)
      await sleep(10)
      running--
      return tenancy.current.slug
    },
    { concurrency: 2 }
  )
  t.strictSame(results.map(({ tenantId, value }) => tenantId + value).sort(), ['Aa', 'Bb', 'cc', 'dd'])
  t.equal(most, 2)
  t.strictSame(await tenancy.each(() => 1, { status: 'suspended' }), [{ tenantId: 'e', value: 1 }])

  const error = await tenancy
    .each(
      ({ tenant }) => {
        if (tenant.id === 'A') { throw new Error('boom') }
      },
      { tenants: ['A', '', 'nope', 'B'], concurrency: 1 }
    )
    .catch((error) => error)
  t.ok(error instanceof EachError)
  t.strictSame(
    [error.failures.map(({ tenantId }) => tenantId), error.results.map(({ tenantId }) => tenantId)],
    [['A', '', 'nope'], ['B']]
  )
  await t.rejects(tenancy.each(() => {}, { tenants: 'AB' }), code('INVALID'))
})

t.test('a serialized scope runs as its tenant, as nobody, or not at all', async (t) => {
  const { tenancy } = await buildApp(t)
  const job = JSON.parse(JSON.stringify(await tenancy.run('A', () => tenancy.serialize())))
  const central = tenancy.serialize()
  const runJob = (value) => tenancy.run('B', () => tenancy.runSerialized(value, () => tenancy.current?.id))
  t.strictSame([await runJob(job), await runJob(central), await runJob({ v: 1, tenantId: 'A' })], ['A', undefined, 'A'])
  for (const bad of [undefined, 'A', {}, { v: 1 }, { v: 2, tenantId: 'A' }]) {
    await t.rejects(runJob(bad), code('INVALID'))
  }
  await tenancy.tenants.startMaintenance('A')
  await t.rejects(runJob(job), code('UNAVAILABLE'))
  await tenancy.tenants.suspend('A')
  await t.rejects(runJob(job), code('SUSPENDED'))
  await tenancy.tenants.delete('A')
  await t.rejects(runJob(job), code('NOT_FOUND'))
  await tenancy.tenants.purge('A', { releaseId: true })
  await tenancy.tenants.create({ id: 'A' })
  await t.rejects(runJob(job), code('NOT_FOUND'), 'a new tenant with the same id does not get the job')
})

t.test('overlapping requests through one service each see their own tenant', async (t) => {
  const app = await buildApp(t)
  const { open, opened } = gate()
  let waiting = 0
  app.get('/', async () => { if (++waiting === 40) open(); await opened; return app.tenancy.tenant.slug })
  const port = await listen(app)
  const slugs = Array.from({ length: 40 }, (_, n) => 'ab'[n % 2])
  t.strictSame(await Promise.all(slugs.map(async (slug) => (await overHttp(port, `${slug}.app.test`)).body)), slugs)
})

t.test('url() stays on the request\'s own address, and otherwise uses the tenant\'s', async (t) => {
  const app = await buildApp(t, { centralDomains: ['app.test', 'localhost'] })
  const link = async (request) => request.tenancy.url(request.query.to)
  app.get('/', { config: { tenancy: 'universal' } }, link)
  app.get('/open', { config: { tenancy: false } }, link)
  app.get(
    '/other',
    { config: { tenancy: 'universal' } },
    async () => `${await app.tenancy.run('B', (scope) => scope.url())} ${app.tenancy.central.url('/x')}`
  )
  app.get('/:lang/t/:tenant/page', { config: { tenancy: { identify: byPath() } } }, link)
  t.equal(await ask(app, 'A.app.test:8080', '/?to=/x'), 'http://a.app.test:8080/x')
  t.equal(await ask(app, 'www.app.test'), 'http://www.app.test/')
  t.equal(await ask(app, 'app.test', '/d%2Fe/t/A/page?to=x'), 'http://app.test/d%2Fe/t/a/x')
  t.equal(await ask(app, 'a.localhost:3000', '/other'), 'http://b.localhost:3000/ http://localhost:3000/x')
  t.equal(await ask(app, 'evil.example', '/open'), 'http://app.test/')
  t.equal(
    await ask(app, 'a.example', `/?to=${encodeURIComponent('@evil.example/ü "\r\n')}`),
    'http://a.example/@evil.example/%C3%BC%20%22%0D%0A'
  )
  t.strictSame(
    [await app.tenancy.run('A', ({ url }) => url()), await app.tenancy.run('B', ({ url }) => url())],
    ['https://a.example/', 'https://b.app.test/']
  )

  const proxied = await buildApp(t, { identify: byPath(), publicUrl: 'https://app.test:8443' })
  proxied.get('/t/:tenant', link)
  t.equal(await ask(proxied, 'evil.example', '/t/a'), 'https://app.test:8443/t/a/')
  t.equal(await proxied.tenancy.run('B', ({ url }) => url('/x')), 'https://app.test:8443/t/b/x')

  const api = await buildApp(t, { centralDomains: [], identify: byHeader() })
  t.strictSame(await api.tenancy.run('A', ({ url }) => [url('//evil.example'), url('\\evil.example')]), [
    '/evil.example',
    '/%5Cevil.example'
  ])
})
