import t from 'tap'
import { errors, memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, until, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

/** Three provisioners that log their calls. A test puts a function under `faults['provision two']` to step in. */
async function setUp (t, options = {}) {
  const app = await buildApp(t, options, { seed: false })
  const calls = []
  const faults = {}
  for (const name of ['one', 'two', 'three']) {
    const step = (kind) => async (scope) => {
      calls.push(`${kind} ${name}`)
      if (app.tenancy.current.id !== scope.tenant.id) throw new Error('not run as the tenant')
      await faults[`${kind} ${name}`]?.(scope)
    }
    app.tenancy.addProvisioner(name, { provision: step('provision'), undo: step('undo'), purge: step('purge') })
  }
  app.get('/', whoami)
  return { app, calls, faults, tenants: app.tenancy.tenants }
}

const boom = () => { throw new Error('secret detail') }

t.test('provisioners run in order, see each other\'s updates, and the tenant is served only after the last', async (t) => {
  const { app, calls, faults, tenants } = await setUp(t)
  faults['provision one'] = ({ tenant }) => tenants.update(tenant.id, { data: { customer: 9 } })
  faults['provision three'] = async ({ tenant }) => {
    t.equal(tenant.data.customer, 9)
    t.equal(await ask(app, 'a.app.test'), '503 UNAVAILABLE')
    await t.rejects(app.tenancy.run('a', () => {}), code('UNAVAILABLE'))
  }
  hasFields(t, await tenants.create({ id: 'a' }), { status: 'active', data: { customer: 9 } })
  t.strictSame(calls, ['provision one', 'provision two', 'provision three'])
  t.equal(await ask(app, 'a.app.test'), 'a')
})

t.test('a failed creation is undone in reverse, revokes its scopes and frees every name', async (t) => {
  const { app, calls, faults, tenants } = await setUp(t)
  const failed = []
  let kept
  app.tenancy.addResource('thing', { open: () => 1 })
  app.tenancy.on('provisionFailed', ({ tenant, error }) => failed.push([tenant.id, error.cause.message]))
  faults['provision two'] = (scope) => { kept = scope; boom() }
  faults['undo one'] = (scope) => {
    calls.push(`own scope ${scope.thing}`)
    t.throws(() => kept.thing, code('NOT_FOUND'))
  }
  await t.rejects(tenants.create({ id: 'a', domains: ['a.example'] }), {
    ...code('PROVISION_FAILED'),
    message: /^The provisioner two failed for the tenant "a"$/
  })
  t.strictSame(calls, ['provision one', 'provision two', 'undo two', 'undo one', 'own scope 1'])
  t.strictSame(failed, [['a', 'secret detail']])
  faults['provision two'] = () => { throw new errors.FST_TENANCY_CONFLICT('The bucket is taken') }
  await t.rejects(tenants.create({ id: 'a' }), code('CONFLICT'))
  delete faults['provision two']
  await t.resolves(tenants.create({ id: 'a', domains: ['a.example'] }))
})

t.test('when an undo fails the rest still run, and the tenant stays half made until it is provisioned', async (t) => {
  const { calls, faults, tenants } = await setUp(t)
  Object.assign(faults, { 'provision three': boom, 'undo two': boom })
  await t.rejects(tenants.create({ id: 'a' }), code('PROVISION_FAILED'))
  t.strictSame(calls.splice(0).slice(3), ['undo three', 'undo two', 'undo one'])
  t.equal((await tenants.get('a')).status, 'provisioning')
  delete faults['provision three']
  t.equal((await tenants.provision('a')).status, 'active')
  t.equal(calls.length, 3, 'what was undone is done again')
})

t.test('nothing is undone if the activation went through and only its answer was lost', async (t) => {
  const inner = memoryStore()
  let isLossy = true
  const update = async (...args) => {
    const record = await inner.update(...args)
    if (record.status === 'active' && isLossy) { isLossy = false; boom() }
    return record
  }
  const { app, calls, tenants } = await setUp(t, { store: { ...inner, update } })
  app.tenancy.on('created', () => calls.push('created'))
  t.equal((await tenants.create({ id: 'a' })).status, 'active')
  t.equal(calls.at(-1), 'created')
  t.equal(calls.filter((call) => call.startsWith('undo')).length, 0)
  t.equal(await ask(app, 'a.app.test'), 'a')
})

t.test('a deferred creation keeps its options and its progress across failures', async (t) => {
  const { app, calls, faults, tenants } = await setUp(t)
  const seen = []
  app.tenancy.addProvisioner('billing', {
    options (plan) { if (typeof plan !== 'string') throw new errors.FST_TENANCY_INVALID('no plan'); return { plan } },
    provision: (scope, { options }) => seen.push(options)
  })
  await t.rejects(tenants.create({ id: 'a', billing: 5 }), code('INVALID'))
  t.equal((await tenants.create({ id: 'a', billing: 'pro' }, { provision: false })).status, 'provisioning')
  await t.rejects(tenants.activate('a'), code('CONFLICT'))
  await tenants.delete('a')
  t.equal((await tenants.restore('a')).status, 'provisioning')
  faults['provision two'] = boom
  await t.rejects(tenants.provision('a'), code('PROVISION_FAILED'))
  delete faults['provision two']
  await Promise.all([tenants.provision('a'), tenants.provision('a'), tenants.provision('a')])
  t.strictSame(calls, ['provision one', 'provision two', 'provision two', 'provision three'])
  t.strictSame(seen, [{ plan: 'pro' }])
  t.equal(await ask(app, 'a.app.test'), 'a')
})

t.test('provision() enrols an older tenant in a new provisioner alone, and keeps its status', async (t) => {
  const { app, calls, tenants } = await setUp(t)
  await tenants.create({ id: 'a' })
  await tenants.suspend('a')
  app.tenancy.addProvisioner('late', { provision: () => calls.push('late') })
  t.equal((await tenants.provision('a')).status, 'suspended')
  await tenants.provision('a')
  t.strictSame(calls.slice(3), ['late'])
})

t.test('provision() enrols a tenant of a read-only store', async (t) => {
  const { calls, tenants } = await setUp(t, { store: { find: ({ value }) => value === '1' ? { id: 1 } : null } })
  await Promise.all([tenants.provision(1), tenants.provision(1)])
  t.strictSame(calls, ['provision one', 'provision two', 'provision three'])
  await t.rejects(tenants.provision(2), code('NOT_FOUND'))
})

t.test('a tenant of a read-only store is purged once that store says that it is deleted', async (t) => {
  const row = { id: 1, status: 'active' }
  const { calls, tenants } = await setUp(t, { store: { find: ({ value }) => value === '1' ? row : null } })
  await t.rejects(tenants.purge(1), code('CONFLICT'))
  await t.rejects(tenants.purge(2), code('NOT_FOUND'))
  row.status = 'deleted'
  await tenants.purge(1)
  t.strictSame(calls, ['purge three', 'purge two', 'purge one'])
})

t.test('a purge waits for a creation under way, which stops and undoes nothing', async (t) => {
  const { calls, faults, tenants } = await setUp(t)
  const { open, opened } = gate()
  faults['provision two'] = () => opened
  const creation = t.rejects(tenants.create({ id: 'a' }), code('NOT_FOUND'))
  await until(() => calls.length === 2)
  await tenants.delete('a')
  const purge = tenants.purge('a')
  setTimeout(() => { calls.push('step two ends'); open() }, 150)
  await Promise.all([creation, purge])
  t.strictSame(calls.slice(2), ['step two ends', 'purge three', 'purge two', 'purge one'])
})

t.test('a failed purge keeps the names, cannot be restored, and finishes when run again', async (t) => {
  const { calls, faults, tenants } = await setUp(t)
  await tenants.create({ id: 'a' })
  await tenants.delete('a')
  faults['purge two'] = boom
  await t.rejects(tenants.purge('a'), { ...code('PURGE_FAILED'), message: /failed in: two\./ })
  t.strictSame(calls.slice(3), ['purge three', 'purge two', 'purge one'])
  await t.rejects(tenants.restore('a'), code('CONFLICT'))
  await t.rejects(tenants.create({ slug: 'a' }), code('CONFLICT'))
  delete faults['purge two']
  await tenants.purge('a')
  t.equal(await tenants.get('a'), null)
})

t.test('a bad provisioner is refused', async (t) => {
  const { app } = await setUp(t)
  for (const [name, provisioner] of [
    ['one', { purge () {} }],
    ['', { purge () {} }],
    ['x', {}],
    ['x', { provison () {} }],
    ['data', { options () {}, purge () {} }]
  ]) {
    t.throws(() => app.tenancy.addProvisioner(name, provisioner), code('BAD_OPTION'))
  }
})
