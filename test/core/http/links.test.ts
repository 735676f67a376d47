import fc from 'fast-check'
import Fastify from 'fastify'
import t from 'tap'
import tenancy, { byDomain, byHeader, byPath } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'

const named = (name, more = {}) => ({ config: { tenancy: { name, ...more } } })
const pages = async (group) =>
  group
    .get('/', named('home'), whoami)
    .get('/projects/:id', named('project'), whoami)
    .get('/link', async (request) => request.server.link(request.tenancy))

/** `prefixes` are where the pages are mounted, '' standing for tenants' own hosts. */
async function linkApp (t, prefixes, core = {}, server = {}) {
  const app = await buildApp(t, core, { server })
  const { tenants } = app.tenancy
  const all = {
    a: await tenants.get('A'),
    b: await tenants.get('B'),
    north: await tenants.create({ id: 'N', slug: 'north', parentId: 'A' }),
    south: await tenants.create({ id: 'S', slug: 'south', parentId: 'A' })
  }
  let make
  app.decorate('link', (scope) => make(scope))
  for (const prefix of prefixes) app.tenantRoutes(pages, prefix === '' ? {} : { prefix, identify: [byPath()] })
  app.get('/signup', named('signup', { mode: 'central' }), whoami)
  return {
    app,
    ...all,
    at: (host, url, link, headers?) => { make = link; return ask(app, host, url, headers) },
    inJob: async (id, link) => { await app.ready(); return await app.tenancy.run(id, link) }
  }
}

t.test('links lead to this tenant, another and the central site, with the request\'s scheme and port', async (t) => {
  const { at, a, b } = await linkApp(t, [''], {}, { trustProxy: '127.0.0.1' })
  const links = ({ url, routeUrl }) =>
    [
      url('/x', { query: { q: 'a&b', n: [1, 2], no: null } }),
      url('/x', { tenant: a }),
      url('/x?y#z', { tenant: null, query: { k: true } }),
      routeUrl('project', { id: 5 }, { tenant: b }),
      routeUrl('signup')
    ].join(' ')
  t.strictSame((await at('b.app.test:8443', '/link', links, { 'x-forwarded-proto': 'https' })).split(' '), [
    'https://b.app.test:8443/x?q=a%26b&n=1&n=2',
    'https://a.example:8443/x',
    'https://app.test:8443/x?y&k=true#z',
    'https://b.app.test:8443/projects/5',
    'https://app.test:8443/signup'
  ])
  t.equal(
    await at('a.app.test', '/link', (scope) => scope.routeUrl('home')),
    'http://a.app.test/',
    'its own request keeps its host'
  )
  t.equal(
    await at('a.app.test', '/link', (scope) => ['/p', '/q'].map(scope.url).join()),
    'http://a.app.test/p,http://a.app.test/q'
  )
})

t.test('a route that is mounted twice is linked to in the way that the request came', async (t) => {
  const { at, inJob, b, south } = await linkApp(t, ['', '/t/:tenant'])
  const project = (options?, params?) => (scope) => scope.routeUrl('project', { id: 1, ...params }, options)
  t.equal(await at('north.app.test', '/link', project()), 'http://north.app.test/projects/1')
  t.equal(await at('a.example', '/t/north/link', project()), 'http://a.example/t/north/projects/1')
  t.equal(
    await at('a.example', '/t/north/link', project({ tenant: south })),
    'http://a.example/t/south/projects/1',
    'a sibling stays on the site'
  )
  t.equal(
    await at('a.example', '/t/north/link', project({ tenant: b })),
    'http://b.app.test/projects/1',
    'a stranger cannot'
  )
  t.equal(await at('a.example', '/link', project({}, { tenant: 'south' })), 'http://a.example/t/south/projects/1')
  t.equal(await at('app.test', '/t/north/link', (scope) => scope.url('/x', { tenant: b })), 'http://app.test/t/b/x')
  t.equal(await inJob('N', project()), 'https://north.app.test/projects/1')
})

t.test('an app whose tenants have only paths gets paths, on the owner\'s domain if there is one', async (t) => {
  const { at, inJob, a, north } = await linkApp(t, ['/:owner/:tenant'], { publicUrl: 'https://app.test:444' })
  t.equal(await inJob('B', (scope) => scope.url('/x')), 'https://app.test:444/b/b/x')
  t.equal(await inJob('N', (scope) => scope.routeUrl('home')), 'https://a.example:444/a/north')
  t.equal(
    await inJob('S', (scope) => scope.routeUrl('project', { id: 1 }, { tenant: north })),
    'https://a.example:444/a/north/projects/1'
  )
  t.equal(await inJob('S', (scope) => scope.routeUrl('home', { owner: 'x', tenant: 'y' })), 'https://a.example:444/x/y')
  await t.rejects(
    inJob('B', (scope) => scope.url('/', { tenant: north })),
    { ...code('BAD_LINK'), message: /Pass \{ owner \}/ }
  )
  t.equal(await inJob('B', (scope) => scope.url('/', { tenant: north, owner: a })), 'https://a.example:444/a/north/')
  t.equal(await at('app.test', '/A/NORTH/link', (scope) => scope.url('/x')), 'https://app.test:444/a/north/x')
})

t.test('one group under a path does not take links off the hosts that serve other pages', async (t) => {
  const universal = await linkApp(t, ['/api/:tenant'])
  universal.app.get('/reset', { config: { tenancy: 'universal' } }, whoami)
  t.equal(await universal.inJob('B', (scope) => scope.url('/reset')), 'https://b.app.test/reset')

  const app = Fastify().get('/reset', whoami)
  t.teardown(() => app.close())
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.tenantRoutes(pages, { prefix: '/api/:tenant', identify: [byPath()] })
  t.equal(
    await app.tenancy.run(await app.tenancy.tenants.create({ slug: 'b' }), (scope) => scope.url('/reset')),
    'https://b.app.test/reset',
    'pages that precede the plugin'
  )
})

t.test('a branch with no host is never linked to its owner\'s page', async (t) => {
  const both = await linkApp(t, ['', '/b/:tenant'], { identify: [byDomain()] })
  t.strictSame(await both.inJob('N', (scope) => [scope.url('/x'), scope.routeUrl('home')]), [
    'https://a.example/b/north/x',
    'https://a.example/b/north'
  ])
  const { inJob } = await linkApp(t, [''], { identify: [byDomain()] })
  await t.rejects(
    inJob('N', (scope) => scope.routeUrl('home')),
    { ...code('BAD_LINK'), message: /host of the tenant's own/ }
  )
})

t.test('a host that nothing has verified never gets into a link', async (t) => {
  const links = (b) => (scope) =>
    [
      scope.url('/x'),
      scope.routeUrl('home'),
      scope.routeUrl('signup'),
      scope.url('//evil.example', { tenant: b })
    ].join(' ')
  const api = await linkApp(t, [''], { identify: [byHeader()] })
  t.equal(
    await api.at('evil.example', '/link', links(api.b), { 'x-tenant': 'a' }),
    'http://app.test/x http://app.test/ http://app.test/signup http://app.test/evil.example'
  )
  const hostless = await linkApp(t, ['/t/:tenant'], { identify: [byPath()], centralDomains: [] })
  t.equal(await hostless.at('evil.example', '/t/a/link', links(hostless.b)), '/t/a/x /t/a /signup /t/b/evil.example')
  const hosts = await linkApp(t, [''])
  t.notMatch(await hosts.at('b.app.test', '/link', links(hosts.b), { 'x-forwarded-host': 'evil.test' }), 'evil.test')
})

t.test('whatever a parameter holds, the route gets it back', async (t) => {
  const app = await buildApp(t, {}, { server: { routerOptions: { maxParamLength: 2000 } } })
  const echo = async (request) => JSON.stringify([request.params, request.query.q])
  app.get('/one/:a/and::more/:b', named('plain'), echo).get('/rest/*', named('rest'), echo)
  app.get('/at/:x(^\\d+)x/:name.:ext/:page?', named('odd'), echo)
  await app.ready()
  const { routeUrl } = await app.tenancy.run('B', (scope) => scope)
  const follow = async (link) =>
    JSON.parse(await ask(app, 'b.app.test', new URL(link).href.replace('https://b.app.test', '')))
  const text = fc
    .string({
      unit: fc.oneof(
        fc.constantFrom(...'/?#%.:*\'"<> &=+\\'),
        fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 })
      ),
      minLength: 1
    })
    .filter((value) => !/(?:^|\/)\.\.?(?:\/|$)/.test(value))
  await fc.assert(fc.asyncProperty(text, text, async (a, b) => {
    const link = routeUrl('plain', { a, b }, { query: { q: a } })
    return (
      !/['"<> ]/.test(link) &&
      JSON.stringify([await follow(link), await follow(routeUrl('rest', { '*': a }))]) ===
        JSON.stringify([
          [{ a, b }, a],
          [{ '*': a }, null]
        ])
    )
  }), { seed: 5, numRuns: 200 })
  t.equal(routeUrl('odd', { x: 0, name: 'a', ext: 'png', extra: 1 }), 'https://b.app.test/at/0x/a.png')
  t.strictSame(await follow(routeUrl('odd', { x: 1n, name: 'a', ext: 'b', page: 2 })), [
    { x: '1', name: 'a', ext: 'b', page: '2' },
    null
  ])

  for (const a of [undefined, null, '', '.', '..', {}, NaN]) {
    t.throws(() => routeUrl('plain', { a, b: 1 }), code('BAD_LINK'), String(a))
  }
  t.throws(() => routeUrl('rest', { '*': 'a/../../b' }), code('BAD_LINK'))
  t.throws(() => routeUrl('plane'), { ...code('BAD_LINK'), message: /no route named "plane"/ })
  t.throws(() => routeUrl('rest', { '*': '' }, { tenant: 'a' }), code('INVALID'))
  t.throws(() => app.tenancy.routeUrl('rest', { '*': '' }), { ...code('BAD_LINK'), message: /needs a tenant/ })
})

t.test('two routes cannot have one name', async (t) => {
  const app = await buildApp(t)
  app.get('/a', named('x'), whoami).post('/a', named('x'), whoami)
  t.throws(() => app.get('/b', named('x'), whoami), { ...code('BAD_OPTION'), message: /both named "x"/ })
  t.throws(() => app.get('/c', named(5), whoami), code('BAD_OPTION'))
})

t.test('central.url leads to the tenant that it is given, and otherwise to the central site', async (t) => {
  const { app, inJob, b } = await linkApp(t, [''])
  const { central } = app.tenancy
  const links = () => [b, null, undefined].map((tenant) => central.url('/x', { tenant, query: { n: 1 } }))
  const expected = ['https://b.app.test/x?n=1', 'https://app.test/x?n=1', 'https://app.test/x?n=1']
  t.strictSame(await inJob('A', links), expected)
  t.strictSame(links(), expected)
  t.throws(() => central.url('/x', { tenant: 'b' }), code('INVALID'))
})
