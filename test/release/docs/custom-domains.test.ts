import { Resolver } from 'node:dns/promises'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { listen, overHttp, summary } from '../../helpers/app.js'
import { caddy, getThroughCaddy, startCaddy } from '../../helpers/caddy.js'
import { testDns } from '../../helpers/dns.js'
import { hasFields } from '../../helpers/fields.js'
import { freePort } from '../../helpers/programs.js'
import { createProject, findPrograms, findSamples, read } from './manual.js'

const page = await read('docs/guide/custom-domains.md')
const findSample = (wanted: string) => findSamples(page).find(({ language }) => language === wanted).code
const HOST = 'shop.acme.example'

// The sample uses the default resolver, so every resolver of this process is made to ask the test's server.
const dns = await testDns(t)
for (const name of ['resolveTxt', 'resolveCname', 'resolveSoa', 'resolve4', 'resolve6']) {
  const original = Resolver.prototype[name]
  const local = dns.createResolver()
  Resolver.prototype[name] = (host) => original.call(local, host)
}

t.test("the guide's app and Caddyfile take a domain from its request to HTTPS", { skip: caddy.skip }, async (t) => {
  const [{ code }, ...others] = findPrograms(page)
  t.strictSame(others, [])
  const folder = await createProject(t, {
    'auth.js': 'export async function requireAdmin () {}',
    'app.mjs': `${code}\nexport { app }`
  })
  const { app } = await import(pathToFileURL(join(folder, 'app.mjs')).href)
  t.teardown(() => app.close())
  for (const slug of ['acme', 'globex']) await app.tenancy.tenants.create({ slug })
  const [upstream, port] = [await listen(app), await freePort()]
  const call = async (slug, method, path) => summary(await overHttp(upstream, `${slug}.example.com`, path, { method }))

  const [, ask, sites] = /ask (\S+)\n.*?\n\}\n(.*)/s.exec(findSample('text').replaceAll(':3000', `:${upstream}`))
  const { rootCertificate } = await startCaddy(t, { port, upstream, ask, sites })
  const visit = async () => await getThroughCaddy(port, rootCertificate, HOST, '/domains')

  const requested = JSON.parse(await call('acme', 'PUT', `/domains/${HOST}`))
  const shown = JSON.parse(findSample('json'))
  shown.records[0].value = /^domain-verification=\w+$/
  hasFields(t, requested, shown)
  const { reason } = JSON.parse(await call('acme', 'POST', `/domains/${HOST}/check`))
  t.match(page, `\`${reason.split(' A change')[0]}\``)
  t.equal(await visit(), 'no certificate')

  dns.add(...requested.records)
  t.equal(await call('globex', 'POST', `/domains/${HOST}/check`), '404 NOT_FOUND')
  t.equal(JSON.parse(await call('acme', 'POST', `/domains/${HOST}/check`)).status, 'verified')
  hasFields(t, JSON.parse(await visit()), [{ host: HOST, status: 'verified', pointsHere: true }])

  const warnings = t.capture(app.log, 'warn')
  dns.remove(HOST)
  await call('acme', 'POST', `/domains/${HOST}/check`)
  hasFields(t, warnings(), [{ args: [{ host: HOST }, /points nowhere/] }])
  t.equal(await call('globex', 'DELETE', `/domains/${HOST}`), 'false')
  t.equal(await call('acme', 'DELETE', `/domains/${HOST}`), 'true')
})
