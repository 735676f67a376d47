import { setTimeout as sleep } from 'node:timers/promises'
import cookie from '@fastify/cookie'
import jwt from '@fastify/jwt'
import t from 'tap'
import tenantAccounts from '../../../plugins/accounts.js'
import tenantHandoff from '../../../plugins/handoff.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { redisStore } from '../../../plugins/stores/redis.js'
import { byDomain, byPath, memoryStore, requireSameTenant } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, listen, overHttp, summary, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { redisServer, testRedis } from '../../helpers/redis.js'

async function handoffApp (t, options = {}, core = {}, more = {}) {
  const app = await buildApp(t, core, more)
  const logins = []
  await app.register(tenantHandoff, { onLogin: (handoff) => { logins.push(handoff) }, ...options })
  /** Where the link leads on to, or the error. */
  async function follow (link, { host = new URL(link).host, method = 'GET' } = {}) {
    const { pathname, search } = new URL(link)
    const response = await app.inject({ method, url: pathname + search, headers: { host } })
    return response.headers.location ?? summary(response)
  }
  return { app, logins, follow, handoff: app.tenancy.handoff }
}
const REFUSED = '403 HANDOFF_REFUSED'

t.test('a token works once, for its own tenant and host', async (t) => {
  const { app, logins, follow, handoff } = await handoffApp(t)
  const heard = []
  app.tenancy.on('handoff', ({ tenant, userId, impersonatorId }) => heard.push([tenant.id, userId, impersonatorId]))
  const link = await handoff('A', { userId: 1, to: '/reports?year=2026#top', data: { remember: true } })
  t.match(link, /^https:\/\/a\.example\/_tenancy\/handoff\?tenant=A&token=[\w-]{43}$/)
  t.equal(await follow(link, { host: 'b.app.test' }), '403 MISMATCH')
  t.equal(await follow(link.replace('=A', '=B'), { host: 'b.app.test' }), REFUSED)
  t.equal(await follow(link, { method: 'HEAD' }), '')
  for (const broken of [
    link.slice(0, -1),
    link.replace(/token=.*/, ''),
    link.replace(/token=(.)/, (_, first) => `token=${first === 'x' ? 'y' : 'x'}`)
  ]) {
    t.equal(await follow(broken), REFUSED)
  }
  t.strictSame([await follow(link), await follow(link)], ['/reports?year=2026#top', REFUSED])
  t.equal(
    await follow(await handoff('A', { userId: 1 }), { host: 'app.test' }),
    REFUSED,
    'never a login on the central origin'
  )
  t.equal(await follow(await handoff('B', { userId: 2, impersonatorId: 'support-9' })), '/')
  hasFields(t, logins, [
    { tenant: { id: 'A' }, userId: '1', impersonatorId: null, data: { remember: true } },
    { tenant: { id: 'B' }, userId: '2', impersonatorId: 'support-9' }
  ])
  t.strictSame(heard, [['A', '1', null], ['B', '2', 'support-9']])
})

t.test('the target can only be a local path, inside the tenant', async (t) => {
  const { app, follow, handoff } = await handoffApp(t, {}, { identify: [byDomain()] })
  await app.tenancy.tenants.create({ id: 'north', parentId: 'A' })
  app.get('/b/:tenant/p/:id', { config: { tenancy: { identify: [byPath()], name: 'project' } } }, whoami)
  for (const to of [
    'https://evil.example',
    '//evil.example',
    '/\\evil.example',
    '/\t/evil.example',
    'javascript:alert(1)',
    'reports',
    '',
    '/../south',
    '/x/%2E%2e',
    '/a\r\nset-cookie: x',
    `/${'x'.repeat(2000)}`,
    ['/a'],
    5
  ]) {
    await t.rejects(handoff('north', { userId: 1, to }), code('INVALID'), JSON.stringify(to).slice(0, 40))
  }
  const link = await handoff('north', { userId: 1, to: ' /é?next=//x/../y ' })
  t.strictSame([new URL(link).host, await follow(link)], ['a.example', '/b/north/%C3%A9?next=//x/../y'])
  t.equal(
    await follow(await handoff('north', { userId: 1, to: { name: 'project', params: { id: '/x' } } })),
    '/b/north/p/%2Fx'
  )
  for (const input of [
    {},
    { userId: '' },
    { userId: 1, impersonatorId: undefined },
    { userId: 1, data: 'x'.repeat(5000) },
    { userId: 1, redirect: '/' }
  ]) {
    await t.rejects(handoff('A', input), code('INVALID'))
  }
})

t.test('a token dies with time, and with its tenant', async (t) => {
  const values = new Map()
  const store = { put: (key, value) => values.set(key, value), take: (key) => [values.get(key), values.delete(key)][0] }
  for (const options of [{}, { store }]) {
    const brief = await handoffApp(t, { ...options, ttl: 20 })
    const late = await brief.handoff('A', { userId: 1 })
    await sleep(30)
    t.equal(await brief.follow(late), REFUSED)

    const { app: { tenancy: { tenants } }, follow, handoff } = await handoffApp(t, options)
    const link = await handoff('B', { userId: 1 })
    await tenants.suspend('B')
    t.equal(await follow(link), '403 SUSPENDED')
    await t.rejects(handoff('B', { userId: 1 }), code('SUSPENDED'))
    await tenants.delete('B')
    await t.rejects(handoff('B', { userId: 1 }), code('NOT_FOUND'))
    await tenants.purge('B', { releaseId: true })
    await tenants.create({ id: 'B', slug: 'b' })
    t.equal(await follow(link), REFUSED)
  }
})

t.test('unused tokens are bounded, and one user cannot use up the room', async (t) => {
  const { follow, handoff } = await handoffApp(t)
  const theirs = await handoff('A', { userId: 'other' })
  const links = []
  for (let n = 0; n < 250; n++) links.push(await handoff('A', { userId: 'eager' }))
  t.strictSame([await follow(links[239]), await follow(links[240]), await follow(theirs)], [REFUSED, '/', '/'])
  for (let n = 0; n < 200; n++) await handoff('B', { userId: n })
  await t.rejects(handoff('B', { userId: 'late' }), code('UNAVAILABLE'))
})

async function acrossProcesses (t, optionsOf, coreOf, dump) {
  const one = await handoffApp(t, optionsOf(), coreOf())
  const two = await handoffApp(t, optionsOf(), coreOf(), { seed: false })
  const link = await one.handoff('A', { userId: 'ann' })
  const stored = JSON.stringify(await dump())
  t.strictSame([stored.includes('ann'), stored.includes(link.slice(-43))], [true, false], 'only a hash is stored')
  const answers = await Promise.all(Array.from({ length: 20 }, (_, n) => (n % 2 === 0 ? two : one).follow(link)))
  t.strictSame(answers.sort(), ['/', ...Array(19).fill(REFUSED)])
  t.equal(await two.follow(await one.handoff('B', { userId: 'bob' })), '/')
  t.notMatch(JSON.stringify(await dump()), /ann|bob/)
}

t.test('of many that race for a token, through Postgres, one wins', async (t) => {
  const { url } = await testPostgres(t)
  await t.test('in two apps', (t) =>
    acrossProcesses(
      t,
      () => ({}),
      () => ({ store: postgresStore({ url }) }),
      () => query(url, 'select record from tenancy.tenants')
    )
  )
})

t.test('and so through Redis', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  const [first, second, store] = [server.client(), server.client(), memoryStore()]
  await t.test('as the tenant store', (t) =>
    acrossProcesses(
      t,
      () => ({}),
      () => ({ store: redisStore({ client: first }) }),
      () => first.hgetall('tenancy:v1:default:store:records')
    )
  )
  await t.test('as the option', (t) =>
    acrossProcesses(
      t,
      () => ({ redis: second }),
      () => ({ store }),
      async () => await Promise.all((await second.keys('*')).map(async (key) => [key, await second.get(key)]))
    )
  )
})

t.test('the token is in no log line, whatever becomes of the request', async (t) => {
  const lines = []
  const logger = {
    level: 'trace',
    stream: { write: (line) => lines.push(line) },
    serializers: { req: ({ url, originalUrl, query }) => ({ url, originalUrl, query }) }
  }
  const { app, handoff } = await handoffApp(
    t,
    {
      onLogin ({ userId }) { if (userId === 'bad') { throw new Error('No such user') } }
    },
    {},
    { server: { logger, rewriteUrl: ({ url }) => url } }
  )
  const port = await listen(app)
  const tokens = []
  for (const [userId, host, method, status] of [
    ['ann', 'a.example', 'GET', 303],
    ['bad', 'a.example', 'GET', 500],
    ['ann', 'b.app.test', 'GET', 403],
    ['ann', 'unknown.example', 'GET', 404],
    ['ann', 'a.example', 'HEAD', 204],
    ['ann', 'a.example', 'POST', 405],
    ['ann', 'a.example', 'OPTIONS', 405]
  ]) {
    const { pathname, search, searchParams } = new URL(await handoff('A', { userId }))
    tokens.push(searchParams.get('token'))
    const { statusCode, headers } = await overHttp(port, host, pathname + search, { method })
    t.equal(statusCode, status)
    if (status === 303) hasFields(t, headers, { 'cache-control': 'no-store', 'referrer-policy': 'no-referrer' })
  }
  t.equal(lines.filter((line) => line.includes('incoming request') && line.includes('/_tenancy/handoff')).length, 7)
  t.strictSame(lines.filter((line) => tokens.some((token) => line.includes(token))), [])
})

t.test('the callback may answer by itself', async (t) => {
  const { follow, handoff } = await handoffApp(t, {
    path: '/enter',
    onLogin: async ({ userId }, _request, reply) => reply.send(`Welcome, ${userId}`)
  })
  t.equal(await follow(await handoff('A', { userId: 'ann' })), 'Welcome, ann')
})

t.test('a callback that returns the reply unsent is followed by the redirect', async (t) => {
  for (const onLogin of [
    (_handoff, _request, reply) => reply.header('x', '1'),
    async (_handoff, _request, reply) => reply.header('x', '1')
  ]) {
    const { follow, handoff } = await handoffApp(t, { onLogin })
    t.equal(await follow(await handoff('A', { userId: 1 })), '/')
  }
})

t.test('from the central site, a branch is reached on its owner\'s domain', async (t) => {
  async function arrival (identify, input) {
    const { app, follow, handoff } = await handoffApp(t, {}, { identify })
    await app.register(tenantAccounts, { user: () => null, memberships: () => [], home: '/start' })
    await app.tenancy.tenants.create({ id: 'north', parentId: 'A' })
    app.get('/start', whoami).get('/b/:tenant/start', { config: { tenancy: { identify: [byPath()] } } }, whoami)
    app.get('/login', { config: { tenancy: 'central' } }, async () => await handoff('north', { userId: 1, ...input }))
    const link = await ask(app, 'app.test', '/login')
    return URL.canParse(link) ? new URL(link).host + await follow(link) : link
  }
  t.strictSame(
    [
      await arrival([byDomain()]),
      await arrival(),
      await arrival(undefined, { via: 'A' }),
      await arrival(undefined, { via: 'B' })
    ],
    ['a.example/b/north/start', 'north.app.test/start', 'a.example/b/north/start', '400 INVALID']
  )
})

t.test('a login cookie or a JWT of one tenant is refused by another that has the same user', async (t) => {
  const { app, handoff } = await handoffApp(t, {
    onLogin ({ tenant, userId }, _request, reply) {
      reply.setCookie('login', JSON.stringify({ tenantId: tenant.id, userId }), {
        signed: true,
        httpOnly: true,
        path: '/'
      })
    }
  })
  await app.register(cookie, { secret: 'c'.repeat(32) }).register(jwt, { secret: 'j'.repeat(32) })
  async function fromCookie (request) {
    const { valid, value } = request.unsignCookie(request.cookies.login ?? '')
    request.user = valid ? JSON.parse(value) : null
  }
  const sameTenant = requireSameTenant((request) => request.user?.tenantId)
  app.get('/page', { preHandler: [fromCookie, sameTenant] }, whoami)
  app.get('/api', { preHandler: [async (request) => { await request.jwtVerify() }, sameTenant] }, whoami)
  const { pathname, search } = new URL(await handoff('A', { userId: 1 }))
  const { headers } = await overHttp(await listen(app), 'a.example', pathname + search)
  const login = { cookie: headers['set-cookie'][0].split(';')[0] }
  const bearer = (claims) => ({ authorization: `Bearer ${app.jwt.sign(claims)}` })
  t.strictSame(
    [
      await ask(app, 'a.example', '/page', login),
      await ask(app, 'b.app.test', '/page', login),
      await ask(app, 'b.app.test', '/page', { cookie: login.cookie.replace('%22A%22', '%22B%22') })
    ],
    ['A', '403 MISMATCH', '403 FORBIDDEN']
  )
  t.strictSame(
    [
      await ask(app, 'a.example', '/api', bearer({ tenantId: 'A' })),
      await ask(app, 'b.app.test', '/api', bearer({ tenantId: 'A' })),
      await ask(app, 'b.app.test', '/api', bearer({}))
    ],
    ['A', '403 MISMATCH', '403 FORBIDDEN']
  )
})

t.test('wrong options fail at boot', async (t) => {
  for (const options of [
    { onLogin: undefined },
    { ttl: 0 },
    { ttl: 3_600_000 },
    { path: '/:x' },
    { redis: 'redis://x' },
    { store: { put () {} } },
    { callback () {} }
  ]) {
    await t.rejects(handoffApp(t, options), code('BAD_OPTION'), Object.keys(options)[0])
  }
  await t.rejects(handoffApp(t, {}, { store: { find: () => null } }, { seed: false }), {
    ...code('BAD_OPTION'),
    message: /read-only/
  })
})
