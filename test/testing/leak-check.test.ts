import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import Fastify from 'fastify'
import t from 'tap'
import tenancy, { byHeader, byPath } from '../../plugins/tenancy.js'
import { LeakCheckError, testKit } from '../../plugins/testing.js'
import { code } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'
import { central, failureOf, kitFor, noteOf, plant, reasonsIn } from './apps.js'

t.test('a module-level cache is caught, however the app identifies tenants', async (t) => {
  for (const [options, prefix] of [
    [{}, ''],
    [{ identify: [byHeader()] }, ''],
    [{ identify: [byPath()] }, '/t/:tenant']
  ]) {
    let cached
    const error = await failureOf(await kitFor(t, (app) => {
      app.get(`${prefix}/safe`, noteOf)
      app.get(`${prefix}/report`, async (request) => (cached ??= await noteOf(request)))
    }, options))
    t.ok(error instanceof LeakCheckError)
    hasFields(t, error, {
      ...code('LEAK_FOUND'),
      message: `One tenant's marker leaked:\n  GET ${prefix}/report showed it to another tenant\n` +
        `Likely cause:\n  GET ${prefix}/report: a variable, cache or loader that tenants share, or a query that is ` +
        'not limited to the tenant. Keep such state in a resource, and query through the scope'
    })
    t.strictSame(error.report.leaks, [{ route: `GET ${prefix}/report`, seenBy: 'tenant' }])
    t.strictSame(error.report.shown, [`GET ${prefix}/safe`, `GET ${prefix}/report`])
  }
})

t.test('so are a variable set before an await, a header, an error, an endless stream and a central page', async (t) => {
  let current, first
  const error = await failureOf(await kitFor(t, (app) => {
    app.get('/fill', async (request) => { first ??= await noteOf(request); return 'ok' })
    app.get('/race', async (request) => { current = await noteOf(request); await sleep(20); return current })
    app.get('/header', (request, reply) => reply.header('x-note', first.toUpperCase()).send())
    app.get('/error', async () => { throw new Error(first) })
    app.get('/stream', (request, reply) => reply.send(Readable.from((async function * () {
      yield first.slice(0, 9)
      await sleep(5)
      yield first.slice(9)
      await new Promise(() => {})
    })())))
    app.get('/fill', central, async () => first)
  }), { timeout: 400 })
  t.strictSame(error.report.leaks.map(({ route, seenBy }) => `${seenBy} ${route}`), [
    'tenant GET /race', 'tenant GET /header', 'tenant GET /error', 'tenant GET /stream', 'central GET /fill'
  ])
})

t.test('a sound app passes, with what could not be exercised and why', async (t) => {
  const kit = await kitFor(t, (app) => {
    app.post('/notes', async (request) => {
      await request.tenancy.cache.set('note', request.body.text)
      return { id: 7 }
    })
    app.get('/notes/:id/:format?', noteOf)
    app.post('/search', noteOf)
    app.get('/files/*', noteOf)
    app.get('/users/:user', noteOf)
    app.get('/admin', { onRequest: (request, reply) => reply.code(401).send() }, noteOf)
    app.get('/page', { onRequest: (request, reply) => reply.send('Please log in') }, noteOf)
    app.get('/flaky', async (request) => {
      if (await noteOf(request) === 'none') { throw new Error('no note') }
      return 'ok'
    })
    app.get('/zipped', async (request, reply) => reply.header('content-encoding', 'compress').send('x'))
    app.get('/hangs', (request, reply) => { app.server.once('close', () => reply.send()) })
    app.get('/v2', { constraints: { version: '2.0.0' } }, noteOf)
    app.get('/logout', () => t.fail('it is skipped'))
    app.get('/pricing', central, async () => 'prices')
    app.get('/health', { config: { tenancy: false } }, async () => 'ok')
  })
  const report = await kit.checkLeaks({
    timeout: 400,
    skip: [' get  /logout'],
    async plant ({ marker, inject }) {
      const { id } = (await inject({ method: 'POST', url: '/notes', payload: { text: marker } })).json()
      return { params: { id }, requests: [{ method: 'POST', url: '/search' }, '/files/a/b', '/typo'] }
    }
  })
  t.strictSame(report.shown, ['GET /notes/:id/:format?', 'POST /search', 'GET /files/a/b'])
  t.strictSame(report.exercised, [
    'GET /notes/:id/:format?',
    'GET /pricing',
    'GET /health',
    'POST /search',
    'GET /files/a/b'
  ])
  t.strictSame(reasonsIn(report), {
    'GET /admin': "the marker's tenant got 401",
    'GET /page': "its handler did not answer the marker's tenant",
    'GET /flaky': 'the other tenant got 500',
    'GET /zipped': "the marker's tenant got no readable answer: its body is encoded with compress",
    'GET /hangs': "the marker's tenant got no readable answer: it did not end within 400 ms",
    'GET /typo': "the marker's tenant got 404",
    'POST /notes': 'only GET routes are called unasked. Add it to requests',
    'GET /users/:user': 'params has no "user"',
    'GET /v2': 'it has constraints. Add it to requests',
    'GET /logout': 'it is in skip'
  })
})

t.test('a check that never sees its marker fails, and passes once it can log in', async (t) => {
  const routes = (app) =>
    app.get(
      '/note',
      {
        onRequest: async (request, reply) => {
          if (request.headers.authorization !== request.tenant.id) { await reply.code(401).send() }
        }
      },
      noteOf
    )
  hasFields(t, await failureOf(await kitFor(t, routes)), {
    ...code('MARKER_UNSEEN'),
    message: /GET \/note: the marker's tenant got 401/
  })
  const kit = await kitFor(
    t,
    routes,
    {},
    { credentials: (tenant) => ({ headers: { authorization: tenant?.id ?? '' } }) }
  )
  t.strictSame(await kit.checkLeaks({ plant, tenants: ['A', 'B'] }), {
    leaks: [],
    shown: ['GET /note'],
    exercised: ['GET /note'],
    unexercised: []
  })
  hasFields(t, await failureOf(kit, { plant () {} }), code('MARKER_UNSEEN'))
})

t.test('routes that precede the plugin are each called, once', async (t) => {
  const segment = fc.constantFrom('a', 'ab', 'abc', 'b-c', 'A.d', ':id')
  const url = fc
    .tuple(fc.array(segment, { maxLength: 3 }), fc.constantFrom('', '', '/w/*'))
    .map(([segments, end]) => `/${segments.join('/')}${end}`.replace('//', '/'))
  await t.resolves(
    fc.assert(
      fc.asyncProperty(fc.uniqueArray(url, { minLength: 1, maxLength: 8 }), fc.nat(8), async (urls, early) => {
        const app = Fastify()
        const notes = new Map()
        const add = (url) => app.get(url, async (request) => notes.get(request.tenant.id) ?? 'none')
        const loaded = app.register(tenancy, { centralDomains: ['app.test'] })
        urls.slice(0, early).forEach(add)
        await loaded
        urls.slice(early).forEach(add)
        const kit = await testKit(app)
        const { exercised, unexercised } = await kit.checkLeaks({
          plant: ({ tenant, marker }) => notes.set(tenant.id, marker) && { params: { id: 1, '*': 'x/y' } }
        })
        await kit.close()
        return (
          unexercised.length === 0 && String(exercised.toSorted()) === String(urls.map((url) => `GET ${url}`).sort())
        )
      }),
      { seed: 8, numRuns: 25 }
    )
  )
})

t.test('bad input names its cause', async (t) => {
  const kit = await kitFor(t, (app) => app.get('/note/:id', noteOf))
  for (const [options, message] of [
    [{ plant: undefined }, /plant must be a function/],
    [{ skip: ['/note/1'] }, /which is no route/],
    [{ tenants: ['A', 'A'] }, /two different/],
    [{ plant: ({ marker }) => ({ params: { id: marker } }) }, /holds the marker/],
    [
      { plant: ({ marker }) => ({ requests: [{ method: 'POST', url: '/', payload: Buffer.from(marker) }] }) },
      /holds the marker/
    ],
    [{ plant: () => ({ requests: [{ method: 'POST', url: '/', payload: Readable.from([]) }] }) }, /cannot be a stream/]
  ]) { hasFields(t, await failureOf(kit, options), { ...code('BAD_OPTION'), message }) }
})

t.test('a route that allows suspended tenants is checked like any other', async (t) => {
  let cached
  const config = { tenancy: { allowStatuses: ['suspended'] } }
  const error = await failureOf(await kitFor(t, (app) => {
    app.get('/safe', { config }, noteOf)
    app.get('/billing', { config }, async (request) => (cached ??= await noteOf(request)))
  }))
  t.strictSame(error.report.leaks, [{ route: 'GET /billing', seenBy: 'tenant' }])
  t.strictSame(error.report.shown, ['GET /safe', 'GET /billing'])
})
