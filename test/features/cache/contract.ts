import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import tenantCache from '../../../plugins/cache.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { buildApp, code, gate, listen, overHttp } from '../../helpers/app.js'

export async function cacheApp (t, options = {}, core = {}) {
  const app = await buildApp(t, core, { seed: false })
  await app.register(tenantCache, options)
  for (const id of [1, 11]) if (await app.tenancy.tenants.get(id) === null) await app.tenancy.tenants.create({ id })
  const cacheOf = (id) => app.tenancy.run(id, (scope) => scope.cache)
  return { app, cacheOf, one: await cacheOf(1), eleven: await cacheOf(11), central: app.tenancy.central.cache }
}

/** What the cache does on every driver. `newOptions()` gives the plugin's options for an empty cache. */
export function cacheContract (t, newOptions) {
  const setUp = (t, options = {}, core = {}) => cacheApp(t, { ...newOptions(), ...options }, core)

  t.test('values come back as they went in, and no caller can change the cached one', async (t) => {
    const { one } = await setUp(t)
    const make = () => ({ at: new Date(5), set: new Set([1n]), bytes: Buffer.from('abc'), list: [null] })
    const value = make()
    await one.set('k', value)
    value.list.push(1)
    const first = await one.get('k')
    first.bytes.fill(0)
    first.set.clear()
    t.strictSame(await one.get('k'), make())
    for (const falsy of [null, false, 0, '']) {
      await one.set('falsy', falsy)
      t.strictSame(
        [await one.get('falsy'), await one.has('falsy'), await one.getOrSet('falsy', () => 'miss')],
        [falsy, true, falsy]
      )
    }
    t.strictSame(
      [await one.delete('k'), await one.delete('k'), await one.has('k'), await one.get('k')],
      [true, false, false, undefined]
    )
  })

  t.test('an entry expires, and setting it again replaces its time to live and tags', async (t) => {
    const { one } = await setUp(t)
    await one.set('brief', 1, { ttl: 100 })
    await one.set('renewed', 1, { ttl: 100, tags: ['old'] })
    await one.set('renewed', 2)
    await one.deleteByTag('old')
    await sleep(150)
    t.strictSame([await one.has('brief'), await one.get('renewed')], [false, 2])
  })

  t.test('tags, clear() and purge touch one tenant alone', async (t) => {
    const { app, one, eleven, central } = await setUp(t)
    const fill = async () => {
      for (const [n, cache] of [one, eleven, central].entries()) {
        for (const key of ['k', '1k', '*']) { await cache.set(key, n, { tags: [key] }) }
      }
    }
    const othersAreWhole = async () =>
      t.strictSame(
        await Promise.all([eleven, central].flatMap((cache) => ['k', '1k', '*'].map((key) => cache.get(key)))),
        [1, 1, 1, 2, 2, 2]
      )
    await fill()
    await one.deleteByTag('*')
    t.strictSame([await one.get('*'), await one.get('k')], [undefined, 0])
    await othersAreWhole()
    await one.clear()
    t.equal(await one.get('k'), undefined)
    await othersAreWhole()

    await fill()
    let left
    app.tenancy.addProvisioner('probe', { purge: async ({ cache }) => { left = await cache.get('k') } })
    await app.tenancy.tenants.delete(1)
    await app.tenancy.tenants.purge(1)
    t.equal(left, 0)
    await app.tenancy.tenants.purge(1)
    t.equal(left, undefined)
    await t.rejects(one.set('k', 'late'), code('NOT_FOUND'))
    await othersAreWhole()
    t.strictSame([eleven.prefix, central.prefix], [
      'tenancy:v1:default:cache:t:11:', 'tenancy:v1:default:cache:central:'
    ])
  })

  t.test('a new tenant with a released id finds nothing of the old one\'s in another process', async (t) => {
    const store = memoryStore()
    const here = await setUp(t, {}, { store })
    const { tenants } = (await setUp(t, {}, { store })).app.tenancy
    await here.one.set('k', 'old')
    await tenants.delete(1)
    await tenants.purge(1, { releaseId: true })
    await tenants.create({ id: 1 })
    t.equal(await (await here.cacheOf(1)).get('k'), undefined)
  })

  t.test('one cache taken at boot serves overlapping requests, with one run of the factory per tenant', async (t) => {
    const { app } = await setUp(t)
    const { cache } = app.tenancy
    let runs = 0
    app.get('/', async (request) => {
      const value = await cache.getOrSet('k', async () => { runs++; await sleep(30); return [app.tenancy.tenant.id] })
      value.push('mine')
      return value.join()
    })
    const port = await listen(app)
    const ids = Array.from({ length: 20 }, (_, n) => n % 2 ? '1' : '11')
    t.strictSame(
      await Promise.all(ids.map(async (id) => (await overHttp(port, `${id}.app.test`)).body)),
      ids.map((id) => `${id},mine`)
    )
    t.equal(runs, 2)
    await t.rejects(cache.get('k'), code('NO_TENANT'))
  })

  t.test('getOrSet stores neither a failure nor a value that a write overtook', async (t) => {
    const { app, one } = await setUp(t)
    await t.rejects(one.getOrSet('k', () => { throw new Error('boom') }), /boom/)
    t.equal(await one.getOrSet('k', () => undefined), undefined)
    const writes = {
      set: () => one.set('k', 'new'),
      delete: () => one.delete('k'),
      tag: () => one.deleteByTag('t'),
      clear: () => one.clear()
    }
    for (const [name, write] of Object.entries(writes)) {
      const { open, opened } = gate()
      const slow = one.getOrSet('k', () => opened, { tags: ['t'] })
      await write()
      open('stale')
      t.strictSame([await slow, await one.get('k')], ['stale', name === 'set' ? 'new' : undefined], name)
      await one.clear()
    }
    await t.rejects(one.getOrSet('k', async () => {
      await app.tenancy.tenants.delete(1)
      await app.tenancy.tenants.purge(1)
      return 'late'
    }), code('NOT_FOUND'))
  })

  t.test('a factory runs as the cache\'s own tenant, whoever is current', async (t) => {
    const { app, one, central } = await setUp(t)
    const who = () => app.tenancy.current?.id ?? 'nobody'
    t.strictSame(
      await app.tenancy.run(11, async () => [await one.getOrSet('k', who), await central.getOrSet('k', who)]),
      [
        '1',
        'nobody'
      ]
    )
  })

  t.test('bad input is refused and leaves the entry as it was', async (t) => {
    const { one } = await setUp(t)
    await one.set('k', 1)
    for (const key of ['', undefined, 5, 'x'.repeat(1025), '\ud800']) await t.rejects(one.get(key), code('INVALID'))
    for (const args of [
      [undefined],
      [() => {}],
      [2, { ttl: 0 }],
      [2, { ttl: '5' }],
      [2, { ttl: NaN }],
      [2, { tags: 'a' }],
      [2, 60],
      [2, { tll: 5 }]
    ]) {
      await t.rejects(one.set('k', ...args), code('INVALID'))
    }
    t.equal(await one.get('k'), 1)
    await t.rejects(setUp(t, { max: 5 }), code('BAD_OPTION'))
    await t.rejects(Fastify().register(tenantCache).ready(), {
      ...code('BAD_OPTION'),
      message: /Register fastify-tenancy before/
    })
  })
}
