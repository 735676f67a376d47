import { once } from 'node:events'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import WebSocket from 'ws'
import { listen, overHttp, summary, until } from '../../helpers/app.js'
import { testPostgres } from '../../helpers/postgres.js'
import { createProject, findPrograms, read } from './manual.js'
import { SECRETS, USERS } from './sample-setups.js'

// The programs run in this process, and read their secrets from its environment.
Object.assign(process.env, SECRETS)

const recipes = await read('docs/guide/recipes.md')
const under = (heading: string) => findPrograms(recipes.split(`\n## ${heading}\n`)[1].split('\n## ')[0])

/**
 * Runs a program against the built package, on a real socket, with two tenants: acme, on the pro plan, and globex.
 * `more` is code to run after the program.
 */
async function start (t, { code, files }, more = '') {
  const folder = await createProject(t, {
    ...files,
    'users.js': USERS,
    'app.mjs': `${code}\nexport { app }\n${more}`
  })
  const exported = await import(pathToFileURL(join(folder, 'app.mjs')).href)
  const { app } = exported
  t.teardown(() => app.close())
  const { tenants } = app.tenancy
  const acme = await tenants.create({ id: 'id-acme', slug: 'acme', data: { plan: 'pro' } })
  const globex = await tenants.create({ slug: 'globex' })
  const port = await listen(app)
  const send = (slug, path, headers = {}, method = 'GET') =>
    overHttp(port, slug === null ? 'example.com' : `${slug}.example.com`, path, { headers, method })
  return { ...exported, tenants, acme, globex, port, send, ask: async (...args) => summary(await send(...args)) }
}

const readCookie = ({ headers }) => ({ cookie: headers['set-cookie'][0].split(';')[0] })

t.test('every program on the page of recipes has a test here', async (t) => {
  t.equal(findPrograms(recipes).length, 8)
})

t.test('a JWT opens only the tenant that it was made for, whoever has its slug', async (t) => {
  const { ask, tenants, acme, globex } = await start(t, under('@fastify/jwt')[0])
  const login = async (slug) => ({ authorization: `Bearer ${await ask(slug, '/login', {}, 'POST')}` })
  const [acmeLogin, globexLogin] = [await login('acme'), await login('globex')]
  t.equal(await ask('acme', '/me', acmeLogin), 'User 1 of acme')
  t.equal(await ask('globex', '/me', globexLogin), 'User 1 of globex')
  t.equal(await ask('globex', '/me', acmeLogin), '403 MISMATCH')
  t.equal(await ask('acme', '/me'), '401')

  await tenants.update(acme.id, { slug: 'former' })
  await tenants.update(globex.id, { slug: 'acme' })
  t.equal(await ask('acme', '/me', acmeLogin), '403 MISMATCH')
})

t.test('a session stays on its host, and opens only its own tenant', async (t) => {
  const { ask, send } = await start(t, under('@fastify/session')[0])
  const login = await send('acme', '/login', {}, 'POST')
  t.equal(/domain/i.test(login.headers['set-cookie'][0]), false)
  const acmeLogin = readCookie(login)
  t.equal(await ask('acme', '/me', acmeLogin), 'User 1 of acme')
  t.equal(await ask('globex', '/me', acmeLogin), '403 MISMATCH')
  t.equal(await ask('acme', '/me'), '403 FORBIDDEN')

  const globexLogin = readCookie(await send('globex', '/login', acmeLogin, 'POST'))
  t.equal(await ask('globex', '/me', globexLogin), 'User 1 of globex')
  t.equal(await ask('acme', '/me', globexLogin), '403 MISMATCH')
  t.equal(await ask('globex', '/me', acmeLogin), '403 FORBIDDEN', 'logging in discards the session that was sent')
})

t.test('the cookie of a login that was handed over opens only its own tenant', async (t) => {
  const { ask, send, port } = await start(t, findPrograms(await read('docs/guide/login.md'))[0])
  const link = new URL((await send(null, '/login', {}, 'POST')).headers.location)
  const cookie = readCookie(await overHttp(port, link.host, link.pathname + link.search))
  t.equal(await ask('acme', '/reports', cookie), 'Reports for user 1')
  t.equal(await ask('globex', '/reports', cookie), '403 MISMATCH')
  t.equal(await ask('acme', '/reports'), '403 FORBIDDEN')
})

async function tally (times: number, ask) {
  const counts = {}
  for (let turn = 0; turn < times; turn++) {
    const answer = await ask(turn)
    counts[answer] = (counts[answer] ?? 0) + 1
  }
  return counts
}

t.test('each tenant has its plan\'s rate limit, which refused requests do not use up', async (t) => {
  const { ask } = await start(t, under('@fastify/rate-limit')[0], `
    import { tenantGuard } from 'fastify-tenancy'
    app.get('/closed', { preHandler: tenantGuard(() => false) }, async () => '')`)
  t.strictSame(await tally(25, () => ask('globex', '/closed')), { '403 FORBIDDEN': 25 })
  t.strictSame(await tally(25, () => ask('globex', '/reports')), { '[]': 20, 429: 5 })
  t.strictSame(await tally(205, () => ask('acme', '/reports')), { '[]': 200, 429: 5 })
})

t.test('an address that asks for unknown tenants is limited before the lookup', async (t) => {
  const { app, ask } = await start(t, under('@fastify/rate-limit')[0])
  const before = app.tenancy.stats().lookups.misses
  t.strictSame(await tally(300, (turn) => ask(`nobody-${turn}`, '/reports')), { '404 NOT_FOUND': 300 })
  const { misses } = app.tenancy.stats().lookups
  t.equal(misses > before, true)
  t.equal(await ask('one-more', '/reports'), '429')
  t.equal(app.tenancy.stats().lookups.misses, misses)
})

const allowed = ({ statusCode, headers }) => [statusCode, headers['access-control-allow-origin']]
const PREFLIGHT = { 'access-control-request-method': 'GET' }

t.test('CORS allows each tenant its own origins', async (t) => {
  const { send, tenants, acme, globex } = await start(t, under('@fastify/cors')[0])
  const origin = 'https://shop.acme.example'
  await tenants.update(acme.id, { data: { origins: [origin] } })
  t.strictSame(allowed(await send('acme', '/products', { origin })), [200, origin])
  t.strictSame(allowed(await send('acme', '/products', { origin, ...PREFLIGHT }, 'OPTIONS')), [204, origin])
  t.strictSame(allowed(await send('globex', '/products', { origin })), [200, undefined])

  await tenants.update(globex.id, { data: { origins: ['https://globex.example'] } })
  t.strictSame(allowed(await send('globex', '/products', { origin, ...PREFLIGHT }, 'OPTIONS')), [204, undefined])
  t.strictSame(allowed(await send(null, '/products', { origin, ...PREFLIGHT }, 'OPTIONS')), [404, undefined])
})

t.test('with a tenant header, CORS answers the preflight and lets a page read a refusal', async (t) => {
  const { send } = await start(t, under('@fastify/cors')[1])
  const origin = 'https://app.example.com'
  const preflight = await send(
    'api',
    '/products',
    { origin, ...PREFLIGHT, 'access-control-request-headers': 'x-tenant' },
    'OPTIONS'
  )
  t.strictSame(allowed(preflight), [204, origin])
  t.equal(preflight.headers['access-control-allow-headers'], 'x-tenant')
  for (const slug of ['acme', 'globex']) {
    const { body, headers } = await send('api', '/products', { origin, 'x-tenant': slug })
    t.strictSame([body, headers.vary.toLowerCase().split(/, */).sort()], [`["${slug}"]`, ['origin', 'x-tenant']])
  }
  t.strictSame(allowed(await send('api', '/products', { origin, 'x-tenant': 'nobody' })), [404, origin])
})

t.test('a socket hears only its own tenant, and ends when that is suspended or deleted', async (t) => {
  const { port, tenants, acme, globex, rooms } = await start(t, under('@fastify/websocket')[0], 'export { rooms }')
  async function open (slug, origin = `https://${slug}.example.com`) {
    const socket = new WebSocket(`ws://127.0.0.1:${port}/chat`, { headers: { host: `${slug}.example.com` }, origin })
    const heard = []
    socket.on('message', (message) => heard.push(String(message)))
    await once(socket, 'open')
    return { socket, heard }
  }
  const refusal = (slug, origin?) => open(slug, origin).then(() => 'opened', ({ message }) => message)
  const [ann, bob, gus] = [await open('acme'), await open('acme'), await open('globex')]
  for (const [{ socket, heard }, text] of [[ann, 'a1'], [gus, 'g1'], [bob, 'a2'], [gus, 'g2']]) {
    socket.send(text)
    await until(() => heard.includes(text))
  }
  await until(() => ann.heard.length >= 2)
  t.strictSame([ann.heard, bob.heard, gus.heard], [['a1', 'a2'], ['a1', 'a2'], ['g1', 'g2']])

  t.equal(await refusal('acme', 'https://globex.example.com'), 'Unexpected server response: 403')
  t.equal(await refusal('acme', ''), 'Unexpected server response: 403')
  t.equal(await refusal('nobody'), 'Unexpected server response: 404')

  await Promise.all([once(ann.socket, 'close'), once(bob.socket, 'close'), tenants.suspend(acme.id)])
  t.equal(await refusal('acme'), 'Unexpected server response: 403')
  gus.socket.send('g3')
  await until(() => gus.heard.includes('g3'))
  await Promise.all([once(gus.socket, 'close'), tenants.delete(globex.id)])
  await until(() => rooms.size === 0)
})

t.test('each side\'s OpenAPI document has its own routes, and each tenant\'s its own address', async (t) => {
  const { ask } = await start(t, under('@fastify/swagger')[0])
  for (const [slug, title, path, url] of [
    ['acme', 'Workspace API', '/projects', 'https://acme.example.com'],
    [null, 'Signup API', '/workspaces', 'https://example.com'],
    ['globex', 'Workspace API', '/projects', 'https://globex.example.com']
  ]) {
    const { info, paths, servers } = JSON.parse(await ask(slug, '/openapi.json'))
    t.strictSame([info.title, Object.keys(paths), servers], [title, [path], [{ url }]])
  }
})

t.test('autoloaded folders get their group\'s mode and their own guard', async (t) => {
  const { ask } = await start(t, under('@fastify/autoload')[0])
  t.strictSame(
    [await ask(null, '/'), await ask('acme', '/'), await ask('globex', '/')],
    ['Sign up', 'Hello, acme', 'Hello, globex']
  )
  t.strictSame(
    [await ask(null, '/reports'), await ask('acme', '/reports'), await ask('globex', '/reports')],
    ['404 WRONG_DOMAIN', 'Reports of acme', '403 FORBIDDEN']
  )
})

t.test('the deployed app believes only its proxy', async (t) => {
  const { url } = await testPostgres(t)
  const [{ code, files }] = findPrograms(await read('docs/guide/deployment.md'))
  const { app, ask, port } = await start(t, {
    code: code.replace('process.env.DATABASE_URL', JSON.stringify(url)),
    files
  })
  const forwarded = { 'x-forwarded-host': 'globex.example.com' }
  t.equal(await ask('acme', '/'), 'https://acme.example.com/')
  t.equal(await ask('acme', '/', forwarded), 'https://globex.example.com/')
  t.equal(
    summary(
      await app.inject({ url: '/', remoteAddress: '203.0.113.7', headers: { host: 'acme.example.com', ...forwarded } })
    ),
    'https://acme.example.com/'
  )

  const direct = async (path) => summary(await overHttp(port, `127.0.0.1:${port}`, path))
  t.strictSame([await direct('/health'), await direct('/')], ['ok', '404 WRONG_DOMAIN'])
})
