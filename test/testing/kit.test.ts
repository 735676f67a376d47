import { mock } from 'node:test'
import cookie from '@fastify/cookie'
import Fastify from 'fastify'
import t from 'tap'
import tenancy, { byCookie, byDomain, byHeader, byOrigin, byPath, byQuery, bySubdomain } from '../../plugins/tenancy.js'
import { testKit } from '../../plugins/testing.js'
import { buildApp, code, summary, whoami } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'

const identifiers = {
  subdomain: bySubdomain(),
  domain: byDomain(),
  header: byHeader(),
  'header with an id': byHeader('X-Org', { by: 'id' }),
  query: byQuery('org', { by: 'id' }),
  origin: byOrigin(),
  "cookie with the app's secret": byCookie(),
  'cookie with its own secret': byCookie('org', { secret: 'own', by: 'slug' }),
  'plain cookie': byCookie('org', { signed: false })
}

for (const [name, identifier] of Object.entries(identifiers)) {
  t.test(`a request is the tenant's by ${name}, set for the app or for one route`, async (t) => {
    for (const isForApp of [true, false]) {
      const app = await buildApp(t, { identify: [isForApp ? identifier : byQuery('unused')] })
      await app.register(cookie, { secret: 'secret' })
      app.get(
        '/who/:n',
        { config: { tenancy: { mode: 'universal', identify: isForApp ? undefined : [identifier] } } },
        async (request) => `${await whoami(request)} ${request.query.page}`
      )
      const { createTenant, inject } = await testKit(app)
      for (const tenant of [await createTenant(), await createTenant({ id: 'Own_1', slug: 'own' })]) {
        t.equal(summary(await inject(tenant, '/who/1?page=2')), `${tenant.id} 2`)
        t.equal(
          summary(await inject(tenant.id, { url: '/who/1', query: { page: '3' }, cookies: { other: 'x' } })),
          `${tenant.id} 3`
        )
      }
      t.equal(summary(await inject(null, '/who/1?page=4')), 'nobody 4')
    }
  })
}

t.test('a path gets its tenant and its owner, or its whole prefix', async (t) => {
  for (const [prefix, by] of [['/t/:tenant', 'slug'], ['/:tenant', 'id'], ['/:owner/:tenant', 'slug']]) {
    const app = await buildApp(t, { identify: [byPath({ by })] })
    app.tenantRoutes(async (routes) => { routes.get('/', whoami).post('/who', whoami).get('/who', whoami) }, { prefix })
    const kit = await testKit(app)
    const branch = await kit.createTenant({ parentId: 'A' })
    for (const url of ['/', '/?a=1', '/who', `${prefix}/who`]) {
      t.equal(summary(await kit.inject(branch, url)), branch.id, `${prefix} ${url}`)
    }
    t.equal(summary(await kit.inject(branch, { method: 'post', url: '/who' })), branch.id)
    if (prefix === '/t/:tenant') {
      t.equal(summary(await kit.inject(branch, '/t/b/who')), 'B', "another tenant's path is sent as it is")
    }
  }
})

t.test('credentials feed an identifier function, and the request goes before them', async (t) => {
  const app = await buildApp(t, { identify: [(request) => request.headers.authorization] })
  app.get('/', whoami)
  await t.rejects((await testKit(app)).inject('A', '/'), { ...code('BAD_OPTION'), message: /option credentials/ })
  const kit = await testKit(app, { credentials: async (tenant) => ({ headers: { Authorization: tenant.slug } }) })
  t.equal(summary(await kit.inject('A', '/')), 'A')
  t.equal(summary(await kit.inject('A', { url: '/', headers: { authorization: 'b' } })), 'B')
})

t.test('a renamed tenant is still reached, and routes that precede the plugin too', async (t) => {
  const app = Fastify()
  app.register(tenancy, { centralDomains: ['app.test'] })
  app.get('/', whoami)
  const kit = await testKit(app)
  t.teardown(kit.close)
  const tenant = await kit.createTenant()
  await app.tenancy.tenants.update(tenant.id, { slug: 'renamed' })
  t.equal(summary(await kit.inject(tenant, '/')), tenant.id)
  t.equal(await kit.run(tenant, () => app.tenancy.current.slug), 'renamed')
})

t.test('cleanup purges what the kit made, a family in any order, and nothing else', async (t) => {
  const app = await buildApp(t, { strictFamilies: true })
  const { tenants } = app.tenancy
  const purged = []
  let failing = 'stuck'
  app.tenancy.addProvisioner('data', {
    purge: ({ tenant }) => { if (tenant.id === failing) { throw new Error('no') } purged.push(tenant.id) }
  })
  const kit = await testKit(app)
  for (const id of ['child', 'parent', 'stuck', 'reused']) await kit.createTenant({ id })
  await tenants.update('child', { parentId: 'parent' })
  await tenants.delete('reused')
  await tenants.purge('reused', { releaseId: true })
  await tenants.create({ id: 'reused' })
  await t.rejects(kit.createTenant({ id: 'A' }), code('CONFLICT'))
  kit.createTenant({ id: 'unawaited' })

  await t.rejects(kit.cleanup(), code('PURGE_FAILED'))
  failing = undefined
  await kit.cleanup()
  t.strictSame(purged.sort(), ['child', 'parent', 'reused', 'stuck', 'unawaited'])
  t.strictSame(
    (await tenants.list()).map(({ id, status }) => `${id} ${status}`),
    ['A active', 'B active', 'reused active']
  )
  await kit.createTenant({ id: 'child' })
  await kit.close()
  t.equal(purged.at(-1), 'child')
  await t.rejects(app.inject('/'))
})

t.test('cleanup spares a namesake made at the same instant', async (t) => {
  const app = await buildApp(t, {}, { seed: false })
  const { tenants } = app.tenancy
  const kit = await testKit(app)
  mock.timers.enable({ apis: ['Date'], now: Date.now() })
  t.teardown(() => mock.timers.reset())
  await kit.createTenant({ id: 'reused' })
  await tenants.delete('reused')
  await tenants.purge('reused', { releaseId: true })
  await tenants.create({ id: 'reused' })
  await kit.cleanup()
  hasFields(t, await tenants.get('reused'), { status: 'active' })
})

t.test('cleanup frees a half-made tenant and one that the test purged, even when called twice at once', async (t) => {
  const app = await buildApp(t, {}, { seed: false })
  const { tenants } = app.tenancy
  let failing = 'half'
  const fail = ({ tenant }) => { if (tenant.id === failing) throw new Error('no') }
  app.tenancy.addProvisioner('data', { provision: fail, undo: fail })
  const kit = await testKit(app)
  await tenants.create({ id: 'foreign' }, { provision: false })
  await t.rejects(kit.createTenant({ id: 'foreign' }), code('CONFLICT'))
  await t.rejects(kit.createTenant({ id: 'half' }), code('PROVISION_FAILED'))
  for (const id of ['purged', 'plain']) await kit.createTenant({ id })
  await tenants.delete('purged')
  await tenants.purge('purged')

  await t.resolves(Promise.all([kit.cleanup(), kit.cleanup()]))
  failing = undefined
  for (const id of ['half', 'purged', 'plain']) await t.resolves(tenants.create({ id }), id)
  hasFields(t, await tenants.get('foreign'), { status: 'provisioning' })
})

t.test('bad input names its cause', async (t) => {
  await t.rejects(testKit(Fastify()), { ...code('BAD_OPTION'), message: /core plugin is missing/ })
  const app = await buildApp(t, { identify: [byDomain()] })
  await t.rejects(testKit(app, { login () {} }), { ...code('BAD_OPTION'), message: /"login"/ })
  const kit = await testKit(app)
  await t.rejects(kit.inject('B', '/'), { ...code('BAD_OPTION'), message: /Give it a domain/ })
  await t.rejects(kit.inject('nobody', '/'), code('NOT_FOUND'))
  await t.rejects(kit.inject('A', 'http://b.app.test/'), { ...code('BAD_OPTION'), message: /must be a path/ })
  await t.rejects((await testKit(app, { credentials: () => ({ authorization: 'x' }) })).inject('A', '/'), {
    message: /unknown key "authorization"/
  })
})
