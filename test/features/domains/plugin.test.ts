import { Resolver as CallbackResolver } from 'node:dns'
import t from 'tap'
import tenantDomains from '../../../plugins/domains.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { buildApp, code } from '../../helpers/app.js'
import { domainsApp, HOST, TARGET, targetDns } from './setup.js'

const QUIET = { target: TARGET, autoRecheck: false }

t.test('a wrong option fails at boot, and is named', async (t) => {
  const wrong = {
    target: [undefined, '', '192.0.2.1', '*.app.test', 'app.test/x'],
    addresses: ['192.0.2.1', [], ['app.test']],
    resolver: [{}, null, new CallbackResolver()],
    requirePointing: ['yes'],
    expireAfter: [0, '7d'],
    minRecheckDelay: [0],
    maxRecheckDelay: [29_999],
    autoRecheck: [0],
    askPath: ['tls', '/:x', true],
    targets: ['x']
  }
  for (const [name, values] of Object.entries(wrong)) {
    for (const value of values) {
      const app = await buildApp(t, {}, { seed: false })
      const registering = async () => await app.register(tenantDomains, { ...QUIET, [name]: value })
      await t.rejects(registering, { ...code('BAD_OPTION'), message: new RegExp(name) }, name)
    }
  }
})

t.test('a read-only store, a second registration and an event without the plugin are refused', async (t) => {
  const readOnly = await buildApp(t, { store: { find: () => null } }, { seed: false })
  t.throws(() => readOnly.tenancy.on('domainVerified', () => {}), code('BAD_OPTION'))
  await t.rejects(async () => await readOnly.register(tenantDomains, QUIET), { message: /read-only/ })
  const app = await buildApp(t)
  await app.register(tenantDomains, QUIET)
  await t.rejects(async () => await app.register(tenantDomains, QUIET), { message: /already registered/ })
})

t.test("an app's own resource named domains wins, whichever comes first", async (t) => {
  for (const isFirst of [true, false]) {
    const app = await buildApp(t)
    const add = () => app.tenancy.addResource('domains', { view: () => 'mine' })
    if (isFirst) add()
    await app.register(tenantDomains, QUIET)
    if (!isFirst) add()
    t.equal(app.tenancy.domains, 'mine')
  }
})

t.test('a clone gets neither the pending domains nor the proofs of its source', async (t) => {
  const dns = await targetDns(t)
  const app = await buildApp(t)
  await app.register(tenantDomains, { ...QUIET, resolver: dns.createResolver() })
  await app.register(tenantTransfer)
  const { domains, transfer } = app.tenancy
  dns.add(...(await domains.request('A', HOST)).records)
  const { id } = await transfer.clone('A', { slug: 'copy' })
  t.strictSame(await domains.list(id), [])
  await domains.request(id, HOST)
  t.equal((await domains.verify(id, HOST)).status, 'pending')
})

t.test('the ask route allows the hosts that the app serves, and no other', async (t) => {
  const { app, domains, tenants, connect } = await domainsApp(t)
  const ask = async (query) =>
    (await app.inject({ url: `/_tenancy/tls?${query}`, headers: { host: '127.0.0.1:3000' } })).statusCode
  const assertStatus = async (status, ...hosts) => {
    for (const host of hosts) t.equal(await ask(`domain=${encodeURIComponent(host)}`), status, host)
  }
  await domains.request('A', HOST)
  await assertStatus(404, HOST, 'nobody.app.test', 'x.a.app.test', TARGET, '', '127.0.0.1', '*.app.test', "'\0", 'a')
  await connect('A')
  await assertStatus(200, HOST, 'SHOP.acme.example.', 'a.app.test', 'app.test', 'www.app.test')
  await assertStatus(404, `www.${HOST}`, `https://${HOST}`)
  await tenants.suspend('A')
  await assertStatus(200, HOST)
  await tenants.delete('A')
  await assertStatus(404, HOST, 'a.app.test')
  for (const query of ['', 'domain=app.test&domain=x.example']) t.equal(await ask(query), 400)
})

t.test('the ask route can be moved or left out, and is a no while the store is down', async (t) => {
  const find = () => { throw new Error('down') }
  const core = { store: { find, insert: find, update: find, remove: find } }
  const { app } = await domainsApp(t, { askPath: '/tls/allowed' }, { core, seed: false })
  t.equal((await app.inject(`/tls/allowed?domain=${HOST}`)).statusCode, 503)
  t.equal(app.hasRoute({ method: 'GET', url: '/_tenancy/tls' }), false)
  t.equal((await domainsApp(t, { askPath: false })).app.hasRoute({ method: 'GET', url: '/_tenancy/tls' }), false)
})
