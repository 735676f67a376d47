import Fastify from 'fastify'
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { domainsApp, HOST } from '../features/domains/setup.js'
import { ask, code, until, whoami } from '../helpers/app.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { extractRelease, releaseSkip } from './earlier-release.js'

t.test('an earlier release keeps pending domains, and serves only verified ones', { skip: releaseSkip }, async (t) => {
  const url = await (await testPostgres(t)).newDatabase()
  const load = await extractRelease(t)
  const old = Fastify()
  t.teardown(() => old.close())
  const store = (await load('stores/postgres')).postgresStore({ url })
  await old.register((await load('tenancy')).default, { centralDomains: ['app.test'], store })
  old.get('/', whoami)
  const { tenants } = old.tenancy
  for (const id of ['A', 'B']) await tenants.create({ id })
  const core = { store: postgresStore({ url }) }
  const { dns, domains } = await domainsApp(t, { autoRecheck: false }, { core, seed: false })

  const requested = await domains.request('A', HOST)
  await tenants.update('A', { slug: 'renamed', data: { plan: 'pro' } })
  for (const method of ['startMaintenance', 'suspend', 'activate', 'delete', 'restore']) await tenants[method]('A')
  t.strictSame(await domains.list('A'), [requested])
  t.equal(await ask(old, HOST), '404 NOT_FOUND')

  dns.add(...requested.records)
  await domains.verify('A', HOST)
  await until(async () => await ask(old, HOST) === 'A')
  await tenants.removeDomain('A', HOST)
  await t.rejects(domains.verify('A', HOST), code('NOT_FOUND'))

  await domains.request('A', HOST)
  await tenants.delete('A')
  await tenants.purge('A')
  t.strictSame(await query(url, "select id from tenancy.tenants where record::text like '%acme.example%'"), [])
})
