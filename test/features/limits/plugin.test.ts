import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import t from 'tap'
import { Counters, MAX_ENTRIES } from '../../../lib/features/limits/counters.js'
import tenantLimits from '../../../plugins/limits.js'
import { getPluginApi } from '../../../plugins/plugin.js'
import tenancy from '../../../plugins/tenancy.js'
import { ask, buildApp, code, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { silent, startService } from './support.js'

t.test('wrong options stop the boot', async (t) => {
  const cases = [
    [{ limit: () => ({}) }, /unknown key "limit"/],
    [{ limits: {} }, /limits must be a function/],
    [{ url: '' }, /is missing/],
    [{ url: 'redis://host' }, /must look like postgres:/],
    [{ url: 'postgres://host/db', redis: {} }, /not both/],
    [{ url: 'postgres://host/db', pooler: true }, /must be "transaction"/],
    [{ url: 'postgres://host/db', options: { types: {} } }, /unknown key "types"/],
    [{ pooler: 'transaction' }, /are for Postgres/],
    [{ redis: 'redis://host' }, /must be an ioredis client/],
    [{ flushInterval: 0 }, /flushInterval must be/],
    [{ timeout: '5' }, /timeout must be/]
  ] as const
  for (const [options, message] of cases) {
    const app = Fastify().register(tenancy, { centralDomains: ['app.test'] }).register(tenantLimits, options)
    await t.rejects(app.ready(), { ...code('BAD_OPTION'), message })
  }
  const twice = Fastify().register(tenancy, { centralDomains: ['app.test'] }).register(tenantLimits)
  await t.rejects(twice.register(tenantLimits).ready(), /already registered/)
})

t.test('a url that is undefined gets a warning, since usage is then lost at a restart', async (t) => {
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line).msg) } }
  await (await buildApp(t, {}, { server: { logger } })).register(tenantLimits, { url: undefined })
  t.match(logs.join(), /usage is kept in memory/)
})

t.test('wrong input to add() is refused, and adds nothing', async (t) => {
  const { app } = await startService(t)
  const cases = [
    ...['', '__proto__', '1st', 'a b', 'x'.repeat(65), 'requests', 'storageBytes', 5, undefined].map((name) => [name]),
    ...[1.5, NaN, Infinity, 2 ** 53, '1', 1n, null].map((amount) => ['emails', amount]),
    ...['', 7, null, 'k'.repeat(257)].map((idempotencyKey) => ['emails', 1, { idempotencyKey }]),
    ...['yes', 1, null].map((allowOverQuota) => ['emails', 1, { allowOverQuota }]),
    ['emails', 1, { key: 'k' }],
    ['emails', 1, 'k']
  ]
  for (const args of cases) await t.rejects(app.add('A', ...args), code('INVALID'))
  t.strictSame(await app.usage('A'), { requests: 0, databaseMs: 0, jobs: 0, storageBytes: 0 })
})

t.test("app.tenancy.usage follows the current tenant, and a scope's usage keeps its own", async (t) => {
  const { app } = await startService(t)
  const { run, usage: { add, get }, central } = app.tenancy
  const ofA = await run('A', ({ usage }) => usage)
  await run('B', async () => await Promise.all([add('emails', 2), ofA.add('emails', 5)]))
  t.strictSame([(await run('A', get)).emails, (await run('B', get)).emails], [5, 2])
  await t.rejects(add('emails'), code('NO_TENANT'))
  await t.rejects(run('A', () => central.usage.get()), code('NO_TENANT'))

  await app.tenancy.tenants.delete('A')
  await app.tenancy.tenants.purge('A', { releaseId: true })
  await app.tenancy.tenants.create({ id: 'A', slug: 'a' })
  for (const call of [ofA.get(), ofA.add('emails')]) await t.rejects(call, code('NOT_FOUND'))
})

t.test("an app's own resource named usage wins, whichever comes first, and requests are still counted", async (t) => {
  for (const isFirst of [true, false]) {
    const app = await buildApp(t)
    const addOwn = () => app.tenancy.addResource('usage', { open: ({ id }) => `own ${id}` })
    if (isFirst) addOwn()
    await app.register(tenantLimits)
    if (!isFirst) addOwn()
    app.get('/', async (request) => request.tenancy.usage)
    t.equal(await ask(app, 'a.app.test'), 'own A')
    t.equal(app.tenancy.stats().limits.unflushedTenants, 1)
  }
})

t.test('a refused request, and one for the central site, count for no tenant', async (t) => {
  const { app } = await startService(t)
  app.get('/central', { config: { tenancy: 'central' } }, async () => 'central')
  await app.tenancy.tenants.suspend('B')
  t.strictSame([await ask(app, 'app.test', '/central'), await ask(app, 'b.app.test')], ['central', '403 SUSPENDED'])
  t.strictSame(app.tenancy.stats().limits, { store: 'memory', unflushedTenants: 0, droppedCounts: 0 })
})

t.test('a failed creation leaves no usage, and a half-made tenant that is finished later can have some', async (t) => {
  const app = await buildApp(t)
  let [failsToProvision, failsToUndo] = [true, false]
  app.tenancy.addProvisioner('owner', {
    async provision (scope) {
      await scope.usage.add('seats')
      getPluginApi(app).countUsage(scope, 'jobs', 1)
      if (failsToProvision) throw new Error('No mail')
    },
    undo () { if (failsToUndo) throw new Error('Still no mail') }
  })
  await app.register(tenantLimits)
  const { tenants, run } = app.tenancy
  await t.rejects(tenants.create({ id: 'C' }), code('PROVISION_FAILED'))
  failsToUndo = true
  await t.rejects(tenants.create({ id: 'C' }), code('PROVISION_FAILED'))
  failsToProvision = false
  await tenants.provision('C')
  hasFields(t, await run('C', ({ usage }) => usage.get()), { seats: 1, jobs: 1 })
})

t.test("an app's provisioner sees the usage in a purge, and finishes when the purge is run again", async (t) => {
  const { app } = await startService(t)
  const seen = []
  app.tenancy.addProvisioner('billing', {
    async purge ({ usage, storage }) {
      await storage.delete('file')
      await usage.add('seats', -1)
      if (seen.push((await usage.get()).seats) === 1) throw new Error('No invoice')
    }
  })
  await app.add('A', 'seats', 3)
  await app.tenancy.tenants.delete('A')
  await t.rejects(app.tenancy.tenants.purge('A'), code('PURGE_FAILED'))
  await app.tenancy.tenants.purge('A')
  t.strictSame(seen, [2, undefined])
})

t.test('while the store is down, counts take one entry for each tenant and day, up to a limit', async (t) => {
  const stored = new Map()
  let [isDown, now] = [true, 86_400_000 - 20]
  async function flush (_sequence, entries) {
    if (isDown) throw new Error('Down')
    for (const { day, counts } of entries) stored.set(day, (stored.get(day) ?? 0) + counts.requests)
  }
  const counters = new Counters({ now: () => now, flush } as never, 5, (work) => work(), silent as never)
  t.teardown(() => counters.close())
  const a = { tenant: { id: 'A' } }
  const count = (id, amount = 1) => counters.count((id === 'A' ? a : { tenant: { id } }) as never, 'requests', amount)
  for (let round = 0; round < 50; round++) {
    if (round === 30) now = await sleep(40, 86_400_000)
    count('A')
    await t.rejects(counters.flush())
  }
  t.equal(counters.listUnflushed({ id: 'A', incarnation: '' }).length, 3, 'the unconfirmed batch and two days')
  for (const amount of [NaN, -1, Infinity, undefined, {}]) count('A', amount ?? null)
  for (let index = 0; index < MAX_ENTRIES; index++) count(`tenant-${index}`)
  t.equal(counters.droppedCounts, 2)
  isDown = false
  await until(() => counters.unflushedTenants === 0)
  t.strictSame(stored, new Map([[0, 30], [1, 20 + MAX_ENTRIES - 2]]))
})
