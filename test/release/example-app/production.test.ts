// The example app in production mode behind Caddy, over HTTPS.
import { createHash, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { request } from 'node:https'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { caddy, getThroughCaddy, startCaddy } from '../../helpers/caddy.js'
import { testPostgres } from '../../helpers/postgres.js'
import { freePort } from '../../helpers/programs.js'
import { fill, press, program, startChromium, visit } from './chromium.js'
import { start } from './launcher.js'

const CENTRAL = 'tracker.example'
const CUSTOM = 'tasks.customer.example'

await t.test('behind Caddy', { skip: program.skip || caddy.skip }, async (t) => {
  const scratch = await mkdtemp(join(tmpdir(), 'example-app-production-'))
  t.teardown(() => rm(scratch, { recursive: true, force: true }))
  const port = await freePort()
  const at = (host, path = '/') => `https://${host}:${port}${path}`
  const app = await start(t, {
    NODE_ENV: 'production',
    COOKIE_SECRET: crypto.randomUUID(),
    PUBLIC_URL: at(CENTRAL, ''),
    DATABASE_URL: (await testPostgres(t)).url,
    DATA_DIR: scratch,
    PORT: String(await freePort())
  })
  const ask = `http://127.0.0.1:${app.port}/_tenancy/tls`
  const { rootCertificate } = await startCaddy(t, { port, upstream: app.port, ask })

  /** Resolves to Caddy's response, once its certificate has been checked against its root. */
  async function send (path, { headers, ...options } = {}) {
    const target = { host: '127.0.0.1', port, path, servername: CENTRAL, ca: rootCertificate, agent: false }
    const sent = request({ ...target, headers: { host: `${CENTRAL}:${port}`, ...headers }, ...options })
    const [response] = await once(sent.end(), 'response')
    const issuer = response.socket.getPeerCertificate(true).issuerCertificate
    response.resume()
    return { statusCode: response.statusCode, issuer }
  }

  await t.test('a user signs up, sends a form, moves to a domain of their own and logs out', async (t) => {
    // Chromium accepts the key that signs this Caddy's certificates, for this run only.
    const key = new X509Certificate((await send('/')).issuer.raw).publicKey.export({ type: 'spki', format: 'der' })
    const pin = createHash('sha256').update(key).digest('base64')
    const browser = await startChromium(t, [CENTRAL, CUSTOM], [`--ignore-certificate-errors-spki-list=${pin}`])
    const page = await browser.newPage()
    const requested = []
    page.on('request', (request) => requested.push(request.url()))

    await page.goto(at(CENTRAL, '/signup'))
    await fill(page, {
      'Workspace name': 'Real',
      Address: 'real',
      'Your name': 'Rae',
      Email: 'rae@example.com',
      Password: 'a long password'
    })
    t.equal(await press(page, 'Create workspace'), 'Projects')
    t.equal(page.url(), at(`real.${CENTRAL}`))
    await fill(page, { 'New project': 'Over HTTPS' })
    t.equal(await press(page, 'Add project'), 'Over HTTPS')
    t.equal(await visit(page, at(CENTRAL, '/t/real')), '200 Projects')

    await page.goto(at(`real.${CENTRAL}`, '/settings'))
    await fill(page, { 'Custom domain': 'demo.localhost' })
    await press(page, 'Add domain')
    await fill(page, { 'Custom domain': CUSTOM })
    await press(page, 'Add domain')
    t.strictSame(await page.locator('.domain .badge').allInnerTexts(), ['pending', 'pending'])
    t.equal(await getThroughCaddy(port, rootCertificate, CUSTOM), 'no certificate')
    const within = page.locator('.domain', { hasText: CUSTOM })
    for (const line of await within.locator('li').allInnerTexts()) {
      const [type, name, value] = line.split(/\s+/)
      app.dns.add({ type, name, value })
    }
    await press(page, 'Check now', { within })
    t.strictSame([await visit(page, at(CENTRAL, '/open/real')), page.url()], ['200 Projects', at(CUSTOM)])

    const cookies = await page.context().cookies()
    t.strictSame(
      cookies.map(({ domain, name, secure, httpOnly }) => `${domain} ${name} ${secure && httpOnly}`).sort(),
      [`real.${CENTRAL}`, CUSTOM, CENTRAL].flatMap((host) => [`${host} __Host-csrf true`, `${host} __Host-login true`])
    )
    await page.goto(at(`real.${CENTRAL}`))
    await press(page, 'Log out')
    t.equal(page.url(), at(CENTRAL))
    t.strictSame((await page.context().cookies(at(`real.${CENTRAL}`))).map(({ name }) => name), ['__Host-csrf'])
    await page.context().addCookies(cookies)
    for (const address of [at(`real.${CENTRAL}`), at(CUSTOM), at(CENTRAL, '/workspaces')]) {
      t.equal(await visit(page, address), '200 Log in', 'a saved cookie is dead')
    }
    t.strictSame(requested.filter((url) => !url.startsWith('https://')), [])
  })

  await t.test('the limit on logins counts each client apart, whatever address a client claims', async (t) => {
    const tryFrom = async (localAddress, headers) =>
      (await send('/login', { method: 'POST', localAddress, headers })).statusCode
    for (let n = 1; n <= 20; n++) await tryFrom('127.0.0.2', { 'x-forwarded-for': `127.0.1.${n}` })
    t.equal(await tryFrom('127.0.0.2'), 429)
    t.equal(await tryFrom('127.0.0.3'), 403, 'another client is refused only for having no CSRF token')
  })
})
