import { setImmediate as tick } from 'node:timers/promises'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code, gate, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { KEY, NEW_KEY, secretsApp, withoutNotifications } from './support.js'

/** Counts the reads of a store. `afterRead` runs between a read and its answer. */
function observe (inner = memoryStore()) {
  const state = { reads: 0, afterRead: undefined }
  async function find (key) {
    state.reads++
    const found = await inner.find(key)
    await state.afterRead?.()
    return found
  }
  return Object.assign(state, { store: { ...inner, find } })
}

t.test('many reads ask the store once, and a read after a write sees it', async (t) => {
  const observed = observe()
  const { tenancy, set, get } = await secretsApp(t, { store: observed.store })
  await set('A', 'api', 'first')
  await tenancy.tenants.get('A')
  observed.reads = 0
  for (let round = 0; round < 3; round++) {
    await Promise.all(Array.from({ length: 50 }, (_, index) => get('A', index % 2 === 0 ? 'api' : 'missing')))
  }
  t.equal(observed.reads, 1)
  t.strictSame(await tenancy.run('A', async ({ secrets }) => [
    await secrets.set('api', 'second'), await secrets.get('api'), await secrets.delete('api'), await secrets.get('api')
  ]), [undefined, 'second', true, undefined])
})

t.test('the cache is bounded by bytes', async (t) => {
  const observed = observe()
  const { tenants, set, get } = await secretsApp(t, { store: observed.store, seed: false })
  const ids = Array.from({ length: 800 }, (_, index) => `t${index}`)
  for (const id of ids) {
    await tenants.create({ id })
    await set(id, 'api', id.padEnd(16_384))
    await get(id, 'api')
  }
  observed.reads = 0
  t.strictSame([(await get('t799', 'api')).trim(), observed.reads], ['t799', 0])
  t.strictSame([(await get('t0', 'api')).trim(), observed.reads], ['t0', 1])
})

t.test('a failed read is not cached, and is never taken for a missing secret', async (t) => {
  const observed = observe()
  const { set, get, tenants } = await secretsApp(t, { store: observed.store })
  await set('A', 'api', 'value')
  await tenants.get('A')
  observed.afterRead = () => { throw new Error('down') }
  await t.rejects(get('A', 'api'), code('STORE_UNAVAILABLE'))
  observed.afterRead = undefined
  t.equal(await get('A', 'api'), 'value')
})

t.test('a resource whose open read the old secret during a change is not given out again', async (t) => {
  const observed = observe()
  const { tenants, set, get, getClient, closed } = await secretsApp(t, { store: observed.store })
  await set('A', 'api', 'old')
  await tenants.get('A')
  const [reading, answer] = [gate(), gate()]
  observed.afterRead = () => {
    observed.afterRead = undefined
    reading.open()
    return answer.opened
  }
  const slow = getClient('A')
  await reading.opened
  await set('A', 'api', 'new')
  t.strictSame(await getClient('A'), { key: 'new' })
  answer.open()
  t.strictSame(await slow, { key: 'old' })
  await until(() => closed.includes('old'))
  t.strictSame([await getClient('A'), await get('A', 'api')], [{ key: 'new' }, 'new'])
})

t.test('a held scope is as fresh as the lookup cache, even if the clock stands still', async (t) => {
  const one = await secretsApp(t)
  const core = { lookupCache: { ttl: 0 } }
  const deaf = await secretsApp(t, { store: withoutNotifications(one.store), seed: false, core })
  const { secrets } = await deaf.holdScope('A')
  const { now } = Date
  const frozen = now()
  Date.now = () => frozen
  t.teardown(() => { Date.now = now })
  for (const value of ['1', '2', '3']) {
    await one.set('A', 'api', value)
    t.strictSame([await secrets.get('api'), await deaf.getClient('A')], [value, { key: value }])
  }
})

t.test('a write that finds nothing to change still brings a stale process up to date', async (t) => {
  const one = await secretsApp(t)
  const deaf = await secretsApp(t, { store: withoutNotifications(one.store), seed: false })
  await one.set('A', 'api', 'old')
  await deaf.getClient('A')
  await one.set('A', 'api', 'new')
  t.equal(await deaf.get('A', 'api'), 'old')
  await deaf.set('A', 'api', 'new')
  t.strictSame([await deaf.get('A', 'api'), await deaf.getClient('A')], ['new', { key: 'new' }])
})

t.test('a change emits updated, while the same value and a rotation emit nothing and keep the resources', async (t) => {
  const one = await secretsApp(t, { keys: [KEY, NEW_KEY] })
  const two = await secretsApp(t, { store: one.store, seed: false, keys: [NEW_KEY, KEY] })
  const events = []
  for (const { tenancy } of [one, two]) tenancy.on('updated', (event) => events.push(event), { remote: true })
  await one.set('A', 'api', 'value')
  await until(() => events.length === 2)
  const local = events.find(({ remote }) => !remote)
  hasFields(t, local, { tenant: { id: 'A' }, previous: { id: 'A' } })
  t.equal(local.tenant.updatedAt > local.previous.updatedAt, true)

  const clients = [await one.getClient('A'), await two.getClient('A')]
  await one.set('A', 'api', 'value')
  await one.remove('A', 'missing')
  t.equal((await two.rotate('A')).reencrypted, 1)
  t.equal((await two.rotate('A')).reencrypted, 0)
  await tick()
  t.equal(events.length, 2)
  t.equal(await one.getClient('A'), clients[0])
  t.equal(await two.getClient('A'), clients[1])
})

t.test('a process that lacked a key reads the secret once it has been rotated to a key that it has', async (t) => {
  const one = await secretsApp(t, { keys: [KEY, NEW_KEY] })
  const lacking = await secretsApp(t, { store: one.store, seed: false, keys: [NEW_KEY] })
  await one.set('A', 'api', 'value')
  await t.rejects(lacking.get('A', 'api'), code('SECRET_UNREADABLE'))
  await (await secretsApp(t, { store: one.store, seed: false, keys: [NEW_KEY, KEY] })).rotate('A')
  t.equal(await lacking.get('A', 'api'), 'value')
})

t.test('a rotation does not put back a value that was replaced after it had read the record', async (t) => {
  const one = await secretsApp(t, { keys: [KEY, NEW_KEY] })
  const observed = observe(one.store)
  const rotating = await secretsApp(t, { store: observed.store, seed: false, keys: [NEW_KEY, KEY] })
  for (const name of ['api', 'gone']) await one.set('A', name, 'old')
  observed.afterRead = async () => {
    observed.afterRead = undefined
    await one.set('A', 'api', 'new')
    await one.remove('A', 'gone')
  }
  t.equal((await rotating.rotate('A')).reencrypted, 1)
  const onlyNew = await secretsApp(t, { store: one.store, seed: false, keys: [NEW_KEY] })
  t.strictSame(await onlyNew.readAll('A'), { api: 'new' })
})

t.test("a resource's open may set a secret without being opened for every use", async (t) => {
  const { tenancy, get } = await secretsApp(t)
  let opens = 0
  tenancy.addResource('hook', { open: async (_tenant, { secrets }) => { opens++; await secrets.set('hook', 'same') } })
  for (let use = 0; use < 5; use++) await tenancy.run('A', ({ hook }) => hook)
  t.strictSame([opens, await get('A', 'hook')], [2, 'same'])
})

t.test('provision, undo and purge can all use secrets, and emit no updated', async (t) => {
  const { tenancy, tenants, get, readStored, holdScope } = await secretsApp(t)
  const seen = []
  tenancy.on('updated', () => seen.push('updated'))
  let purgeFails = true
  async function cleanUp (scope) {
    seen.push((await scope.client).key)
    if (scope.tenant.id === 'good' && purgeFails) throw new Error('the provider is down')
    seen.push(await scope.secrets.delete('api'), await scope.secrets.get('api'))
  }
  tenancy.addProvisioner('billing', {
    async provision (scope) {
      await scope.secrets.set('api', `of ${scope.tenant.id}`)
      seen.push((await scope.client).key)
      if (scope.tenant.id === 'bad') throw new Error('refused')
    },
    undo: cleanUp,
    purge: cleanUp
  })
  await t.rejects(tenants.create({ id: 'bad' }), code('PROVISION_FAILED'))
  t.strictSame([seen.splice(0), await tenants.get('bad')], [['of bad', 'of bad', true, undefined], null])

  await tenants.create({ id: 'good' })
  t.strictSame([seen.splice(0), await get('good', 'api')], [['of good'], 'of good'])
  const held = await holdScope('good')
  const { secrets } = held
  await tenants.delete('good')
  await t.rejects(tenants.purge('good'), code('PURGE_FAILED'))
  await t.rejects(secrets.get('api'), code('NOT_FOUND'))
  purgeFails = false
  await tenants.purge('good')
  t.strictSame(seen.splice(0), ['of good', 'of good', true, undefined])
  await tenants.purge('good')
  t.strictSame([seen, await readStored('good')], [[undefined, false, undefined], undefined])
})

t.test('a secret that changes during a purge gives the next provisioner fresh resources', async (t) => {
  const { tenancy, tenants, set } = await secretsApp(t)
  const seen = []
  async function purge ({ client, secrets }) {
    seen.push((await client).key)
    await secrets.set('api', 'renewed')
  }
  for (const name of ['one', 'two']) tenancy.addProvisioner(name, { purge })
  await set('A', 'api', 'expired')
  await tenants.delete('A')
  await tenants.purge('A')
  t.strictSame(seen, ['expired', 'renewed'])
})

t.test('a tenant that is purged while it is being rotated needs no key, and is no failure', async (t) => {
  for (const releaseId of [true, false]) {
    const one = await secretsApp(t)
    const observed = observe(one.store)
    const rotating = await secretsApp(t, { store: observed.store, seed: false, keys: [NEW_KEY, KEY] })
    await one.set('A', 'api', 'value')
    await one.tenants.delete('A')
    observed.afterRead = async () => {
      observed.afterRead = undefined
      await one.tenants.purge('A', { releaseId })
    }
    t.strictSame(await rotating.rotate('A'), { reencrypted: 0, keyIds: [], unreadable: [] })
  }
})
