import { Writable } from 'node:stream'
import Fastify from 'fastify'
import fp from 'fastify-plugin'
import t from 'tap'
import tenancy, { byHeader, byPath, bySubdomain, errors, TenancyError } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

t.test('each mode serves the hosts that it should', async (t) => {
  const app = await buildApp(t)
  const table = {
    tenant: ['404 WRONG_DOMAIN', 'A', '404 NOT_FOUND', '404 WRONG_DOMAIN'],
    central: ['nobody', '404 WRONG_DOMAIN', '404 WRONG_DOMAIN', '404 WRONG_DOMAIN'],
    universal: ['nobody', 'A', '404 NOT_FOUND', '404 WRONG_DOMAIN'],
    false: ['nobody', 'nobody', 'nobody', 'nobody']
  }
  for (const mode of Object.keys(table)) app.get(`/${mode}`, { config: { tenancy: mode !== 'false' && mode } }, whoami)
  for (const [mode, expected] of Object.entries(table)) {
    t.strictSame(
      await Promise.all(['app.test', 'a.app.test', 'other.test', '[::1]'].map((host) => ask(app, host, `/${mode}`))),
      expected,
      mode
    )
  }
})

t.test('defaultMode sets the mode of routes that name none', async (t) => {
  const app = await buildApp(t, { defaultMode: 'central' })
  app.get('/', whoami)
  t.equal(await ask(app, 'app.test'), 'nobody')
  t.equal(await ask(app, 'a.app.test'), '404 WRONG_DOMAIN')
})

t.test('an app with no central domain serves its central routes on any host', async (t) => {
  const app = await buildApp(t, { centralDomains: undefined, identify: byHeader() })
  app.get('/', { config: { tenancy: 'central' } }, whoami)
  t.throws(() => app.get('/', whoami), { ...code('BAD_OPTION'), message: /only the host/ })
  t.equal(await ask(app, 'any.host', '/', { 'x-tenant': 'a' }), 'nobody')
})

t.test('a central and a tenant handler share a URL, in either order', async (t) => {
  const app = await buildApp(t)
  const central = { config: { tenancy: 'central' } }
  app.get('/one/:x', whoami)
  app.get('/one/:y', central, async (request, reply) =>
    reply.header('x-side', 'central').send(`central ${request.params.y}`)
  )
  app.centralRoutes(async (group) => { group.get('/', async () => 'central') }, { prefix: '/two' })
  app.tenantRoutes(async (group) => { group.get('/', whoami) }, { prefix: '/two' })
  t.equal(await ask(app, 'a.example', '/one/1'), 'A')
  t.equal(await ask(app, 'WWW.App.Test.:80', '/one/1'), 'central 1')
  t.equal(await ask(app, 'nope.example', '/one/1'), '404 NOT_FOUND')
  t.equal(
    (await app.inject({ method: 'HEAD', url: '/one/1', headers: { host: 'app.test' } })).headers['x-side'],
    'central'
  )
  for (const url of ['/two', '/two/']) {
    t.strictSame([await ask(app, 'app.test', url), await ask(app, 'b.app.test', url)], ['central', 'B'], url)
  }
})

t.test('a true duplicate is still an error', async (t) => {
  const app = await buildApp(t)
  const duplicate = { code: 'FST_ERR_DUPLICATED_ROUTE' }
  app.get('/', whoami)
  t.throws(() => app.get('/', whoami), duplicate)
  t.throws(() => app.get('/', { config: { tenancy: 'universal' } }, whoami), duplicate)
  app.get('/', { config: { tenancy: 'central' } }, whoami)
  t.throws(() => app.get('/', { config: { tenancy: 'central' } }, whoami), duplicate)
})

t.test('routes declared before the plugin are covered', async (t) => {
  const app = Fastify()
  t.teardown(() => app.close())
  app.get('/', whoami)
  app.get('/about', { config: { tenancy: 'central' } }, whoami)
  app.get('/typo', { config: { tenancy: 'centrl' } }, whoami)
  await app.register(async (child) => { child.get('/child', async (request) => request.tenancy.tenant.id) })
  await app.register(tenancy, { centralDomains: ['app.test'] })
  app.get('/', { config: { tenancy: 'central' } }, async () => 'landing')
  await app.tenancy.tenants.create({ id: 'a' })
  t.equal(await ask(app, 'a.app.test'), 'a')
  t.equal(await ask(app, 'app.test'), 'landing')
  t.equal(await ask(app, 'a.app.test', '/child'), 'a')
  t.equal(await ask(app, 'app.test', '/child'), '404 WRONG_DOMAIN')
  t.equal(await ask(app, 'a.app.test', '/about'), '404 WRONG_DOMAIN')
  t.equal(await ask(app, 'a.app.test', '/typo'), '500 BAD_OPTION')
})

t.test('a group covers a third-party plugin, nests, and yields to a route\'s own config', async (t) => {
  const app = await buildApp(t)
  const thirdParty = fp((instance, options, done) => {
    instance.get('/docs', async () => options.title)
    instance.get('/ping', { config: { tenancy: false } }, whoami)
    done()
  })
  app.centralRoutes(thirdParty, { prefix: '/admin', title: 'Docs' })
  app.tenantRoutes(
    async (group) => {
      group.universalRoutes(async (inner) => { inner.get('/', whoami) }, { prefix: '/inner' })
    },
    {
      prefix: '/t/:tenant',
      identify: [byPath()],
      onResolveFailure: (error, request, reply) => reply.send(`group: ${error.code}`)
    }
  )
  t.equal(await ask(app, 'app.test', '/admin/docs'), 'Docs')
  t.equal(await ask(app, 'a.app.test', '/admin/docs'), '404 WRONG_DOMAIN')
  t.equal(await ask(app, 'other.test', '/admin/ping'), 'nobody')
  t.equal(await ask(app, 'app.test', '/t/b/inner'), 'B')
  t.equal(await ask(app, 'app.test', '/t/nope/inner'), 'group: FST_TENANCY_NOT_FOUND')
})

t.test('a not-found handler sees the tenant only if that tenant is served', async (t) => {
  const app = await buildApp(t, { onResolveFailure: () => t.fail('a missing route is no resolve failure') })
  app.setNotFoundHandler((request, reply) => reply.send(`missing for ${app.tenancy.current?.id}`))
  app.get('/gone', (request, reply) => reply.callNotFound())
  await app.tenancy.tenants.suspend('B')
  t.equal(await ask(app, 'a.app.test', '/x'), 'missing for A')
  t.equal(await ask(app, 'a.app.test', '/gone'), 'missing for A')
  for (const host of ['b.app.test', 'app.test', 'nope.test']) {
    t.equal(await ask(app, host, '/x'), 'missing for undefined')
  }
})

t.test('a request\'s log lines carry the tenant id, and none of its data', async (t) => {
  const lines = []
  const stream = new Writable({ write (chunk, _encoding, done) { lines.push(JSON.parse(chunk)); done() } })
  const app = await buildApp(t, {}, { server: { logger: { stream } } })
  app.get('/', async (request) => { request.log.info('inside'); return '' })
  await app.tenancy.tenants.update('B', { data: { key: 'hush' } })
  await app.tenancy.tenants.suspend('B')
  await ask(app, 'a.app.test')
  await ask(app, 'b.app.test')
  t.strictSame(lines.filter(({ msg }) => msg !== 'incoming request').map(({ msg, tenantId }) => [msg, tenantId]), [
    ['inside', 'A'], ['request completed', 'A'], ['This tenant is suspended', 'B'], ['request completed', 'B']
  ])
  t.notMatch(JSON.stringify(lines), /hush/)
})

t.test('a bad option fails at boot and names itself', async (t) => {
  const bad = [
    [{ centralDomains: undefined }, /Set centralDomains/],
    [{ centralDomains: 'app.test' }, /centralDomains must be an array/],
    [{ centralDomains: ['*.app.test'] }, /centralDomains\[0\]/],
    [{ centralDomain: ['app.test'] }, /"centralDomain".*centralDomains/],
    [{ identify: [] }, /identify/],
    [{ identify: [bySubdomain] }, /called, as bySubdomain\(\)/],
    [{ identify: ['subdomain'] }, /identify\[0\]/],
    [{ store: {} }, /find/],
    [{ store: { find () {}, insert () {} } }, /Add: update, remove/],
    [{ defaultMode: true }, /defaultMode must be one of/],
    [{ onResolveFailure: '/signup' }, /onResolveFailure must be a function/],
    [{ onGuardFailure: {} }, /onGuardFailure/],
    [{ reservedSlugs: ['a.b'] }, /reservedSlugs\[0\]/],
    [{ generateId: 'uuid' }, /generateId/],
    [{ lookupCache: { ttl: -1 } }, /lookupCache.ttl/],
    [{ lookupCache: { size: 1 } }, /"size"/],
    [{ namespace: 'My:App' }, /namespace/],
    [{ publicUrl: 'https://other.test' }, /publicUrl/]
  ]
  for (const [options, message] of bad) await t.rejects(buildApp(t, options), { ...code('BAD_OPTION'), message })

  const app = await buildApp(t)
  t.throws(() => app.get('/', { config: { tenancy: true } }, whoami), {
    ...code('BAD_OPTION'),
    message: /config.tenancy of \//
  })
  t.throws(() => app.get('/', { config: { tenancy: { mod: 'central' } } }, whoami), code('BAD_OPTION'))
  t.throws(() => app.get('/:tenantId', { config: { tenancy: { identify: byPath() } } }, whoami), {
    ...code('BAD_OPTION'),
    message: /no :tenant/
  })
  t.throws(() => byHeader('x tenant'), code('BAD_OPTION'))
  t.throws(() => byPath({ by: 'name' }), code('BAD_OPTION'))
  await t.rejects(async () => await app.register(tenancy, { centralDomains: ['app.test'] }), /already registered/)
})

t.test('options are read and never changed', async (t) => {
  const options = Object.freeze({
    centralDomains: Object.freeze(['App.Test']),
    identify: Object.freeze([bySubdomain()]),
    lookupCache: Object.freeze({})
  })
  const app = await buildApp(t, options)
  app.get('/', whoami)
  t.equal(await ask(app, 'a.app.test'), 'A')
})

t.test('an error is an instance of its code\'s class alone', async (t) => {
  const app = await buildApp(t)
  const error = await app.tenancy.tenants.create({ slug: 'a' }).catch((error) => error)
  t.ok(error instanceof errors.FST_TENANCY_CONFLICT && error instanceof TenancyError)
  t.notOk(error instanceof errors.FST_TENANCY_INVALID)
  hasFields(t, new errors.FST_TENANCY_FORBIDDEN('no'), {
    code: 'FST_TENANCY_FORBIDDEN', statusCode: 403, message: 'no'
  })
})

t.test('a group takes an import(), with its mode, prefix and options', async (t) => {
  const source = 'export default async (app, { title }) => app.get("/", async ({ tenant }) => title + " " + tenant?.id)'
  const load = () => import(`data:text/javascript,${encodeURIComponent(source)}`)
  const app = await buildApp(t)
  app.tenantRoutes(load(), { prefix: '/t', title: 'tenant' })
  app.centralRoutes(load(), { prefix: '/c', title: 'central' })
  app.universalRoutes(load().then((module) => ({ default: module })), { prefix: '/u', title: 'compiled' })
  const hosts = ['a.app.test', 'app.test']
  t.strictSame(
    await Promise.all(['/t', '/c', '/u'].flatMap((url) => hosts.map((host) => ask(app, host, url)))),
    ['tenant A', '404 WRONG_DOMAIN', '404 WRONG_DOMAIN', 'central undefined', 'compiled A', 'compiled undefined']
  )
})

t.test('an import() that fails, or has no plugin, fails the boot', async (t) => {
  const boot = async (load) => {
    const app = await buildApp(t)
    app.register(async () => await new Promise((resolve) => setTimeout(resolve, 20)))
    app.tenantRoutes(load())
    await app.ready()
  }
  await t.rejects(boot(() => Promise.reject(new Error('no such file'))), { message: /^no such file$/ })
  await t.rejects(boot(async () => ({ routes () {} })), { ...code('BAD_OPTION'), message: /plugin as its default/ })
})
