// Apps that leak, or that keep the check out, in ways that are easy to mistake for a clean result.
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { brotliCompressSync, constants, deflateSync, gzipSync } from 'node:zlib'
import Fastify from 'fastify'
import t from 'tap'
import tenantStorage from '../../plugins/storage.js'
import tenancy from '../../plugins/tenancy.js'
import { testKit } from '../../plugins/testing.js'
import tenantViews from '../../plugins/views.js'
import { code } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'
import { central, failureOf, kitFor, noteOf, plant, reasonsIn } from './apps.js'

const universal = { config: { tenancy: 'universal' } }
const refusal = (statusCode) => Object.assign(new Error('No'), { statusCode })
const onlyA = (statusCode) => async ({ tenant }) => { if (tenant?.id !== 'A') throw refusal(statusCode) }
const leaksOf = ({ report }) => report?.leaks.map(({ route, seenBy }) => `${seenBy} ${route}`)
const tenants = ['A', 'B']

t.test('a compressed body is searched, even one that never ends', async (t) => {
  let first
  const error = await failureOf(await kitFor(t, (app) => {
    app.get('/note', async (request) => { first ??= await noteOf(request); return await noteOf(request) })
    for (const [encoding, compress] of Object.entries({
      gzip: gzipSync,
      deflate: deflateSync,
      br: brotliCompressSync
    })) {
      app.get(`/${encoding}`, (request, reply) =>
        reply.header('content-encoding', encoding).send(compress(first.repeat(20)))
      )
    }
    app.get('/endless', (request, reply) =>
      reply.header('content-encoding', 'GZIP').send(
        Readable.from(
          (async function * () {
            yield gzipSync(first.repeat(20), { finishFlush: constants.Z_SYNC_FLUSH })
            await new Promise(() => {})
          })()
        )
      )
    )
    app.get('/corrupt', (request, reply) => reply.header('content-encoding', 'gzip').send(first))
  }), { timeout: 1000 })
  t.strictSame(leaksOf(error), ['gzip', 'deflate', 'br', 'endless', 'corrupt'].map((name) => `tenant GET /${name}`))
})

t.test('the page for an unknown URL is searched, and no route is called in its place', async (t) => {
  let first
  t.strictSame(leaksOf(await failureOf(await kitFor(t, (app) => {
    app.get('/note', async (request) => { first ??= await noteOf(request); return await noteOf(request) })
    app.setNotFoundHandler((request, reply) => reply.code(404).send(`Try ${first}`))
  }))), ['tenant GET (no route)', 'central GET (no route)'])

  const kit = await kitFor(t, (app) => app.get('/note', noteOf).get('/*', () => t.fail('it is skipped')))
  t.strictSame((await kit.checkLeaks({ plant, skip: ['GET /*'] })).exercised, ['GET /note'])
})

t.test('a route is called with its optional parameter and without', async (t) => {
  const notes = []
  const kit = await kitFor(t, (app) =>
    app.get('/notes/:id?', async (request) => (request.params.id === undefined ? notes : await noteOf(request)))
  )
  const error = await failureOf(kit, {
    async plant (planting) { await plant(planting); notes.push(planting.marker); return { params: { id: 1 } } }
  })
  t.strictSame(leaksOf(error), ['tenant GET /notes/:id?'])
})

t.test('a marker that is gone before the others ask proves nothing', async (t) => {
  const shared = []
  const kit = await kitFor(t, (app) => {
    app.get('/all', async () => shared)
    app.delete('/all', async () => shared.splice(0).length)
  })
  const error = await failureOf(kit, {
    plant ({ marker }) { shared.push(marker); return { requests: [{ method: 'DELETE', url: '/all' }] } }
  })
  hasFields(t, error, { ...code('MARKER_UNSEEN'), message: /GET \/all: it showed the marker only once/ })
})

t.test('a route is not exercised if the other tenant is stopped at the door', async (t) => {
  const kit = await kitFor(t, (app) => {
    app.get('/note', noteOf)
    app.get('/members', { onRequest: onlyA(403) }, noteOf)
    app.get('/pro/:id', { preHandler: onlyA(403) }, noteOf)
    app.get('/hidden', { preHandler: onlyA(404) }, noteOf)
    app.get('/loaded/:id', { preHandler: onlyA(404) }, noteOf)
    app.get('/owned/:id', async (request) => { await onlyA(403)(request); return await noteOf(request) })
  })
  const report = await kit.checkLeaks({
    tenants,
    plant: async (planting) => { await plant(planting); return { params: { id: 1 } } }
  })
  t.strictSame(report.exercised, ['GET /note', 'GET /loaded/:id', 'GET /owned/:id'])
  t.strictSame(reasonsIn(report), {
    'GET /members': 'the other tenant got 403',
    'GET /pro/:id': 'the other tenant got 403',
    'GET /hidden': 'the other tenant got 404'
  })
})

t.test('a check fails if the other tenant reaches no route that shows the marker', async (t) => {
  for (const status of [401, 403]) {
    let cached
    const kit = await kitFor(t, (app) => {
      app.get('/about', async () => 'Us')
      app.get('/report', { onRequest: onlyA(status) }, async (request) => (cached ??= await noteOf(request)))
    })
    hasFields(t, await failureOf(kit, { tenants }), {
      ...code('MARKER_UNSEEN'),
      message: new RegExp(`kept out[^]*GET /report: the other tenant got ${status}`)
    })
  }
})

t.test("a hook's 403 for a row lets the check pass only if the other tenant gets in somewhere", async (t) => {
  const options = { tenants, plant: async (planting) => { await plant(planting); return { params: { id: 1 } } } }
  const guarded = (app) => app.get('/notes/:id', { preHandler: onlyA(403) }, noteOf)
  hasFields(t, await failureOf(await kitFor(t, guarded), options), code('MARKER_UNSEEN'))
  const kit = await kitFor(t, (app) => guarded(app).get('/about', async () => 'Us'))
  t.strictSame(reasonsIn(await kit.checkLeaks(options)), { 'GET /notes/:id': 'the other tenant got 403' })
})

t.test('a route that precedes the plugin is told from a later one by letter case or a slash, if the router tells them apart', async (t) => {
  for (const [caseSensitive, early] of [[true, '/notes'], [false, '/early'], [true, '/Notes/']]) {
    const app = Fastify({ routerOptions: { caseSensitive } })
    const notes = new Map()
    const note = async (request) => notes.get(request.tenant.id) ?? 'none'
    app.get(early, note)
    await app.register(tenancy, { centralDomains: ['app.test'] })
    app.get('/Notes', note)
    const kit = await testKit(app)
    t.teardown(kit.close)
    t.strictSame(
      (
        await kit.checkLeaks({
          plant ({ tenant, marker }) { notes.set(tenant.id, marker) }
        })
      ).exercised,
      [`GET ${early}`, 'GET /Notes']
    )
  }
})

t.test('a site\'s own route is checked between two tenants of that site, and is otherwise said to be unexercised', async (t) => {
  let first
  const kit = await kitFor(t, (app) => app.register(tenantViews, { site: (tenant) => tenant.type }).after(() => {
    app.get('/note', noteOf)
    app.siteRoutes(
      async (site) => {
        site.get('/note', async (request) => (first ??= await noteOf(request)))
      },
      { site: 'shop' }
    )
  }))
  const [shop, otherShop, plain, otherPlain] = await Promise.all(
    ['shop', 'shop', null, null].map((type) => kit.createTenant({ type }))
  )
  t.ok(leaksOf(await failureOf(kit, { tenants: [shop, otherShop] })).includes('tenant GET /note (site shop)'))
  const report = await kit.checkLeaks({ plant, tenants: [plain, otherPlain] })
  t.strictSame([report.exercised, Object.keys(reasonsIn(report))], [['GET /note'], ['GET /note (site shop)']])
})

t.test('the storage plugin\'s routes are not reported as the app\'s', async (t) => {
  const kit = await kitFor(t, (app) =>
    app.register(tenantStorage, { root: join(t.testdir(), 'files'), secret: 's'.repeat(32) }).get('/note', noteOf)
  )
  hasFields(t, await kit.checkLeaks({ plant }), { exercised: ['GET /note'], unexercised: { length: 0 } })
})

t.test('a route is not exercised by an error page, by one side alone, or by its twin', async (t) => {
  const kit = await kitFor(t, (app) => {
    app.get('/note', noteOf)
    app.get(
      '/soft',
      { preHandler: onlyA(401), errorHandler: (_error, request, reply) => reply.code(200).send('Please log in') },
      noteOf
    )
    app.get('/broken', { errorHandler: (_error, request, reply) => reply.code(200).send('Sorry') }, async () => {
      throw new Error('no')
    })
    app.get(
      '/public',
      {
        ...universal,
        onRequest: async ({ tenant }) => { if (tenant !== null) { throw refusal(401) } }
      },
      async () => 'ok'
    )
    app.get(
      '/private',
      {
        ...universal,
        onRequest: async ({ tenant }) => { if (tenant === null) { throw refusal(401) } }
      },
      noteOf
    )
    app.get('/', central, async () => 'Welcome')
    app.get('/', { onRequest: async () => { throw refusal(401) } }, noteOf)
    for (const version of ['1.0.0', '2.0.0']) {
      for (const url of ['/half', '/whole']) app.get(url, { constraints: { version } }, noteOf)
    }
  })
  const requests = [
    ['/half', '1.x'],
    ['/whole', '1.x'],
    ['/whole', '2.x']
  ].map(([url, version]) => ({ url, headers: { 'accept-version': version } }))
  const report = await kit.checkLeaks({
    tenants,
    plant: async (planting) => { await plant(planting); return { requests } }
  })
  t.strictSame(report.exercised, ['GET /note', 'GET /whole'])
  t.strictSame(reasonsIn(report), {
    'GET /soft': 'its handler did not answer the other tenant',
    'GET /broken': "its handler did not answer the marker's tenant",
    'GET /public': "the marker's tenant got 401",
    'GET /private': 'the central site got 401',
    'GET /': "the marker's tenant got 401",
    'GET /half': 'it has constraints. Add it to requests'
  })
})
