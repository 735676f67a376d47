import fc from 'fast-check'
import t from 'tap'
import { normalizeHost, normalizeLabel, normalizePastedHost } from '../../../lib/shared/host.js'
import { ask, buildApp, code, listen, overHttp, overSocket, summary, whoami } from '../../helpers/app.js'

const runs = { seed: 20, numRuns: 500 }

t.test('every spelling of a host has one normal form', async (t) => {
  const cases = {
    'A.App.Test.:8443': 'a.app.test',
    'MÜNCHEN.example': 'xn--mnchen-3ya.example',
    'shop。example。': 'shop.example',
    '[0:0:0:0:0:0:0:1]:3000': '[::1]',
    '::FFFF:1.2.3.4': '[::ffff:102:304]',
    '127.0.0.1:80': '127.0.0.1',
    'é.1': 'xn--9ca.1'
  }
  for (const [typed, clean] of Object.entries(cases)) t.equal(normalizeHost(typed), clean, typed)
  for (const junk of [
    '',
    '.',
    '[::1',
    'a..b',
    'a b',
    'a/b',
    'a%2eb',
    'u@a',
    'a..',
    'a:b',
    `${'a'.repeat(64)}.test`,
    'a.'.repeat(200),
    'fe80::1%eth0'
  ]) {
    t.equal(normalizeHost(junk), null, JSON.stringify(junk))
  }
  t.equal(normalizePastedHost('\ufeff HTTPS://Shop.Example/ \r\n'), 'shop.example')
  t.equal(normalizePastedHost('https://shop.example/about'), null)
  t.equal(normalizeLabel('a。b'), null)
})

t.test('normalising never throws, and a normal host is its own normal form', async (t) => {
  const text = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.domain(),
    fc.ipV6(),
    fc.string({ unit: fc.constantFrom(...'aA0.:-[]ü。ß ') })
  )
  t.doesNotThrow(() => fc.assert(fc.property(text, (typed) => {
    const host = normalizePastedHost(typed)
    return host === null || (normalizeHost(host) === host && /^[a-z0-9_.:[\]-]+$/.test(host))
  }), runs))
  t.doesNotThrow(() => fc.assert(fc.property(fc.domain(), fc.nat(65535), (domain, port) => {
    return normalizePastedHost(` HTTP://${domain.toUpperCase()}.:${port}/ `) === domain
  }), runs))
})

t.test('central domains nest, and a subdomain is exactly one label', async (t) => {
  const app = await buildApp(t, {
    centralDomains: ['App.Test', 'staging.app.test', 'app.co.uk', 'localhost', '127.0.0.1']
  })
  await app.tenancy.tenants.create({ id: 'M', slug: 'München', domains: ['myapp.test', ' HTTPS://Bücher.Example/ '] })
  app.get('/', { config: { tenancy: 'universal' } }, whoami)
  const expected = {
    'a.app.test': 'A',
    'A.App.Test.:8443': 'A',
    'a.staging.app.test': 'A',
    'a.app.co.uk': 'A',
    'b.localhost:3000': 'B',
    'a.example': 'A',
    'myapp.test': 'M',
    'xn--bcher-kva.example': 'M',
    'xn--mnchen-3ya.app.test': 'M',
    'app.test': 'nobody',
    'www.app.test': 'nobody',
    'staging.app.test': 'nobody',
    'www.staging.app.test': 'nobody',
    '127.0.0.1:3000': 'nobody',
    'x.a.app.test': '404 NOT_FOUND',
    'www.a.example': '404 NOT_FOUND',
    'a.www.app.test': '404 NOT_FOUND',
    'aapp.test': '404 NOT_FOUND',
    '10.0.0.1': '404 WRONG_DOMAIN'
  }
  for (const [host, answer] of Object.entries(expected)) t.equal(await ask(app, host), answer, host)
  t.strictSame((await app.tenancy.tenants.get('M')).domains, ['myapp.test', 'xn--bcher-kva.example'])
  await t.rejects(app.tenancy.tenants.create({ slug: 'staging' }), code('INVALID'))
})

t.test('a malformed or missing host is a client error on a real socket', async (t) => {
  const app = await buildApp(t)
  app.get('/', whoami)
  app.get('/', { config: { tenancy: 'central' } }, whoami)
  const port = await listen(app)
  for (const host of [
    '',
    '[::1]:3000',
    '[::1',
    ':',
    '..',
    'a.app.test/x',
    'ü\xff',
    '%00',
    'a'.repeat(5000),
    '__proto__',
    'id A',
    'slug a'
  ]) {
    t.match(
      await overSocket(port, `GET / HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\n\r\n`),
      /^HTTP\/1.1 40[04]/,
      host.slice(0, 20)
    )
  }
  t.match(await overSocket(port, 'GET / HTTP/1.0\r\n\r\n'), /^HTTP\/1.1 404/)
})

t.test('trustProxy alone decides about a forwarded host, also where two handlers share a URL', async (t) => {
  for (const trustProxy of [false, '127.0.0.1', '192.0.2.1']) {
    const app = await buildApp(t, {}, { server: { trustProxy } })
    app.post('/', async (request) => `${request.tenant.id} ${request.body}`)
    app.post('/', { config: { tenancy: 'central' } }, async (request) => `central ${request.body}`)
    const port = await listen(app)
    const names = { 'app.test': 'central', 'a.app.test': 'A', 'b.app.test': 'B' }
    for (const host of Object.keys(names)) {
      for (const forwarded of Object.keys(names)) {
        const headers = { 'x-forwarded-host': forwarded, 'content-type': 'text/plain' }
        const answer = summary(await overHttp(port, host, '/', { method: 'POST', headers, body: 'hi' }))
        t.equal(
          answer,
          `${names[trustProxy === '127.0.0.1' ? forwarded : host]} hi`,
          `${trustProxy}: ${host} for ${forwarded}`
        )
      }
    }
  }
})

t.test('a request that is routed twice has its URL rewritten once', async (t) => {
  const app = await buildApp(t, {}, { server: { trustProxy: true, rewriteUrl: (raw) => `/v1${raw.url}` } })
  app.get('/v1/x', { config: { tenancy: 'central' } }, async () => 'central')
  app.get('/v1/x', whoami)
  t.equal(await ask(app, 'app.test', '/x', { 'x-forwarded-host': 'a.app.test' }), 'A')
})

t.test('a slug or a domain that is not valid Punycode is refused', async (t) => {
  const { tenants } = (await buildApp(t)).tenancy
  const refused = { code: 'FST_TENANCY_INVALID', message: /not valid Punycode/ }
  await t.rejects(tenants.create({ slug: 'XN--a' }), refused)
  await t.rejects(tenants.update('A', { slug: 'xn--a' }), refused)
  await t.rejects(tenants.addDomain('A', 'shop.xn--a.example'), refused)
  await t.rejects(tenants.create({ slug: 'c', domains: ['xn--a.example'] }), refused)
  t.equal((await tenants.create({ slug: 'xn--bcher-kva', domains: ['axn--a.example'] })).slug, 'xn--bcher-kva')
})
