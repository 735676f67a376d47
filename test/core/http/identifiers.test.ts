import cookie, { sign } from '@fastify/cookie'
import cors from '@fastify/cors'
import t from 'tap'
import {
  byCookie,
  byDomain,
  byHeader,
  byOrigin,
  byPath,
  byQuery,
  bySubdomain,
  memoryStore
} from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'

const SECRET = 'a secret that is long enough for a test'
const custom = async (request) => request.headers['x-key']?.replace('key-', '')

const cases = {
  subdomain: [bySubdomain(), ['A.app.test', '/x/r']],
  domain: [byDomain(), ['a.example', '/x/r']],
  path: [byPath(), ['app.test', '/A/r']],
  header: [byHeader(), ['app.test', '/x/r', { 'x-tenant': 'A' }]],
  'header by id': [byHeader('X-Org', { by: 'id' }), ['app.test', '/x/r', { 'x-org': 'A' }]],
  query: [byQuery(), ['app.test', '/x/r?tenant=%20A']],
  cookie: [
    byCookie('tenant', { secret: SECRET }),
    ['app.test', '/x/r', { cookie: `x=1; tenant=${encodeURIComponent(sign('A', SECRET))}` }]
  ],
  'unsigned cookie': [byCookie('org', { signed: false, by: 'slug' }), ['app.test', '/x/r', { cookie: 'org="a"' }]],
  origin: [byOrigin(), ['app.test', '/x/r', { origin: 'https://a.example:8443' }]],
  function: [custom, ['app.test', '/x/r', { 'x-key': 'key-a' }]],
  'function with a key': [() => ({ by: 'domain', value: 'A.Example' }), ['app.test', '/x/r']]
}

for (const [name, [identifier, request]] of Object.entries(cases)) {
  t.test(`${name} identifies for the app, a group and a route`, async (t) => {
    const whole = await buildApp(t, { identify: [identifier] })
    whole.get('/:tenant/r', whoami)
    t.equal(await ask(whole, ...request), 'A')

    const grouped = await buildApp(t, { identify: [byHeader('x-other')] })
    grouped.tenantRoutes(async (group) => { group.get('/r', whoami) }, { prefix: '/:tenant', identify: [identifier] })
    t.equal(await ask(grouped, ...request), 'A')

    const single = await buildApp(t, { identify: [byHeader('x-other')] })
    single.get('/:tenant/r', { config: { tenancy: { identify: identifier } } }, whoami)
    t.equal(await ask(single, ...request), 'A')
  })
}

t.test('the first identifier that finds a key decides, and an unknown key never falls through', async (t) => {
  const app = await buildApp(t, { centralDomains: [], identify: [custom, byHeader(), byQuery(), byPath()] })
  app.get('/', whoami)
  app.get('/t/:tenant/', whoami)
  t.equal(await ask(app, '10.0.0.1', '/?tenant=b', { 'x-tenant': 'a' }), 'A')
  t.equal(await ask(app, 'any.host', '/?tenant=b'), 'B')
  t.equal(await ask(app, 'any.host', '/?tenant=b', { 'x-tenant': 'nope' }), '404 NOT_FOUND')
  t.equal(await ask(app, 'any.host', '/?tenant=b', { 'x-tenant': 'a, b' }), '404 NOT_FOUND')
  t.equal(await ask(app, 'any.host', '/?tenant=a&tenant=b'), '400 INVALID')
  t.equal(await ask(app, 'any.host', '/'), '400 NOT_IDENTIFIED')
  t.match((await app.inject('/')).json().message, /x-tenant header or the tenant query/)
  t.equal(await ask(app, 'any.host', '/t/b/', { 'x-tenant': 'a' }), 'B', 'the path decides from anywhere in the list')
  t.equal(await ask(app, 'any.host', '/t//', { 'x-tenant': 'a' }), '404 NOT_FOUND')
  t.equal(await ask(app, 'any.host', '/t/a%2Fb/'), '404 NOT_FOUND')
})

t.test('a host identifier alone ignores the other kind of host', async (t) => {
  const subdomains = await buildApp(t, { identify: [bySubdomain()] })
  const domains = await buildApp(t, { identify: [byDomain()] })
  for (const app of [subdomains, domains]) app.get('/', whoami)
  await domains.tenancy.tenants.addDomain('B', 'shop.app.test')
  t.equal(await ask(subdomains, 'a.example'), '404 NOT_FOUND')
  t.equal(await ask(domains, 'a.app.test'), '404 NOT_FOUND')
  t.equal(await ask(domains, 'shop.app.test'), 'B')
})

t.test('a tenant\'s host serves only that tenant and its descendants', async (t) => {
  const app = await buildApp(t)
  await app.tenancy.tenants.create({ id: 'child', parentId: 'A' })
  await app.tenancy.tenants.create({ id: 'grandchild', parentId: 'child' })
  app.get('/t/:tenant', { config: { tenancy: { identify: [byPath()] } } }, whoami)
  app.get('/h', { config: { tenancy: { identify: [byHeader()] } } }, whoami)
  t.equal(await ask(app, 'a.app.test', '/t/a'), 'A')
  t.equal(await ask(app, 'a.example', '/t/grandchild'), 'grandchild')
  t.equal(await ask(app, 'a.app.test', '/t/b'), '403 MISMATCH')
  t.equal(await ask(app, 'a.example', '/h', { 'x-tenant': 'b' }), '403 MISMATCH')
  t.equal(await ask(app, 'child.app.test', '/t/a'), '403 MISMATCH')
  t.equal(await ask(app, 'unknown.example', '/t/a'), '404 NOT_FOUND')
  t.equal(await ask(app, 'app.test', '/h'), '400 NOT_IDENTIFIED')
  await app.tenancy.tenants.suspend('A')
  t.equal(await ask(app, 'a.example', '/t/child'), '403 SUSPENDED')
  await app.tenancy.tenants.delete('A')
  await app.tenancy.tenants.purge('A', { releaseId: true })
  await app.tenancy.tenants.create({ id: 'A', slug: 'stranger' })
  t.equal(await ask(app, 'stranger.app.test', '/t/child'), '403 MISMATCH', 'a released id brings no children')
})

t.test('a cycle of parents in a store ends in a refusal', async (t) => {
  const rows = { a: { id: 'a' }, x: { id: 'x', parentId: 'y' }, y: { id: 'y', parentId: 'x' } }
  const app = await buildApp(t, { store: { find: ({ value }) => rows[value] } }, { seed: false })
  app.get('/:tenant', { config: { tenancy: { identify: [byPath()] } } }, whoami)
  t.equal(await ask(app, 'a.app.test', '/x'), '403 MISMATCH')
})

t.test('a signed cookie uses the app\'s secret, and a forged one fails', async (t) => {
  const app = await buildApp(t, { identify: [byCookie(), byQuery()] })
  await app.register(cookie, { secret: SECRET })
  app.get('/', whoami)
  app.get('/login', { config: { tenancy: 'universal' } }, whoami)
  t.equal(await ask(app, 'app.test', '/login', { cookie: 'tenant=A' }), 'nobody')
  const signed = encodeURIComponent(sign('A', SECRET))
  t.equal(await ask(app, 'app.test', '/', { cookie: `tenant=${signed}` }), 'A')
  t.equal(await ask(app, 'app.test', '/?tenant=b', { cookie: `tenant=B${signed.slice(1)}` }), '400 NOT_IDENTIFIED')
  t.equal(await ask(app, 'app.test', '/', { cookie: 'tenant=A' }), '400 NOT_IDENTIFIED')
  t.equal(await ask(app, 'app.test', '/', { cookie: 'tenant=%E0%A4%A' }), '400 NOT_IDENTIFIED')

  const secretless = await buildApp(t, { identify: [byCookie()] })
  secretless.get('/', whoami)
  await t.rejects(secretless.ready(), { ...code('BAD_OPTION'), message: /@fastify\/cookie/ })
})

t.test('an identifier function that throws or returns nonsense never reaches the handler', async (t) => {
  const results = {
    error: () => { throw new Error('boom') },
    nothing: () => Promise.reject(), // eslint-disable-line prefer-promise-reject-errors
    nonsense: () => ({ id: 'A' })
  }
  const app = await buildApp(t, { identify: [(request) => results[request.query.do]()] })
  app.get('/', { config: { tenancy: 'universal' } }, whoami)
  for (const name of Object.keys(results)) t.match(await ask(app, 'app.test', `/?do=${name}`), /^500/, name)
  Object.assign(results, { list: () => ['a', 'b'], no: () => false })
  t.strictSame([await ask(app, 'app.test', '/?do=list'), await ask(app, 'app.test', '/?do=no')], [
    '400 INVALID', 'nobody'
  ])
})

t.test('Vary names every header that can pick the tenant, whatever the handler sets', async (t) => {
  const keyed = Object.assign(() => undefined, { vary: ['X-Key'] })
  const app = await buildApp(t, { identify: [keyed, byHeader(), byCookie('t', { signed: false }), byOrigin()] })
  app.get('/', whoami)
  app.get('/own', (request, reply) => reply.header('Vary', 'Accept, origin').send('x'))
  app.get('/raw', (request, reply) => { reply.hijack().raw.end('x') })
  app.get('/host', { config: { tenancy: { identify: [bySubdomain()] } } }, whoami)
  const varyOf = async (url, headers = { 'x-tenant': 'a' }) => (await app.inject({ url, headers })).headers.vary
  t.equal(await varyOf('/'), 'X-Key, x-tenant, Cookie, Origin')
  t.equal(await varyOf('/', {}), 'X-Key, x-tenant, Cookie, Origin', 'on a failure too')
  t.equal(await varyOf('/raw'), 'X-Key, x-tenant, Cookie, Origin')
  t.equal(await varyOf('/own'), 'Accept, origin, X-Key, x-tenant, Cookie')
  t.equal(await varyOf('/host', { host: 'a.app.test' }), undefined)
})

t.test('a health check and a preflight need no lookup, and a preflight never reaches a tenant\'s handler', async (t) => {
  const store = memoryStore()
  const preflight = { origin: 'https://ui.example', 'access-control-request-method': 'POST' }
  const app = await buildApp(t, { store, identify: [byHeader()] })
  const finds = t.capture(store, 'find', store.find)
  await app.register(cors)
  app.get('/health', { config: { tenancy: false } }, whoami)
  app.post('/notes', whoami)
  t.equal(await ask(app, '10.0.0.7', '/health', { 'x-tenant': 'a' }), 'nobody')
  t.equal((await app.inject({ method: 'OPTIONS', url: '/notes', headers: preflight })).statusCode, 204)
  t.equal(finds().length, 0)

  const bare = await buildApp(t, { identify: [byHeader()] })
  bare.all('/notes', { preHandler: async () => t.fail('the hook ran') }, async () => t.fail('the handler ran'))
  bare.options('/*', async () => t.fail('the handler ran'))
  for (const url of ['/notes', '/notes', '/other']) {
    t.equal(await ask(bare, 'app.test', url, preflight, 'OPTIONS'), '400 NOT_IDENTIFIED')
  }

  const byHost = await buildApp(t)
  await byHost.register(cors, { hook: 'preHandler' })
  t.equal(
    (await byHost.inject({ method: 'OPTIONS', url: '/health', headers: { ...preflight, host: '10.0.0.7' } }))
      .statusCode,
    204
  )
})
