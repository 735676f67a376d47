import t from 'tap'
import { byPath } from '../../../plugins/tenancy.js'
import tenantViews from '../../../plugins/views.js'
import { ask, buildApp, code, listen, overHttp, summary } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

const say = (text) => async (request) => `${text} for ${request.tenant?.id ?? 'nobody'}`

async function sitesApp (t, options = {}, server = {}) {
  const app = await buildApp(t, {}, { server })
  await app.register(tenantViews, options)
  for (const id of ['north', 'south']) await app.tenancy.tenants.create({ id, parentId: 'A' })
  return app
}

t.test('a tenant is served its own site\'s route, then its owner\'s, then the common one', async (t) => {
  const app = await sitesApp(t)
  app.get('/', say('common')).get('/', { config: { tenancy: 'central' } }, say('landing')).get('/login', say('login'))
  app
    .get('/terms', { config: { tenancy: 'central' } }, say('terms'))
    .get('/health', { config: { tenancy: false } }, say('ok'))
  app.siteRoutes(
    async (site) =>
      site.get('/', say('A')).get('/about', say('A about')).get('/terms', say('A terms')).get('/health', say('never')),
    { site: 'A' }
  )
  app.siteRoutes(async (site) => site.get('/', say('north')).get('/:page', say('north page')), { site: 'north' })
  app.siteRoutes(async (site) => site.get('/', say('blog')), { site: 'B', prefix: '/blog' })
  const port = await listen(app)
  const cases = [
    ['a.example', '/', 'A for A'],
    ['a.example', '/?x=1', 'A for A'],
    ['north.app.test', '/', 'north for north'],
    ['south.app.test', '/', 'A for south'],
    ['b.app.test', '/', 'common for B'],
    ['app.test', '/', 'landing for nobody'],
    ['south.app.test', '/about', 'A about for south'],
    ['b.app.test', '/about', '404'],
    ['app.test', '/about', '404'],
    ['unknown.example', '/about', '404'],
    ['a.example', '/terms', 'A terms for A'],
    ['app.test', '/terms', 'terms for nobody'],
    ['b.app.test', '/terms', '404 WRONG_DOMAIN'],
    ['a.example', '/health', 'ok for nobody'],
    ['north.app.test', '/other', 'north page for north'],
    ['north.app.test', '/login', 'login for north'],
    ['north.app.test', '/about', 'A about for north'],
    ['b.app.test', '/blog', 'blog for B'],
    ['b.app.test', '/blog/', 'blog for B'],
    ['a.example', '/blog', '404'],
    ['south.app.test', '/_tenancy/sites/north/', '404'],
    ['north.app.test', '/_tenancy/sites/north/', '404'],
    ['south.app.test', '/_tenancy/sites/%6Eorth/x', '404']
  ]
  t.strictSame(
    await Promise.all(cases.map(async ([host, url]) => [host, url, summary(await overHttp(port, host, url))])),
    cases
  )
  t.equal((await overHttp(port, 'a.example', '/about', { method: 'HEAD' })).statusCode, 200)
  await app.tenancy.tenants.suspend('A')
  t.equal(await ask(app, 'a.example', '/about'), '403 SUSPENDED')
})

t.test('a site\'s route is a whole Fastify route, and sees the client\'s URL', async (t) => {
  const lines = []
  const app = await sitesApp(
    t,
    {},
    {
      logger: { stream: { write: (line) => lines.push(JSON.parse(line)) } },
      rewriteUrl: ({ url }) => url.replace(/^\/v1/, '/api')
    }
  )
  const calls = []
  for (const phase of ['onRequest', 'preHandler', 'onResponse']) {
    app.addHook(phase, async ({ url }) => { calls.push(`${phase} ${url}`) })
  }
  app.register(async (api) => {
    api.post('/orders/:id', { preHandler: async () => { calls.push('common guard') } }, say('common'))
    api.siteRoutes(async (site, { tax }) => {
      site.addHook('preHandler', async () => { calls.push('site guard') })
      site.post(
        '/orders/:number',
        { schema: { body: { type: 'object', required: ['sum'] } } },
        async ({ params, query, body, originalUrl }) => ({
          params,
          query,
          body,
          originalUrl,
          tax,
          current: app.tenancy.tenant.id
        })
      )
    }, { site: 'A', tax: 7 })
  }, { prefix: '/api' })
  const port = await listen(app)
  const post = (body) =>
    overHttp(port, 'a.example', '/v1/orders/a%2Fb?x=1', {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json' }
    })
  t.strictSame(JSON.parse((await post('{"sum":5}')).body), {
    params: { number: 'a/b' },
    query: { x: '1' },
    body: { sum: 5 },
    originalUrl: '/v1/orders/a%2Fb?x=1',
    tax: 7,
    current: 'A'
  })
  t.strictSame(calls, [
    'onRequest /api/orders/a%2Fb?x=1',
    'preHandler /api/orders/a%2Fb?x=1',
    'site guard',
    'onResponse /api/orders/a%2Fb?x=1'
  ])
  t.equal(lines.filter(({ msg }) => msg === 'request completed').length, 1)
  t.notMatch(JSON.stringify(lines), '_tenancy')
  t.equal((await post('{}')).statusCode, 400)
})

t.test('many sites can each have a handler for one URL, and many tenants one site', async (t) => {
  const app = await sitesApp(t, { site: (tenant) => tenant.data.site })
  app.get('/', say('common'))
  for (let n = 0; n < 100; n++) app.siteRoutes(async (site) => site.get('/', say(`site ${n}`)), { site: `Site${n}` })
  await app.ready()
  const routes = app.printRoutes()
  const ids = Array.from({ length: 200 }, (_, n) => n)
  for (const id of ids) await app.tenancy.tenants.create({ id, data: { site: `site${id % 100}` } })
  t.strictSame(
    await Promise.all(ids.map((id) => ask(app, `${id}.app.test`))),
    ids.map((id) => `site ${id % 100} for ${id}`)
  )
  t.equal(app.printRoutes(), routes)
  await app.tenancy.tenants.update(5, { data: { site: ' ' } })
  await app.tenancy.tenants.update(6, { data: { site: '../x' } })
  t.strictSame(
    [await ask(app, '5.app.test'), await ask(app, '6.app.test'), await ask(app, '6.app.test', '/none')],
    ['common for 5', '500 BAD_OPTION', '404']
  )
})

t.test('sites\' routes work under a tenant\'s path, and links find them', async (t) => {
  const app = await sitesApp(t)
  const paths = { prefix: '/t/:tenant', identify: [byPath()] }
  const offer = (text) => async (site) =>
    site.get(
      '/offer',
      { config: { tenancy: { name: 'offer' } } },
      async (request) => `${text} ${request.tenancy.url('/x')}`
    )
  app.tenantRoutes(
    async (group) => group.get('/deals', { config: { tenancy: { name: 'offer' } } }, say('deals')),
    paths
  )
  app.siteRoutes(offer('B'), { site: 'B', ...paths })
  app.siteRoutes(offer('north'), { site: 'north', ...paths })
  for (const [host, url, answer] of [
    ['app.test', '/t/b/offer', 'B http://app.test/t/b/x'],
    ['app.test', '/t/north/offer', 'north http://app.test/t/north/x'],
    ['a.example', '/t/north/offer', 'north http://a.example/t/north/x'],
    ['app.test', '/t/south/offer', '404'],
    ['b.app.test', '/t/north/offer', '404'],
    ['north.app.test', '/t/b/offer', '404'],
    ['app.test', '/t/nobody/offer', '404']
  ]) { t.equal(await ask(app, host, url), answer, host + url) }
  const link = (id) => app.tenancy.run(id, (scope) => scope.routeUrl('offer'))
  t.strictSame(
    [await link('north'), await link('south')],
    ['https://a.example/t/north/offer', 'https://a.example/t/south/deals']
  )
})

t.test('the router\'s options and a route\'s constraints hold', async (t) => {
  const app = await sitesApp(t, {}, { routerOptions: { caseSensitive: false, ignoreTrailingSlash: true } })
  app.get('/*', async (request) => `any ${request.params['*']}`)
  app.siteRoutes(
    async (site) => site.get('/about', say('about')).get('/v', { constraints: { version: '2.0.0' } }, say('two')),
    { site: 'B' }
  )
  t.strictSame(
    [
      await ask(app, 'b.app.test', '/ABOUT/'),
      await ask(app, 'b.app.test', '/v', { 'accept-version': '2.x' }),
      await ask(app, 'b.app.test', '/v')
    ],
    ['about for B', 'two for B', 'any v']
  )
})

t.test('a site\'s fixed route wins over a common one that finds no tenant', async (t) => {
  const app = await sitesApp(t)
  app
    .get('/:tenant', { config: { tenancy: { identify: [byPath()] } } }, say('branch'))
    .get('/*', { config: { tenancy: false } }, say('any'))
  app.siteRoutes(async (site) => site.get('/history', say('history')).get('/a/b', say('deep')), { site: 'A' })
  for (const [host, url, answer] of [
    ['a.example', '/history', 'history for A'],
    ['a.example', '/north', 'branch for north'],
    ['b.app.test', '/history', '404 NOT_FOUND'],
    ['a.example', '/a/b', 'deep for A'],
    ['b.app.test', '/a/b', 'any for nobody'],
    ['app.test', '/a/b', 'any for nobody']
  ]) { t.equal(await ask(app, host, url), answer, host + url) }
})

t.test('no spelling of a URL gets past a site\'s route, or into another site', async (t) => {
  const app = await sitesApp(t, {}, { routerOptions: { useSemicolonDelimiter: true, ignoreDuplicateSlashes: true } })
  app.register(async (group) => {
    group.get('/', say('common')).get('/x', say('common'))
    group.siteRoutes(async (site) => site.get('/', say('own')).get('/x', say('own')), { site: 'A' })
  }, { prefix: '/a/b' })
  app.siteRoutes(async (site) => {
    site.addHook('onSend', async () => 'branded').setNotFoundHandler(say('branded'))
    site.get('/page', say('page'))
  }, { site: 'A' })
  const port = await listen(app)
  for (const url of ['/a/b#x', '/a/b;x=1', '//a//b//x', '/%61/b/x?/y', 'http://a.example/a/b/x']) {
    t.equal((await overHttp(port, 'a.example', url)).body, 'own for A', url)
  }
  const mark = /\/_tenancy\/sites\/[^/]+/.exec(app.printRoutes({ commonPrefix: false }))[0]
  for (const url of [`${mark}/page`, `${mark}/none`]) {
    hasFields(
      t,
      await overHttp(port, 'b.app.test', url),
      { statusCode: 404, body: /^\{"message":"Route GET:.* not found/ },
      url
    )
  }
})

t.test('mistakes fail at boot', async (t) => {
  for (const [plugin, options] of [
    [async () => {}, {}],
    [async (site) => site.get('/', { config: { tenancy: 'central' } }, say('x')), { site: 'A' }],
    [
      async (site) => {
        site.siteRoutes(async () => {}, { site: 'B' })
      },
      { site: 'A' }
    ]
  ]) {
    const app = await sitesApp(t)
    await t.rejects(async () => await app.siteRoutes(plugin, options).ready(), code('BAD_OPTION'))
  }
})
