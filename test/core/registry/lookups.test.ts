import { createHook } from 'node:async_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { errors, memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, until, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

/** A real store whose lookups a test can count and delay, and whose news it can lose. */
async function setUp (t, lookupCache = {}) {
  const inner = memoryStore()
  const spy = { finds: [], afterFind: async () => {}, isDeaf: false, watcher: undefined }
  const store = {
    ...inner,
    async find (key) {
      spy.finds.push(key.value)
      const found = await inner.find(key)
      await spy.afterFind(key)
      return found
    },
    watch (watcher) {
      spy.watcher = watcher
      return inner.watch({ changed: (...news) => spy.isDeaf || watcher.changed(...news), reset () {} })
    }
  }
  const other = await buildApp(t, { store: inner })
  const app = await buildApp(t, { store, lookupCache }, { seed: false })
  app.get('/', whoami)
  return { app, spy, elsewhere: other.tenancy.tenants }
}

t.test('concurrent misses share one lookup, and later requests need none', async (t) => {
  const { app, spy } = await setUp(t)
  spy.afterFind = () => sleep(20)
  t.strictSame(new Set(await Promise.all(Array.from({ length: 50 }, () => ask(app, 'a.app.test')))), new Set(['A']))
  await ask(app, 'A.app.test.')
  t.strictSame(spy.finds, ['a'])
})

t.test('a cached lookup makes no promise and opens no resource', async (t) => {
  let promises = 0
  const counter = createHook({ init (_id, type) { if (type === 'PROMISE') promises++ } })
  const app = await buildApp(t, {}, { server: { rewriteUrl (raw) { promises = 0; counter.enable(); return raw.url } } })
  app.tenancy.addResource('unused', { open: () => t.fail('opened') })
  app.get('/', (request, reply) => { counter.disable(); reply.send(`${request.tenant.id} ${promises > 0}`) })
  t.strictSame([await ask(app, 'a.app.test'), await ask(app, 'a.app.test')], ['A true', 'A false'])
})

t.test('a flood of unknown hosts evicts no tenant, and reaches the store a few at a time', async (t) => {
  const { app, spy } = await setUp(t, { max: 2, unknownMax: 50, concurrency: 3 })
  let running = 0
  let most = 0
  spy.afterFind = async () => { most = Math.max(most, ++running); await sleep(1); running-- }
  await ask(app, 'a.app.test')
  t.strictSame(
    new Set(await Promise.all(Array.from({ length: 300 }, (_, n) => ask(app, `x${n}.example`)))),
    new Set(['404 NOT_FOUND'])
  )
  spy.finds.length = 0
  t.equal(await ask(app, 'a.app.test'), 'A')
  t.equal(await ask(app, 'x299.example'), '404 NOT_FOUND')
  t.strictSame(spy.finds, [])
  t.equal(most, 3)
  hasFields(t, app.tenancy.stats().lookups, { cached: 1, unknown: 50, pending: 0 })
})

t.test('a full cache keeps the tenant that is in use', async (t) => {
  const { app, spy, elsewhere } = await setUp(t, { max: 3 })
  for (let n = 0; n < 20; n++) await elsewhere.create({ id: n })
  for (let n = 0; n < 20; n++) {
    t.strictSame([await ask(app, 'a.app.test'), await ask(app, `${n}.app.test`)], ['A', `${n}`])
  }
  t.strictSame([spy.finds.filter((value) => value === 'a').length, app.tenancy.stats().lookups.cached], [1, 3])
})

t.test('a known tenant whose entry is stale goes ahead of a flood', async (t) => {
  const { app, spy, elsewhere } = await setUp(t, { concurrency: 1 })
  await ask(app, 'a.app.test')
  await elsewhere.update('A', { type: 'changed' })
  const { open, opened } = gate()
  spy.afterFind = () => opened
  spy.finds.length = 0
  const requests = [...Array.from({ length: 20 }, (_, n) => ask(app, `x${n}.example`)), ask(app, 'a.app.test')]
  await until(() => app.tenancy.stats().lookups.pending === 21)
  open()
  await Promise.all(requests)
  t.equal(spy.finds[1], 'a')
})

t.test('a lookup in flight while a domain moves does not decide the next request', async (t) => {
  const { app, spy, elsewhere } = await setUp(t)
  const { open, opened } = gate()
  spy.afterFind = () => opened
  const early = [ask(app, 'a.example'), ask(app, 'new.example')]
  await until(() => spy.finds.length === 2)
  spy.afterFind = async () => {}
  await elsewhere.removeDomain('A', 'a.example')
  await elsewhere.update('B', { domains: ['a.example', 'new.example'] })
  t.strictSame([await ask(app, 'a.example'), await ask(app, 'new.example')], ['B', 'B'], 'while it is in flight')
  open()
  await Promise.all(early)
  t.strictSame([await ask(app, 'a.example'), await ask(app, 'new.example')], ['B', 'B'], 'after it lands')
})

t.test('a lookup in flight while its tenant is purged admits nobody', async (t) => {
  const { app, spy, elsewhere } = await setUp(t)
  const { open, opened } = gate()
  spy.afterFind = () => opened
  const early = ask(app, 'a.example')
  await until(() => spy.finds.length === 1)
  await elsewhere.delete('A')
  await elsewhere.purge('A')
  open()
  t.equal(await early, '404 NOT_FOUND')
})

t.test('after lost news, a reset drops the cache, revokes purged tenants and tells remote listeners', async (t) => {
  const { app, spy, elsewhere } = await setUp(t)
  const heard = []
  for (const event of ['purged', 'suspended']) {
    app.tenancy.on(event, ({ tenant }) => heard.push(`${event} ${tenant.id}`), { remote: true })
  }
  app.tenancy.addResource('thing', { open: () => 'open' })
  const scopes = [await app.tenancy.run('A', (scope) => scope), await app.tenancy.run('B', (scope) => scope)]
  await ask(app, 'a.example')
  spy.isDeaf = true
  await elsewhere.delete('A')
  await elsewhere.purge('A', { releaseId: true })
  await elsewhere.addDomain('B', 'a.example')
  await elsewhere.suspend('B')
  t.equal(await ask(app, 'a.example'), 'A')
  spy.watcher.reset()
  t.equal(await ask(app, 'a.example'), '403 SUSPENDED')
  await until(() => heard.length === 2)
  t.strictSame(heard.sort(), ['purged A', 'suspended B'])
  t.throws(() => scopes[0].thing, code('NOT_FOUND'))
  t.equal(scopes[1].thing, 'open')
})

t.test('with no news at all, the times to live bring a change in', async (t) => {
  const { app, spy, elsewhere } = await setUp(t, { ttl: 50 })
  await Promise.all([ask(app, 'a.app.test'), ask(app, 'z.app.test')])
  spy.isDeaf = true
  await elsewhere.update('A', { slug: 'z' })
  await sleep(70)
  t.strictSame([await ask(app, 'a.app.test'), await ask(app, 'z.app.test')], ['404 NOT_FOUND', 'A'])
})

t.test('only listeners that ask hear of other processes\' changes', async (t) => {
  const { app, elsewhere } = await setUp(t)
  const heard = []
  app.tenancy.on('suspended', () => heard.push('local'))
  const stop = app.tenancy.on('suspended', ({ tenant, remote }) => heard.push([tenant.id, tenant.status, remote]), {
    remote: true
  })
  await elsewhere.suspend('A')
  await until(() => heard.length > 0)
  stop()
  await app.tenancy.tenants.suspend('B')
  t.strictSame(heard, [['A', 'suspended', true], 'local'])
})

t.test('a store that fails or hangs gives 503 with no detail, and the app heals', async (t) => {
  const { app, spy } = await setUp(t, { timeout: 50, concurrency: 2 })
  const faults = [
    () => {
      throw new Error('password=hunter2')
    },
    () => {
      throw new errors.FST_TENANCY_NOT_FOUND()
    },
    () => new Promise(() => {})
  ]
  for (const fault of faults) {
    spy.afterFind = fault
    for (const response of await Promise.all(
      ['a', 'b', 'c', 'd'].map((slug) => app.inject({ url: '/', headers: { host: `${slug}.app.test` } }))
    )) {
      t.strictSame(
        [response.statusCode, response.json().code, response.body.includes('hunter2')],
        [503, 'FST_TENANCY_STORE_UNAVAILABLE', false]
      )
    }
  }
  spy.afterFind = async () => {}
  t.equal(await ask(app, 'a.app.test'), 'A')
})

t.test('run() for a cached tenant adds one promise to those of its work, and never throws', async (t) => {
  const { app } = await setUp(t)
  const result = Promise.resolve('done')
  await app.tenancy.run('A', () => result)
  let promises = 0
  const counter = createHook({ init (_id, type) { if (type === 'PROMISE') promises++ } }).enable()
  const running = app.tenancy.run('A', () => result)
  counter.disable()
  t.strictSame([await running, promises], ['done', 1])
  await t.rejects(app.tenancy.run('A', () => { throw new Error('thrown') }), /thrown/)
  await t.rejects(app.tenancy.run('', () => {}), code('INVALID'))
  for (let n = 0; n < 2; n++) await t.rejects(app.tenancy.run('missing', () => {}), code('NOT_FOUND'))
})
