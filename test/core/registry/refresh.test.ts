import { AsyncLocalStorage } from 'node:async_hooks'
import { execFile } from 'node:child_process'
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { Redis } from 'ioredis'
import t from 'tap'
import { getFindByKeys } from '../../../lib/core/registry/find-by-keys.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { redisStore } from '../../../plugins/stores/redis.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, gate, until, whoami } from '../../helpers/app.js'

/** Entries are due for a refresh after at most 7 s, and are collected for 250 ms of real time. */
const TTL = 10_000
const DUE = 7100
const QUIET = 350

/** Stops the cache's clock, which then moves only when the test says so. */
function stopClock (t) {
  let now = Math.ceil(performance.now())
  performance.now = () => now
  t.teardown(() => { delete performance.now })
  return (ms) => { now += ms }
}

/** A real store whose reads a test can count and delay, and whose notifications it can lose. */
async function setUp (t, { batches = true, ...lookupCache } = {}) {
  const inner = memoryStore()
  const spy = { reads: [], afterRead: async () => {}, isDeaf: false, watcher: undefined, warnings: [] }
  async function read (keys, finding) {
    spy.reads.push(keys.map(({ value }) => value))
    const found = await finding
    await spy.afterRead(keys)
    return found
  }
  const store = {
    ...inner,
    find: (key) => read([key], inner.find(key)),
    findByKeys: batches ? (keys) => read(keys, getFindByKeys(inner)(keys)) : undefined,
    watch (watcher) {
      spy.watcher = watcher
      return inner.watch({ changed: (...change) => spy.isDeaf || watcher.changed(...change), reset () {} })
    }
  }
  const other = await buildApp(t, { store: inner })
  const logger = { level: 'warn', stream: { write: (line) => spy.warnings.push(JSON.parse(line).msg) } }
  const options = { store, lookupCache: { ttl: TTL, ...lookupCache } }
  const app = await buildApp(t, options, { seed: false, server: { logger } })
  app.get('/', whoami)
  const advance = stopClock(t)
  return {
    app,
    spy,
    advance,
    elsewhere: other.tenancy.tenants,
    misses: () => app.tenancy.stats().lookups.misses,
    /** Caches the host, and starts a refresh that has read the store. Resolves to a function that lets it finish. */
    async holdRefresh (host) {
      await ask(app, host)
      advance(DUE)
      const [reached, released] = [gate(), gate()]
      spy.afterRead = () => { spy.afterRead = async () => {}; reached.open(); return released.opened }
      await ask(app, host)
      await Promise.all([reached.opened, sleep(QUIET)])
      return async () => { released.open(); await sleep(10) }
    }
  }
}

for (const batches of [true, false]) {
  t.test(`with${batches ? '' : 'out'} findByKeys, a tenant in use never waits, and keeps its resources`, async (t) => {
    const { app, spy, advance, misses, elsewhere } = await setUp(t, { batches })
    await elsewhere.addDomain('B', 'shop.app.test')
    let opened = 0
    app.tenancy.addResource('thing', { open: () => ++opened })
    const use = async () => [
      ...await Promise.all(['a.app.test', 'a.example', 'shop.app.test'].map((host) => ask(app, host))),
      await app.tenancy.run('A', ({ thing }) => thing)
    ]
    await use()
    for (let round = 0; round < 3; round++) {
      spy.reads.length = 0
      advance(DUE)
      t.strictSame(await use(), ['A', 'A', 'B', 1])
      await until(() => spy.reads.flat().length === 5)
      t.equal(spy.reads.length, batches ? 2 : 5, 'a subdomain that is no slug is then tried as a domain')
    }
    t.equal(misses(), 4)
  })
}

t.test('idle tenants, unknown hosts and fresh entries are not refreshed', async (t) => {
  const { app, spy, advance, misses } = await setUp(t, { unknownTtl: TTL })
  for (const host of ['a.app.test', 'b.app.test', 'x.example']) await ask(app, host)
  spy.reads.length = 0
  advance(TTL / 2 - 1)
  await ask(app, 'b.app.test')
  advance(DUE - TTL / 2)
  for (const host of ['a.app.test', 'a.app.test', 'x.example']) await ask(app, host)
  await sleep(QUIET)
  advance(3 * TTL)
  await sleep(QUIET)
  t.strictSame([spy.reads, misses()], [[['a']], 3])
})

const CHANGES = {
  'a domain moves': ['a.example', 'B', async (tenants) => {
    await tenants.removeDomain('A', 'a.example')
    await tenants.addDomain('B', 'a.example')
  }],
  'the tenant is renamed': ['a.app.test', '404 NOT_FOUND', (tenants) => tenants.update('A', { slug: 'z' })],
  'the tenant is suspended': ['a.app.test', '403 SUSPENDED', (tenants) => tenants.suspend('A')],
  'the tenant is purged and its slug is taken': ['a.app.test', 'C', async (tenants) => {
    await tenants.delete('A')
    await tenants.purge('A', { releaseId: true })
    await tenants.create({ id: 'C', slug: 'a' })
  }]
}

for (const [title, [host, expected, change]] of Object.entries(CHANGES)) {
  t.test(`a refresh in flight while ${title} does not undo that`, async (t) => {
    for (const asksMeanwhile of [true, false]) {
      const { app, elsewhere, holdRefresh } = await setUp(t)
      const finish = await holdRefresh(host)
      await change(elsewhere)
      if (asksMeanwhile) t.equal(await ask(app, host), expected)
      await finish()
      t.equal(await ask(app, host), expected)
    }
  })

  t.test(`a refresh notices when ${title} with no notification`, async (t) => {
    const { app, spy, advance, elsewhere } = await setUp(t)
    await ask(app, host)
    spy.isDeaf = true
    await change(elsewhere)
    advance(DUE)
    t.equal(await ask(app, host), 'A')
    await t.resolves(until(async () => await ask(app, host) === expected))
  })
}

t.test('a refresh tells a tenant from a later one that has the same id and record', async (t) => {
  const advance = stopClock(t)
  let incarnation = 'first'
  const store = { find: () => ({ id: 'A', bookkeeping: { v: 1, incarnation } }) }
  const app = await buildApp(t, { store, lookupCache: { ttl: TTL } }, { seed: false })
  app.tenancy.addResource('thing', { open: () => incarnation })
  const old = await app.tenancy.run('A', (scope) => scope)
  incarnation = 'second'
  advance(DUE)
  await until(() => app.tenancy.run('A', () => app.tenancy.serialize().incarnation === 'second'))
  t.throws(() => old.thing, code('NOT_FOUND'))
})

t.test('a refresh in flight does not undo a reset, or a change that another lookup found', async (t) => {
  for (const findOut of [({ spy }) => spy.watcher.reset(), ({ app }) => app.tenancy.tenants.get('A')]) {
    const setup = await setUp(t)
    const finish = await setup.holdRefresh('a.app.test')
    setup.spy.isDeaf = true
    await setup.elsewhere.suspend('A')
    await findOut(setup)
    await finish()
    t.equal(await ask(setup.app, 'a.app.test'), '403 SUSPENDED')
  }
})

t.test('a slow refresh does not let an answer get older than the ttl', async (t) => {
  const { app, spy, advance, elsewhere, holdRefresh } = await setUp(t)
  const finish = await holdRefresh('a.app.test')
  spy.isDeaf = true
  await elsewhere.suspend('A')
  advance(2000)
  await finish()
  advance(TTL - 2000)
  t.equal(await ask(app, 'a.app.test'), '403 SUSPENDED')
})

t.test('a failing store is left alone for a while, and its tenants get 503 when their ttl is over', async (t) => {
  const { app, spy, advance, elsewhere } = await setUp(t, { batches: false })
  const hosts = []
  for (let n = 0; n < 40; n++) hosts.push(`${(await elsewhere.create({ id: `t${n}` })).slug}.app.test`)
  const askAll = async () => await Promise.all(hosts.map((host) => ask(app, host)))
  const served = await askAll()
  spy.reads.length = 0
  spy.afterRead = () => { throw new Error('down') }
  advance(DUE)
  await askAll()
  await sleep(QUIET)
  t.equal(spy.reads.length, 5, 'half of the concurrency')
  advance(TTL - DUE - 1)
  t.strictSame(await askAll(), served)
  await until(() => spy.reads.length > 5)
  await sleep(QUIET)
  t.equal(spy.reads.length, 6, 'then one at a time')
  t.strictSame(spy.warnings, ['could not refresh cached tenants, which are served until they expire'])
  advance(1)
  t.strictSame(new Set(await askAll()), new Set(['503 STORE_UNAVAILABLE']))
})

t.test('a refresh that failed is tried again before the entry expires', async (t) => {
  const { app, spy, advance, misses } = await setUp(t)
  await ask(app, 'a.app.test')
  spy.afterRead = () => { spy.afterRead = async () => {}; throw new Error('down') }
  for (const [ms, reads] of [[DUE, 2], [2000, 3], [2000, 3]]) {
    advance(ms)
    await ask(app, 'a.app.test')
    await until(() => spy.reads.length === reads)
  }
  t.equal(misses(), 1)
})

t.test('refreshes leave room for misses, and wait while misses take it all', async (t) => {
  const { app, spy, advance } = await setUp(t, { batches: false, concurrency: 2 })
  const askBoth = () => Promise.all([ask(app, 'a.app.test'), ask(app, 'b.app.test')])
  await askBoth()
  const { open, opened } = gate()
  spy.afterRead = ([{ value }]) => value === 'x.example' ? undefined : opened
  spy.reads.length = 0
  advance(DUE)
  await askBoth()
  await sleep(QUIET)
  t.equal(await ask(app, 'x.example'), '404 NOT_FOUND')
  const flood = ['y.example', 'z.example'].map((host) => ask(app, host))
  await until(() => app.tenancy.stats().lookups.pending === 2)
  open()
  await Promise.all([...flood, until(() => spy.reads.length === 5)])
  t.strictSame(spy.reads.flat(), ['a', 'x.example', 'y.example', 'z.example', 'b'])
})

/** Each builds a store from a built-in one, and passes the results of `find` through `filter`. */
const WRAPPERS = {
  'a copy': (inner, filter) => ({ ...inner, find: (key) => filter(inner.find(key)) }),
  'an object that inherits from it': (inner, filter) =>
    Object.assign(Object.create(inner), { find: (key) => filter(inner.find(key)) }),
  'a wrapper of every method': (inner, filter) => Object.fromEntries(Object.entries(inner).map(([name, method]) =>
    [name, (...args) => name === 'find' ? filter(method(...args)) : method(...args)])),
  'a proxy of its find': (inner, filter) =>
    Object.assign(inner, { find: new Proxy(inner.find, { apply: (find, _this, args) => filter(find(...args)) }) })
}

for (const [title, wrap] of Object.entries(WRAPPERS)) {
  t.test(`a built-in store behind ${title} is refreshed through the app's find`, async (t) => {
    const advance = stopClock(t)
    let isRefusing = false
    const store = wrap(memoryStore(), (found) => isRefusing ? null : found)
    const app = await buildApp(t, { store, lookupCache: { ttl: TTL } })
    await app.tenancy.tenants.get('A')
    isRefusing = true
    advance(DUE)
    await app.tenancy.tenants.get('A')
    await sleep(QUIET)
    advance(TTL - DUE)
    t.equal(await app.tenancy.tenants.get('A'), null)
  })
}

t.test('a built-in store, and a copy that keeps its find, can be refreshed in batches', async (t) => {
  const client = new Redis('redis://127.0.0.1:1', { lazyConnect: true })
  // None of these stores is opened, so nothing connects.
  for (const store of [memoryStore(), postgresStore({ url: 'postgres://127.0.0.1:1/app' }), redisStore({ client })]) {
    for (const each of [store, { ...store }]) t.type(getFindByKeys(each), 'function')
  }
})

t.test('a findByKeys that gives too few results renews nothing', async (t) => {
  const advance = stopClock(t)
  let batches = 0
  const store = { find: ({ value }) => ({ id: value }), findByKeys: () => { batches++; return [{ id: 'A' }] } }
  const app = await buildApp(t, { store, lookupCache: { ttl: TTL } }, { seed: false })
  for (const ms of [0, DUE, TTL - DUE]) {
    advance(ms)
    for (const id of ['A', 'B']) await app.tenancy.tenants.get(id)
    if (ms === DUE) await until(() => batches === 1)
  }
  t.equal(app.tenancy.stats().lookups.misses, 4)
})

t.test('a refresh runs with no tenant, and none starts once the app is closing', async (t) => {
  const { app, spy, advance } = await setUp(t)
  app.addHook('onClose', () => sleep(QUIET))
  const seen = []
  const use = () => app.tenancy.run('A', async () => { advance(DUE); await app.tenancy.tenants.get('A') })
  await app.ready()
  await app.tenancy.tenants.get('A')
  spy.afterRead = () => seen.push(app.tenancy.current)
  await use()
  await until(() => seen.length === 1)
  await use()
  await app.close()
  t.strictSame(seen, [null])
})

t.test('a refresh does not run in the app\'s own async context of some other tenant\'s request', async (t) => {
  const { app, spy, advance } = await setUp(t, { batches: false })
  const storage = new AsyncLocalStorage()
  const useBoth = () => Promise.all(['A', 'B'].map((id) => storage.run(id, () => app.tenancy.tenants.get(id))))
  await useBoth()
  const seen = []
  spy.afterRead = () => seen.push(storage.getStore())
  advance(DUE)
  await useBoth()
  await until(() => seen.length === 2)
  t.strictSame(seen, [undefined, undefined])
})

t.test('neither a waiting refresh nor one that hangs keeps the process alive', async (t) => {
  const plugin = new URL(`../../../plugins/tenancy${import.meta.url.slice(-3)}`, import.meta.url)
  const program = `
    import { setTimeout as sleep } from 'node:timers/promises'
    import Fastify from 'fastify'
    import tenancy from '${plugin}'
    let now = 0
    performance.now = () => now
    const store = { find: ({ value }) => ({ id: value }), findByKeys: () => new Promise(() => console.log('hangs')) }
    const lookupCache = { timeout: 1e6 }
    const app = await Fastify().register(tenancy, { centralDomains: ['app.test'], store, lookupCache })
    for (const id of ['A', 'B']) await app.tenancy.tenants.get(id)
    now = 25_000
    await app.tenancy.tenants.get('A')
    await sleep(${QUIET})
    await app.tenancy.tenants.get('B')
    await app.tenancy.tenants.get('A')
    console.log(process.getActiveResourcesInfo().includes('Timeout'))`
  const args = ['--import=tsx', '--input-type=module', '--eval', program]
  t.equal((await promisify(execFile)(process.execPath, args, { timeout: 25_000 })).stdout, 'hangs\nfalse\n')
})
