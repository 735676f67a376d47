import t from 'tap'
import tenantAccounts, { requireMember } from '../../../plugins/accounts.js'
import { byPath } from '../../../plugins/tenancy.js'
import tenantViews from '../../../plugins/views.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

const allowing = (allowStatuses, more = {}) => ({ config: { tenancy: { allowStatuses, ...more } } })
const BOTH = ['suspended', 'maintenance']
const ROUTES = { plain: undefined, none: [], suspended: ['suspended'], maintenance: ['maintenance'], both: BOTH }

/** Has each of the routes by host and by path. `answers` asks them all, in the order of ROUTES. */
async function setUp (t) {
  const app = await buildApp(t, { strictFamilies: true })
  await app.tenancy.tenants.create({ id: 'north', parentId: 'A' })
  for (const [name, statuses] of Object.entries(ROUTES)) {
    app.get(`/${name}`, allowing(statuses), whoami)
    app.get(`/t/:tenant/${name}`, allowing(statuses, { identify: byPath() }), whoami)
  }
  const answers = (host, prefix = '') =>
    Promise.all(Object.keys(ROUTES).map((name) => ask(app, host, `${prefix}/${name}`)))
  return { app, answers, tenants: app.tenancy.tenants }
}

const [SUSPENDED, UNAVAILABLE] = ['403 SUSPENDED', '503 UNAVAILABLE']
const everywhere = (answer) => Object.keys(ROUTES).map(() => answer)
const WAYS_TO_A = [['a.app.test'], ['a.example'], ['app.test', '/t/a']]
const WAYS_TO_NORTH = [['north.app.test'], ['app.test', '/t/north'], ['a.example', '/t/north']]

t.test('a route serves a tenant in the statuses that it lists, and no other route does', async (t) => {
  const { app, answers, tenants } = await setUp(t)
  for (const [change, expected] of [
    [tenants.suspend, [SUSPENDED, SUSPENDED, 'A', SUSPENDED, 'A']],
    [tenants.activate, everywhere('A')],
    [tenants.startMaintenance, [UNAVAILABLE, UNAVAILABLE, UNAVAILABLE, 'A', 'A']]
  ]) {
    await change('A')
    for (const way of WAYS_TO_A) t.strictSame(await answers(...way), expected, way.join(''))
  }
  const { headers } = await app.inject({ url: '/both', headers: { host: 'a.example' } })
  t.equal(headers['cache-control'], 'private, no-store', 'a page that is served during maintenance is not cached')
})

t.test('it never serves a tenant that is being set up, deleted or purged', async (t) => {
  const { answers, tenants } = await setUp(t)
  await tenants.create({ id: 'new' }, { provision: false })
  t.strictSame(await answers('new.app.test'), everywhere(UNAVAILABLE))
  t.strictSame(await answers('app.test', '/t/new'), everywhere(UNAVAILABLE))
  await tenants.suspend('B')
  for (const remove of [tenants.delete, tenants.purge]) {
    await remove('B')
    t.strictSame(await answers('b.app.test'), everywhere('404 NOT_FOUND'))
    t.strictSame(await answers('app.test', '/t/b'), everywhere('404 NOT_FOUND'))
  }
})

t.test('it serves the branch of a suspended owner, but not of a deleted one, nor a tenant outside the family', async (t) => {
  const { answers, tenants } = await setUp(t)
  await tenants.suspend('A')
  for (const way of WAYS_TO_NORTH) {
    t.strictSame(await answers(...way), [SUSPENDED, SUSPENDED, 'north', SUSPENDED, 'north'], way.join(''))
  }
  t.strictSame(await answers('a.example', '/t/b'), [SUSPENDED, SUSPENDED, '403 MISMATCH', SUSPENDED, '403 MISMATCH'])
  await tenants.startMaintenance('north')
  t.strictSame(await answers('north.app.test'), [UNAVAILABLE, UNAVAILABLE, UNAVAILABLE, SUSPENDED, 'north'])
  await tenants.activate('north')
  await tenants.delete('A')
  for (const way of WAYS_TO_NORTH) t.strictSame(await answers(...way), everywhere('404 NOT_FOUND'), way.join(''))
})

t.test('guards still decide who enters, and a universal route gets the tenant too', async (t) => {
  const app = await buildApp(t)
  await app.register(tenantAccounts, {
    user: (request) => request.headers.user,
    memberships: (user) => [{ tenantId: user }]
  })
  app.get('/billing', { ...allowing(BOTH), preHandler: requireMember() }, whoami)
  app.get('/help', allowing(BOTH, { mode: 'universal' }), whoami)
  await app.tenancy.tenants.suspend('A')
  t.equal(await ask(app, 'a.example', '/billing', { user: 'A' }), 'A')
  t.equal(await ask(app, 'a.example', '/billing', { user: 'B' }), '403 FORBIDDEN')
  t.equal(await ask(app, 'a.example', '/billing'), '401 UNAUTHENTICATED')
  t.strictSame([await ask(app, 'a.example', '/help'), await ask(app, 'app.test', '/help')], ['A', 'nobody'])
})

t.test("a site's route opens only for that site's tenants, and does not inherit from the route it replaces", async (t) => {
  const app = await buildApp(t)
  await app.register(tenantViews, { site: ({ slug }) => slug })
  app.get('/replaced', allowing(BOTH), whoami)
  app.siteRoutes(async (site) => {
    site.get('/own', allowing(BOTH), whoami).get('/replaced', whoami)
  }, { site: 'a' })
  for (const id of ['A', 'B']) await app.tenancy.tenants.suspend(id)
  t.strictSame([await ask(app, 'a.app.test', '/own'), await ask(app, 'b.app.test', '/own')], ['A', '404'])
  t.strictSame([await ask(app, 'a.app.test', '/replaced'), await ask(app, 'b.app.test', '/replaced')], [SUSPENDED, 'B'])
})

t.test('a group does not open its routes, and passes an option of that name on to its plugin', async (t) => {
  const app = await buildApp(t)
  await app.tenantRoutes(async (group, options) => {
    hasFields(t, options, { allowStatuses: BOTH })
    group.get('/', whoami)
  }, { allowStatuses: BOTH })
  await app.tenancy.tenants.suspend('A')
  t.equal(await ask(app, 'a.example'), SUSPENDED)
})

t.test('a wrong value is refused when the route is declared', async (t) => {
  const app = await buildApp(t)
  for (const [options, message] of [
    [allowing(['deleted']), /allowStatuses.*suspended.*maintenance/],
    [allowing(['provisioning']), /allowStatuses.*suspended.*maintenance/],
    [allowing(true), /allowStatuses/],
    [allowing('suspended'), /allowStatuses/],
    [allowing(BOTH, { mode: 'central' }), /looks up no tenant/],
    [allowing(BOTH, { mode: false }), /looks up no tenant/]
  ]) {
    t.throws(() => app.get('/', options, whoami), { ...code('BAD_OPTION'), message })
  }
})
