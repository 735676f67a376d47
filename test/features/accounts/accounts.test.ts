import t from 'tap'
import tenantAccounts, { requireMember } from '../../../plugins/accounts.js'
import { byPath, requireType, tenantGuard } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

const MEMBERSHIPS = {
  ann: [{ tenantId: 'A', roles: ['admin'] }],
  bob: [
    { tenantId: 'north', roles: ['staff'] },
    { tenantId: 'north', roles: ['billing'] },
    { tenantId: 7 },
    { tenantId: 'gone' },
    { tenantId: 'B', roles: null }
  ],
  cat: [],
  text: [{ tenantId: 'A', roles: 'administrator' }],
  slug: [{ tenantId: 'a', roles: ['admin'] }],
  nothing: undefined
}
const BROWSER = 'text/html,application/xhtml+xml,*/*;q=0.8'

async function accountsApp (t, options = {}, core = {}) {
  const app = await buildApp(t, core)
  const reads = []
  await app.register(tenantAccounts, {
    user: (request) => request.headers.user,
    memberships: async (user) => { reads.push(user); return MEMBERSHIPS[user] },
    ...options
  })
  await app.tenancy.tenants.create({ id: 'north', parentId: 'A' })
  await app.tenancy.tenants.create({ id: 7, slug: 'seven' })
  return { app, reads, accounts: app.tenancy.accounts }
}

t.test('requireMember admits members of that very tenant, with one of the roles', async (t) => {
  const { app } = await accountsApp(t)
  app.get('/', { preHandler: requireMember() }, whoami)
  app.get('/admin', { preHandler: requireMember({ roles: ['admin', 'billing'] }) }, whoami)
  app.get('/any', { config: { tenancy: 'universal' }, preHandler: requireMember() }, whoami)
  for (const [user, host, url, answer] of [
    [undefined, 'a', '/', '401 UNAUTHENTICATED'],
    ['', 'a', '/', '401 UNAUTHENTICATED'],
    ['ann', 'a', '/admin', 'A'],
    ['ann', 'north', '/', '403 FORBIDDEN'],
    ['ann', 'b', '/', '403 FORBIDDEN'],
    ['bob', 'north', '/admin', 'north'],
    ['bob', 'a', '/', '403 FORBIDDEN'],
    ['bob', 'seven', '/', '7'],
    ['bob', 'seven', '/admin', '403 FORBIDDEN'],
    ['cat', 'a', '/', '403 FORBIDDEN'],
    ['slug', 'a', '/', '403 FORBIDDEN'],
    ['ann', 'www', '/any', '403 FORBIDDEN'],
    ['text', 'a', '/admin', '500 BAD_OPTION'],
    ['nothing', 'a', '/', '500 BAD_OPTION']
  ]) {
    t.equal(
      await ask(app, `${host}.app.test`, url, user === undefined ? {} : { user }),
      answer,
      `${user} at ${host}${url}`
    )
  }
})

t.test('memberships are read once in a request, and anew in the next', async (t) => {
  const { app, reads, accounts } = await accountsApp(t)
  app.get('/', { onRequest: requireMember(), preHandler: requireMember({ roles: ['staff'] }) }, async (request) => {
    return [await accounts.membership(request), (await accounts.list('bob')).length]
  })
  for (const n of [1, 2]) {
    t.strictSame(JSON.parse(await ask(app, 'north.app.test', '/', { user: 'bob' })), [
      { tenantId: 'north', roles: ['staff', 'billing'] },
      3
    ])
    t.equal(reads.length, n)
  }
})

t.test('the destination follows the number of tenants that are being served', async (t) => {
  const { app, accounts } = await accountsApp(t, {
    redirects: { select: '/pick', noTenants: 'https://app.test/signup' }
  })
  const { tenants } = app.tenancy
  hasFields(t, await accounts.destination('ann'), { url: 'https://a.example/', tenant: { id: 'A' } })
  t.strictSame(await accounts.destination('bob'), { url: '/pick', tenant: null })
  t.strictSame(await accounts.destination('cat'), { url: 'https://app.test/signup', tenant: null })
  t.strictSame(await accounts.list(undefined), [])
  t.strictSame(
    (await accounts.list('bob')).map(({ url, roles }) => [url, roles]),
    [
      ['https://north.app.test/', ['staff', 'billing']],
      ['https://seven.app.test/', []],
      ['https://b.app.test/', []]
    ]
  )
  hasFields(t, await accounts.destination('bob', { within: await tenants.get('A') }), { tenant: { id: 'north' } })
  await tenants.suspend('A')
  await tenants.delete(7)
  hasFields(t, await accounts.destination('bob'), { url: 'https://b.app.test/' }, 'a suspended owner closes its branch')
  hasFields(t, await accounts.destination('ann'), { tenant: null })
  await t.rejects((await accountsApp(t)).accounts.destination('cat'), {
    ...code('BAD_OPTION'),
    message: /redirects.noTenants/
  })
})

t.test('a picker\'s links stay on the host of the login where the tenants have paths', async (t) => {
  const { app, accounts } = await accountsApp(t, { home: 'dashboard' })
  app.tenantRoutes(async (group) => group.get('/start', { config: { tenancy: { name: 'dashboard' } } }, whoami), {
    prefix: '/account/:tenant',
    identify: [byPath()]
  })
  app.get('/pick', { config: { tenancy: 'universal' } }, async (request) =>
    (await accounts.list('bob', { within: request.tenant })).map(({ url }) => url).join(' ')
  )
  t.equal(await ask(app, 'a.example:8080', '/pick'), 'http://a.example:8080/account/north/start')
  t.equal(
    await ask(app, 'app.test', '/pick'),
    ['north', 'seven', 'b'].map((slug) => `http://app.test/account/${slug}/start`).join(' ')
  )
})

t.test('a browser is redirected, and any other client gets the error', async (t) => {
  const redirects = {
    login: (request) => `/login?to=${encodeURIComponent(request.url)}`,
    denied: '/denied',
    unsupportedType: '/wrong type',
    invalidHierarchy: 'https://app.test/lost'
  }
  const { app } = await accountsApp(
    t,
    { redirects },
    { onGuardFailure: (_error, request, reply) => request.url === '/pro' && reply.code(402).send('Upgrade') }
  )
  let served = 0
  const handler = async () => ++served
  app.all('/', { preHandler: requireMember() }, handler).get('/denied', { preHandler: requireMember() }, handler)
  app
    .get('/agency', { preHandler: requireType('agency') }, handler)
    .get('/pro', { preHandler: tenantGuard(() => false) }, handler)
  app.get('/o/:owner/:tenant', { config: { tenancy: { identify: [byPath()] } } }, handler)
  async function answer (url, headers, method = 'GET') {
    const response = await app.inject({ url, method, headers: { host: 'a.example', user: 'cat', ...headers } })
    return (
      `${response.statusCode} ` +
      `${response.headers.location ?? /FST_TENANCY_(\w+)/.exec(response.body)?.[1] ?? response.body}`
    )
  }
  for (const [url, headers, inBrowser, elsewhere] of [
    ['/', {}, '302 /denied', '403 FORBIDDEN'],
    ['/?a=1', { user: '' }, '302 /login?to=%2F%3Fa%3D1', '401 UNAUTHENTICATED'],
    ['/agency', {}, '302 /wrong%20type', '403 FORBIDDEN'],
    ['/o/b/north', {}, '302 https://app.test/lost', '403 MISMATCH'],
    ['/o/b/b', {}, '302 https://app.test/lost', '403 MISMATCH'],
    ['/denied', {}, '403 FORBIDDEN', '403 FORBIDDEN'],
    ['/pro', {}, '402 Upgrade', '402 Upgrade']
  ]) {
    t.equal(await answer(url, { ...headers, accept: BROWSER }), inBrowser, url)
    for (const accept of ['*/*', 'application/json', 'text/html;q=0, */*']) {
      t.equal(await answer(url, { ...headers, accept }), elsewhere, `${url} for ${accept}`)
    }
  }
  t.equal(await answer('/', { accept: 'TEXT/HTML; q=0.9' }, 'POST'), '303 /denied')
  t.equal(await answer('/', { accept: BROWSER, 'x-requested-with': 'XMLHttpRequest' }), '403 FORBIDDEN')
  t.equal(served, 0)
})

t.test('wrong options fail at boot', async (t) => {
  for (const options of [
    { user: undefined },
    { memberships: [] },
    { redirect: {} },
    { redirects: { deny: '/' } },
    { redirects: { denied: '//evil.example' } },
    { redirects: { select: () => '/' } },
    { sharingModels: { Shared: () => [] } },
    { sharingModels: { inherit: () => [] } },
    { sharingModels: { mine: 'shared' } },
    { home: '' }
  ]) { await t.rejects(accountsApp(t, options), code('BAD_OPTION'), Object.keys(options)[0]) }
  for (const options of [{ roles: [] }, { roles: 'admin' }, { role: ['admin'] }, ['admin']]) {
    t.throws(() => requireMember(options), code('BAD_OPTION'))
  }
  const app = await buildApp(t)
  app.get('/', { preHandler: requireMember() }, whoami)
  t.equal(await ask(app, 'a.app.test'), '500 BAD_OPTION')
})

t.test('strictFamilies: false stands', async (t) => {
  const { app } = await accountsApp(t, {}, { strictFamilies: false })
  app.get('/', whoami)
  await app.tenancy.tenants.suspend('A')
  t.equal(await ask(app, 'north.app.test'), 'north')
})

t.test('list gives tenants that are not being served only when asked, each with the status that its members meet', async (t) => {
  const { app, accounts } = await accountsApp(t, { redirects: { noTenants: '/none' } })
  const { tenants } = app.tenancy
  const ALL = ['active', 'maintenance', 'suspended', 'provisioning']
  const listed = async (filter) =>
    (await accounts.list('bob', filter)).map(({ tenant, status }) => `${tenant.id} ${status}`)
  await tenants.create({ id: 'gone' }, { provision: false })
  await tenants.startMaintenance(7)
  await tenants.suspend('B')
  await tenants.startMaintenance('A')
  t.strictSame(await listed({ status: 'active' }), ['north active'], "an owner's maintenance does not close its branch")
  t.strictSame((await accounts.list('bob')).map(Object.keys), [['tenant', 'roles', 'url']])

  await tenants.suspend('A')
  t.strictSame(await listed(), [])
  t.strictSame(await accounts.destination('bob'), { url: '/none', tenant: null })
  t.strictSame(await listed({ status: ALL }), ['north suspended', '7 maintenance', 'gone provisioning', 'B suspended'])
  t.strictSame(await listed({ status: 'suspended' }), ['north suspended', 'B suspended'])
  t.strictSame(await listed({ status: ALL, within: 'A' }), ['north suspended'])

  for (const id of ['A', 'B', 'gone']) await tenants.delete(id)
  t.strictSame(await listed({ status: ALL }), ['7 maintenance'], 'neither a deleted tenant nor its branch')
  await t.rejects(accounts.list('bob', { status: 'deleted' }), code('INVALID'))
  await t.rejects(accounts.destination('bob', { status: ALL }), code('INVALID'))
})
