import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { inspect } from 'node:util'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, code, listen, overHttp } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { KEY, NEW_KEY, secretsApp, withoutNotifications } from './support.js'

const COPIED = { ...code('SECRET_UNREADABLE'), message: /damaged, or was copied from another tenant, name or namespace/ }

t.test('a ciphertext that is copied to another tenant or name does not open, even after a rotation', async (t) => {
  const { store, set, get, readStored, writeStored } = await secretsApp(t)
  await set('A', 'api', 'of A')
  const stored = await readStored('A')
  await writeStored('B', stored)
  await t.rejects(get('B', 'api'), COPIED)
  const { bookkeeping } = await store.find({ by: 'id', value: 'A' })
  await store.update('B', (record) => ({ ...record, bookkeeping }), '{}')
  await t.rejects(get('B', 'api'), COPIED, 'nor with the incarnation')
  await writeStored('A', { v: 1, values: { ...stored.values, shown: stored.values.api } })
  await t.rejects(get('A', 'shown'), COPIED)
  t.equal(await get('A', 'api'), 'of A')

  const rotating = await secretsApp(t, { store, seed: false, keys: [NEW_KEY, KEY] })
  hasFields(t, await rotating.rotate('B'), { reencrypted: 0, unreadable: [{ name: 'api' }] })
  await t.rejects(rotating.get('B', 'api'), COPIED)
})

t.test('a ciphertext does not open in another namespace, or for a later tenant with the same id', async (t) => {
  const { store, tenants, set, get, readStored, writeStored } = await secretsApp(t)
  await set('A', 'api', 'of A')
  const other = await secretsApp(t, { seed: false, core: { namespace: 'other' } })
  await other.store.insert(await store.find({ by: 'id', value: 'A' }))
  await t.rejects(other.get('A', 'api'), COPIED)

  const stored = await readStored('A')
  await tenants.delete('A')
  await tenants.purge('A', { releaseId: true })
  await tenants.create({ id: 'A' })
  await writeStored('A', stored)
  await t.rejects(get('A', 'api'), COPIED)
})

t.test('a ciphertext with any bit changed, or cut short anywhere, does not open', async (t) => {
  const { set, get, readStored, writeStored } = await secretsApp(t)
  await set('A', 'api', 'value')
  const [keyId, encoded] = (await readStored('A')).values.api.split('.')
  const bytes = Buffer.from(encoded, 'base64url')
  const changed = [...bytes.keys()].flatMap((index) => [bytes.subarray(0, index), bytes.with(index, bytes[index] ^ 1)])
    .map((each) => `${keyId}.${Buffer.from(each).toString('base64url')}`)
  const codes = new Set()
  for (const api of [...changed, 'plain text', '', null, { a: 1 }]) {
    await writeStored('A', { v: 1, values: { api } })
    codes.add(await get('A', 'api').catch(({ code }) => code))
  }
  t.strictSame([...codes], ['FST_TENANCY_SECRET_UNREADABLE'])
})

t.test('one value is encrypted differently each time', async (t) => {
  const { set, remove, readStored } = await secretsApp(t)
  await set('A', 'api', 'value')
  const first = await readStored('A')
  await remove('A', 'api')
  t.equal(await readStored('A'), undefined)
  await set('A', 'api', 'value')
  t.not((await readStored('A')).values.api, first.values.api)
})

t.test('secrets in a newer format are refused, and left as they are', async (t) => {
  const { get, set, remove, rotate, readStored, writeStored } = await secretsApp(t)
  const newer = { v: 2, values: { api: 'x' } }
  await writeStored('A', newer)
  for (const call of [get, set, remove, rotate]) {
    await t.rejects(call('A', 'api', 'x'), { ...code('UNSUPPORTED'), message: /Upgrade/ })
  }
  t.strictSame(await readStored('A'), newer)
})

t.test('app.tenancy.secrets follows the current tenant, in concurrent requests over a socket', async (t) => {
  const { app, tenancy } = await secretsApp(t)
  const { get, set } = tenancy.secrets
  app.get('/:name', async ({ params: { name }, tenant, tenancy: scope }) => {
    await set(name, `${name} of ${tenant.id}`)
    return `${await get(name)}, ${await scope.secrets.get(name)}`
  })
  const port = await listen(app)
  const calls = Array.from({ length: 40 }, (_, index) => [index % 2 === 0 ? 'A' : 'B', `n${index >> 1}`])
  t.strictSame(
    await Promise.all(calls.map(async ([id, name]) => (await overHttp(port, `${id}.app.test`, `/${name}`)).body)),
    calls.map(([id, name]) => `${name} of ${id}, ${name} of ${id}`)
  )
})

t.test("a scope keeps its own tenant's secrets, and a branch does not get its parent's", async (t) => {
  const { tenancy, tenants, set, readAll, getClient, holdScope } = await secretsApp(t)
  await tenants.create({ id: 'branch', parentId: 'A' })
  for (const id of ['A', 'B']) await set(id, 'api', `of ${id}`)
  const { secrets } = await holdScope('A')
  t.equal(await tenancy.run('B', () => secrets.get('api')), 'of A')
  t.strictSame([await readAll('branch'), await getClient('branch')], [{}, { key: undefined }])
})

t.test('there are no secrets without a tenant, or for the central site', async (t) => {
  const { app, tenancy } = await secretsApp(t)
  app.get('/', { config: { tenancy: 'central' } }, async (request) => await request.tenancy.secrets.get('api'))
  t.equal(await ask(app, 'app.test'), '500 NO_TENANT')
  for (const method of ['get', 'set', 'delete', 'names']) {
    await t.rejects(tenancy.secrets[method]('api', 'x'), code('NO_TENANT'))
    await t.rejects(tenancy.run('A', () => tenancy.central.secrets[method]('api', 'x')), {
      ...code('NO_TENANT'), message: /Only tenants have secrets/
    })
  }
})

t.test('no value or key appears in records, logs, events, errors, diagnostics, stats or an inspected scope', async (t) => {
  const CANARY = 'canary-7f3a9c'
  const seen = { logs: [], events: [], diagnostics: [], errors: [], objects: [], responses: [] }
  for (const name of ['fastify-tenancy:resolve', 'fastify-tenancy:provision']) {
    const listener = (message) => seen.diagnostics.push(message)
    subscribe(name, listener)
    t.teardown(() => unsubscribe(name, listener))
  }
  const inner = memoryStore()
  let isDown = false
  // Like a database driver, this store quotes what it could not write.
  const update = (id, change, notice) => inner.update(id, (record) => {
    if (isDown) throw new Error(`could not write ${JSON.stringify([change(record), notice])}`)
    return change(record)
  }, notice)
  const server = { logger: { level: 'trace', stream: { write: (line) => seen.logs.push(line) } } }
  const { app, tenancy, tenants, store, set, get, rotate } =
    await secretsApp(t, { store: { ...inner, update }, seed: false, server })
  const wrong = await secretsApp(t, { store: inner, seed: false, server, keys: [NEW_KEY] })
  for (const event of ['created', 'updated', 'deleted', 'purged', 'provisionFailed']) {
    const listener = (payload) => seen.events.push(payload)
    for (const each of [tenancy, wrong.tenancy]) each.on(event, listener, { remote: true })
  }
  tenancy.addProvisioner('key', { provision: ({ secrets }) => secrets.set('api', CANARY) })
  app.get('/', async (request) => {
    const scope = request.tenancy
    t.equal(await scope.secrets.get('api'), CANARY)
    request.log.info({ scope, secrets: scope.secrets, tenant: request.tenant })
    seen.objects.push(scope, scope.secrets, tenancy, tenancy.secrets, tenancy.serialize(), JSON.stringify(scope))
    await scope.secrets.set('api', CANARY.repeat(2000))
  })
  wrong.app.get('/', async (request) => await request.tenancy.secrets.get('api'))
  await tenants.create({ id: 'A' })
  for (const each of [app, wrong.app]) seen.responses.push((await each.inject({ url: 'http://a.app.test/' })).body)

  await set('A', 'large', CANARY.repeat(1200))
  await set('A', 'larger', CANARY.repeat(1200))
  const collect = async (call) => seen.errors.push(await call.then(() => t.fail('was accepted'), (error) => error))
  await collect(set('A', 'largest', CANARY.repeat(1200)))
  for (const value of [`${CANARY}\ud800`, [CANARY], { CANARY }, Object(CANARY), Symbol(CANARY)]) {
    await collect(set('A', 'api', value))
  }
  await collect(set('A', `${CANARY}/swapped`, 'api'))
  await collect(get('A', `${CANARY}/swapped`))
  await collect(wrong.get('A', 'api'))
  isDown = true
  await collect(set('A', 'api', `${CANARY}2`))
  isDown = false
  seen.objects.push(await tenants.list(), await store.list({ limit: 9 }), tenancy.stats(), await tenancy.readiness())
  seen.objects.push(await rotate('A'), await wrong.rotate('A'))
  t.strictSame((await tenants.get('A')).data, {})
  await tenants.delete('A')
  await tenants.purge('A')

  for (const [kind, items] of Object.entries(seen)) {
    const text = inspect(items, { depth: 12, showHidden: true, maxStringLength: null, maxArrayLength: null })
    t.strictSame([items.length > 0, ...[CANARY, KEY, NEW_KEY].filter((each) => text.includes(each))], [true], kind)
  }
})

t.test('a slow write does not reach a tenant that has taken the id meanwhile', async (t) => {
  for (const method of ['set', 'delete']) {
    const one = await secretsApp(t)
    await one.set('A', 'api', 'of the first')
    async function update (...args) {
      await one.tenants.delete('A')
      await one.tenants.purge('A', { releaseId: true })
      await one.tenants.create({ id: 'A' })
      await one.set('A', 'api', 'of the second')
      return await one.store.update(...args)
    }
    const slow = await secretsApp(t, { store: { ...withoutNotifications(one.store), update }, seed: false })
    await t.rejects(slow.tenancy.run('A', ({ secrets }) => secrets[method]('api', 'late')), code('NOT_FOUND'))
    t.equal(await one.get('A', 'api'), 'of the second')
  }
})
