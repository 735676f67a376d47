import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { ask, buildApp, code, until, whoami } from '../helpers/app.js'
import { dedicatedPostgres, query, testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'
import { opened, buildRecord, withDomains } from './records.js'

const HEALS_MS = 20_000
const server = await testPostgres(t)

// These tests spend their time waiting for timeouts.
t.jobs = 10

async function appOn (t, url, { seed = true, ttl = 600_000, ...options } = {}) {
  const app = await buildApp(t, { store: postgresStore({ url, ...options }), lookupCache: { ttl } }, { seed })
  return app.get('/', whoami)
}

async function behindProxy (t, options = {}) {
  const url = await server.newDatabase()
  const proxy = await testProxy(t, url)
  return { url, proxy, app: await appOn(t, proxy.url, options) }
}

async function heals (t, app) {
  await until(async () => await ask(app, 'a.app.test') === 'A', HEALS_MS)
  await until(() => app.tenancy.tenants.suspend('B').then(() => true, () => false), HEALS_MS)
  t.equal(await ask(app, 'b.app.test'), '403 SUSPENDED')
}

for (const [fault, title] of [['cut', 'is cut'], ['forget', 'dies in silence']]) {
  t.test(`a domain that moves while the listener ${title} goes to its new tenant`, async (t) => {
    const { url, proxy, app } = await behindProxy(t)
    const { tenants } = (await appOn(t, url, { seed: false })).tenancy
    t.equal(await ask(app, 'a.example'), 'A')
    proxy[fault]()
    await tenants.removeDomain('A', 'a.example')
    await tenants.addDomain('B', 'a.example')
    proxy.resume()
    await until(async () => await ask(app, 'a.example') === 'B', HEALS_MS)

    await tenants.suspend('B')
    await t.resolves(until(async () => await ask(app, 'a.example') === '403 SUSPENDED'), 'the new listener hears')
  })
}

for (const [fault, title] of [['stall', 'hangs'], ['cut', 'refuses connections']]) {
  t.test(`a server that ${title} gives 503, and the app heals when it is back`, async (t) => {
    const { proxy, app } = await behindProxy(t, { ttl: 0 })
    proxy[fault]()
    const [known, unknown] = await Promise.all([
      ask(app, 'a.app.test'),
      ask(app, 'nobody.app.test'),
      t.rejects(app.tenancy.tenants.create({ id: 'C' }), code('STORE_UNAVAILABLE'))
    ])
    t.strictSame([known, unknown], ['503 STORE_UNAVAILABLE', '503 STORE_UNAVAILABLE'])
    proxy.resume()
    await heals(t, app)
  })
}

t.test('a server that restarts gives 503 meanwhile, and keeps its tenants', async (t) => {
  const own = await dedicatedPostgres(t)
  const app = await appOn(t, own.url, { ttl: 0 })
  await own.stop()
  t.equal(await ask(app, 'a.app.test'), '503 STORE_UNAVAILABLE')
  await own.restart()
  await heals(t, app)
})

t.test('a pool whose idle connections all died in silence heals with no listener to tell it', async (t) => {
  const { proxy, app } = await behindProxy(t, { ttl: 0, listenUrl: false, options: { max: 2, idle_timeout: 0.5 } })
  await Promise.all(['A', 'B'].map((id) => app.tenancy.tenants.update(id, { type: 'shop' })))
  proxy.forget()
  await new Promise((resolve) => setTimeout(resolve, 1000))
  await heals(t, app)
})

t.test('a writer that goes silent mid-transaction does not keep the tenant locked', async (t) => {
  const url = await server.newDatabase()
  const proxy = await testProxy(t, url)
  const [silent, other] = await Promise.all([proxy.url, url].map((url) => opened(t, postgresStore({ url }))))
  await other.insert(buildRecord('a'))
  await t.rejects(silent.update('a', (record) => {
    proxy.forget()
    return { ...record, type: 'lost' }
  }))
  await until(() => other.update('a', withDomains('a.example')).then(() => true, () => false), HEALS_MS)
  t.strictSame(await query(url, 'select record from tenancy.tenants'), [
    { record: buildRecord('a', { domains: ['a.example'] }) }
  ])
})

t.test('a boot against a server that hangs fails with a coded error, and the same store can try again', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const store = postgresStore({ url: proxy.url })
  proxy.stall()
  await t.rejects(buildApp(t, { store }), code('STORE_UNAVAILABLE'))
  proxy.resume()
  await t.resolves(buildApp(t, { store }))
})
