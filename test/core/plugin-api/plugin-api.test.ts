import { EventEmitter } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import t from 'tap'
import { assertLive, getPluginApi, getTenantHandle, toSafeName } from '../../../plugins/plugin.js'
import tenancyPlugin, { byHeader, byPath, memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, whoami } from '../../helpers/app.js'

const purge = async ({ tenants }, id) => {
  await tenants.delete(id)
  await tenants.purge(id, { releaseId: true })
}

t.test('the API needs the core plugin, and has its namespace', async (t) => {
  t.throws(() => getPluginApi(Fastify()), { ...code('BAD_OPTION'), message: /core plugin is missing/ })
  t.equal(getPluginApi(await buildApp(t, { namespace: 'shop' })).namespace, 'shop')
  t.strictSame(['acme', '../Acme'].map(toSafeName).map((name) => /^[a-z0-9_-]{1,40}$/.test(name)), [true, true])
})

t.test('every optional plugin declares the core as a dependency, and gives a coded error without it', async (t) => {
  for (const name of ['accounts', 'cache', 'context', 'database', 'handoff', 'queue', 'redis', 'storage', 'views']) {
    const { default: plugin } = await import(`../../../plugins/${name}.js`)
    t.strictSame([...plugin[Symbol.for('plugin-meta')].dependencies], ['fastify-tenancy'], name)
    await t.rejects(async () => await Fastify().register(plugin), { ...code('BAD_OPTION'), message: /core plugin is/ })
  }
})

t.test('a plugin adds members and stats, and cannot take a name that is in use', async (t) => {
  const app = await buildApp(t)
  const { addMember, addStats, addReadinessCheck, onClose } = getPluginApi(app)
  let count = 0
  addMember('search', () => 'found')
  addStats('search', () => ++count)
  t.equal(app.tenancy.search(), 'found')
  t.strictSame([app.tenancy.stats().search, app.tenancy.stats().search], [1, 2])

  app.tenancy.addResource('mailer', { open: () => 'open' })
  for (const name of ['search', 'run', 'tenant', 'mailer', 'readiness', 'constructor', 'then', '__proto__', '', 1]) {
    t.throws(() => addMember(name, 1), code('BAD_OPTION'), `the member ${name}`)
  }
  for (const name of ['search', 'lookups', 'resources', '__proto__']) {
    t.throws(() => addStats(name, () => 1), code('BAD_OPTION'), `the stats ${name}`)
  }
  t.throws(() => app.tenancy.addResource('search', { open: () => 1 }), code('BAD_OPTION'))
  t.throws(() => addStats('other', 1), code('BAD_OPTION'))
  t.throws(() => addReadinessCheck('other', 1), code('BAD_OPTION'))
  t.throws(() => onClose(), code('BAD_OPTION'))
})

t.test('a readiness check is down when it throws, rejects or is late, and runs once at a time with no tenant', async (t) => {
  const app = await buildApp(t)
  const { tenancy } = app
  const { addReadinessCheck } = getPluginApi(app)
  t.strictSame(await tenancy.readiness(), { ready: true, store: 'up', servers: {} }, 'with no check, no section')

  const tenantsSeen = []
  let behave = () => {}
  addReadinessCheck('search', () => {
    tenantsSeen.push(tenancy.current)
    return behave()
  })
  t.throws(() => addReadinessCheck('search', () => {}), code('BAD_OPTION'))
  const check = () => tenancy.run('A', () => tenancy.readiness({ timeout: 200 }))
  const resultWith = (search) => ({ ready: search === 'up', store: 'up', servers: {}, checks: { search } })

  t.strictSame(await check(), resultWith('up'))
  behave = () => { throw new Error('password=secret') }
  t.strictSame(await check(), resultWith('down'))
  behave = () => Promise.reject(new Error('password=secret'))
  t.strictSame(await check(), resultWith('down'))
  const { open, opened } = gate()
  behave = () => opened
  t.strictSame([await check(), await check()], [resultWith('down'), resultWith('down')])
  t.strictSame(tenantsSeen, [null, null, null, null])
  open()
  t.strictSame(await check(), resultWith('up'))
})

t.test("an app closes resources, then plugins in reverse, then the store, even if a plugin's step fails", async (t) => {
  const order = []
  const app = Fastify()
  const store = { ...memoryStore(), open: () => () => { order.push('store') } }
  await app.register(tenancyPlugin, { centralDomains: ['app.test'], store })
  const { onClose } = getPluginApi(app)
  onClose(() => { order.push('first') })
  onClose(() => { throw new Error('the second step failed') })
  onClose(async () => {
    await sleep(20)
    order.push('third')
  })
  app.addHook('onClose', async () => { order.push('hook') })
  app.tenancy.addResource('thing', { open: () => 1, close: () => { order.push('resource') } })
  await app.tenancy.run(await app.tenancy.tenants.create({ id: 'a' }), (scope) => scope.thing)
  await app.ready()

  await t.rejects(app.close(), { message: /^the second step failed$/ })
  t.strictSame(order, ['hook', 'resource', 'third', 'first', 'store'])
})

t.test('a handle stands for one tenant until its purge, and a later tenant with that id has another', async (t) => {
  const app = await buildApp(t)
  const { tenancy } = app
  const { runAsTenant } = getPluginApi(app)
  const scope = await tenancy.run('A', (scope) => scope)
  const handle = getTenantHandle(scope)
  t.equal(await tenancy.run('A', getTenantHandle), handle)
  t.not(await tenancy.run('B', getTenantHandle), handle)
  t.equal(await tenancy.run('B', () => runAsTenant(handle, () => tenancy.tenant.id)), 'A')
  t.doesNotThrow(() => assertLive(scope))

  await purge(tenancy, 'A')
  await tenancy.tenants.create({ id: 'A', slug: 'a' })
  const next = await tenancy.run('A', getTenantHandle)
  t.strictSame([getTenantHandle(scope).revoked, next.revoked], [true, false])
  t.not(next.incarnation, handle.incarnation)
  t.throws(() => assertLive(scope), code('NOT_FOUND'))
  await t.rejects(runAsTenant(handle, () => 'entered'), code('NOT_FOUND'))
  await t.rejects(runAsTenant({ ...next }, () => 'entered'), code('BAD_OPTION'), 'a copy of a handle enters nothing')
})

t.test('what is not the scope of a tenant is refused with a coded error', async (t) => {
  const app = await buildApp(t)
  const { runInScope, routes } = getPluginApi(app)
  for (const call of [getTenantHandle, assertLive, routes.locate, (scope) => runInScope(scope, () => 1)]) {
    for (const value of [app.tenancy, undefined, 'A', { tenant: { id: 'A' } }]) {
      t.throws(() => call(value), code('BAD_OPTION'))
    }
  }
  await t.rejects(app.tenancy.runWithoutTenant(getTenantHandle), code('NO_TENANT'))
  await t.rejects(app.tenancy.runWithoutTenant(assertLive), code('NO_TENANT'))
})

t.test('a shared timer that is started with no scope delivers each event to the tenant that listens', async (t) => {
  const app = await buildApp(t)
  const { tenancy } = app
  const { runInScope, currentScope } = getPluginApi(app)
  const bus = new EventEmitter()
  const heard = []
  const done = gate()
  t.equal(currentScope(), null)
  for (const id of ['A', 'B']) {
    await tenancy.run(id, (scope) => {
      t.equal(currentScope(), scope)
      bus.on('tick', () => runInScope(scope, () => heard.push(tenancy.current.id)))
    })
  }
  await tenancy.run('A', () => runInScope(null, () => setTimeout(() => {
    heard.push(tenancy.current)
    bus.emit('tick')
    done.open()
  })))
  await done.opened
  t.strictSame(heard, [null, 'A', 'B'])
})

t.test("a plugin's own route does not change how the app identifies tenants or builds links", async (t) => {
  const app = await buildApp(t)
  const { routes } = getPluginApi(app)
  app.get('/own/:tenant', { config: { tenancy: routes.config({ identify: byPath() }) } }, whoami)
  t.equal(routes.identifiesWithoutHost(), false)
  t.equal(await app.tenancy.run('B', (scope) => scope.url('/x')), 'https://b.app.test/x')
  t.strictSame(await app.tenancy.run('B', routes.locate), { origin: 'https://b.app.test', byHost: true })
  t.equal(await ask(app, 'app.test', '/own/b'), 'B')

  const byName = await buildApp(t, { identify: byHeader() })
  const other = getPluginApi(byName).routes
  t.equal(other.identifiesWithoutHost(), true)
  t.strictSame(await byName.tenancy.run('B', other.locate), { origin: 'https://app.test', byHost: false })
})
