import t from 'tap'
import { HOST, TARGET, targetDns, TXT_NAME } from '../features/domains/setup.js'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { memoryApp, project } from './project.js'

const APP = `
  import { Resolver } from 'node:dns/promises'
  import tenancy from 'fastify-tenancy'
  import tenantDomains from 'fastify-tenancy/domains'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  export default async function (app) {
    await app.register(tenancy, { centralDomains: ['app.test'], store: postgresStore({ url: process.env.DATABASE_URL }) })
    const resolver = new Resolver()
    resolver.setServers([process.env.DNS_SERVER])
    await app.register(tenantDomains, { target: '${TARGET}', resolver, minRecheckDelay: 1 })
    app.tenancy.on('domainVerified', ({ host }) => console.log('EVENT', host))
  }`

t.test('a domain is requested, verified, listed and removed by separate commands', async (t) => {
  const dns = await targetDns(t)
  const env = { DATABASE_URL: await (await testPostgres(t)).newDatabase(), DNS_SERVER: dns.address }
  const { cli, json } = await project(t, { 'app.js': APP }, { env })
  await cli('create', 'acme')
  hasFields(t, await cli('domain', 'list', 'acme'), { code: 0, stdout: 'No domains\n' })

  const { stdout } = await cli('domain', 'request', 'ACME', `https://${HOST}/`)
  const records = [...stdout.matchAll(/^ {2}(TXT|CNAME) +(\S+) +(\S+)$/gm)]
    .map(([, type, name, value]) => ({ type, name, value }))
  hasFields(t, (await json('domain', 'list', 'acme')).value, [{ host: HOST, status: 'pending', records }])

  dns.add({ type: 'TXT', name: TXT_NAME, value: '\x1b[2J' })
  hasFields(t, await cli('domain', 'verify', 'acme', HOST), { code: 1, stdout: /pending until.*is "\\u\{1b\}\[2J"/s })
  dns.add(...records)
  t.strictSame((await json('show', 'acme')).value.domains, [], 'no other command rechecks')
  t.strictSame(
    await cli('domain', 'verify', 'acme', HOST),
    { code: 0, stdout: `${HOST}  verified\n`, stderr: `EVENT ${HOST}\n` }
  )

  dns.add(...(await json('domain', 'request', 'acme', 'acme.example')).value.records)
  hasFields(t, await cli('domain', 'recheck'), { code: 0, stdout: /acme.example +verified\n1 verified/, stderr: /EVENT/ })
  hasFields(t, await cli('domain', 'recheck'), { code: 0, stdout: 'No domain is due\n' })

  await cli('domain', 'request', 'acme', 'pending.example')
  for (const [host, code] of [['pending.example', 0], [HOST, 0], [HOST, 1]]) {
    t.equal((await cli('domain', 'remove', 'acme', host)).code, code)
  }
  hasFields(t, (await json('domain', 'list', 'acme')).value, [{ host: 'acme.example', status: 'verified' }])
})

t.test('without the plugin, the commands say what to register', async (t) => {
  const { cli } = await project(t, { 'app.js': memoryApp() })
  for (const args of [['request', 'acme', HOST], ['verify', 'acme', HOST], ['list', 'acme'], ['recheck']]) {
    hasFields(t, await cli('domain', ...args), { code: 1, stderr: /Register fastify-tenancy\/domains/ })
  }
})
