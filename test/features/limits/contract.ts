// What every store of usage must do, as apps see it. store-contract.ts has the cases that need another day or a crash.
import { readFile } from 'node:fs/promises'
import { Readable } from 'node:stream'
import { getPluginApi } from '../../../plugins/plugin.js'
import { code, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testStoreContract } from './store-contract.js'
import { listFiles, manualUpload, outcome, startService, tally } from './support.js'

const times = <T>(count: number, call: (index: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, index) => call(index)))

/** `createOptions` gives the plugin's options for an empty store. A store in memory has only one process. */
export function testUsageContract (t, createOptions: () => Promise<object>, { isShared = true } = {}): void {
  async function start (t, plan, options = {}) {
    const service = await startService(t, { ...await createOptions(), ...options })
    const { app } = service
    for (const id of ['A', 'B']) await app.setPlan(id, plan)
    const other = isShared ? await service.start() : app
    return { ...service, other, either: (index) => index % 2 === 0 ? app : other }
  }

  testStoreContract(t, createOptions, isShared)

  t.test('a quota is exact when processes add at once, and is spent by its own tenant only', async (t) => {
    const { app, other, either } = await start(t, { quotas: { emails: { max: 500, per: 'month' } } })
    const outcomes = await times(900, (index) => outcome(either(index).add('A', 'emails', 1)))
    t.strictSame(tally(outcomes), { QUOTA_EXCEEDED: 400, ok: 500 })
    t.strictSame(await other.usage('A'), { requests: 0, databaseMs: 0, jobs: 0, emails: 500, storageBytes: 0 })
    t.equal((await app.usage('B')).emails, 0)
    t.equal(await app.add('B', 'emails', 500), 500)
  })

  t.test('passing a quota adds nothing, and says when to retry only if the quota renews', async (t) => {
    const { app } = await start(t, { quotas: { calls: { max: 5, per: 'day' }, seats: { max: 5 }, none: { max: 0 } } })
    await app.add('A', 'calls', 3)
    const daily = await app.add('A', 'calls', 3).catch((error) => error)
    hasFields(t, daily, { code: 'FST_TENANCY_QUOTA_EXCEEDED', statusCode: 429 })
    const renewsAt = Date.now() + daily.headers['retry-after'] * 1000
    t.ok(Math.abs(renewsAt - new Date().setUTCHours(24, 0, 0, 0)) < 5000)
    t.equal((await app.add('A', 'seats', 6).catch((error) => error)).headers, undefined)
    await t.rejects(app.add('A', 'none'), code('QUOTA_EXCEEDED'))
    hasFields(t, await app.usage('A'), { calls: 3, seats: 0, none: 0 })
    t.equal(await app.add('A', 'calls', 2), 5)
  })

  t.test('a new plan keeps what is used, and a negative amount is never refused and stops at zero', async (t) => {
    const { app } = await start(t, {})
    t.equal(await app.add('A', 'seats', 8), 8, 'a name with no quota is counted')
    await app.setPlan('A', { quotas: { seats: { max: 5, per: 'month' } } })
    await t.rejects(app.add('A', 'seats', 1), code('QUOTA_EXCEEDED'))
    t.equal(await app.add('A', 'seats', 0), 8)
    t.equal(await app.add('A', 'seats', -1), 7)
    t.equal(await app.add('A', 'seats', -100), 0)
    await t.rejects(app.add('A', 'seats', 6), code('QUOTA_EXCEEDED'))
  })

  t.test('allowOverQuota counts past the quota, in its period, and for that call only', async (t) => {
    const { app, other } = await start(t, { quotas: { seats: { max: 5 }, calls: { max: 1, per: 'day' } } })
    t.equal(await app.add('A', 'seats', 8, { allowOverQuota: true }), 8)
    t.equal(await app.add('A', 'calls', 3, { allowOverQuota: true }), 3)
    for (const options of [{}, { allowOverQuota: false }]) {
      await t.rejects(other.add('A', 'seats', 1, options), code('QUOTA_EXCEEDED'))
    }
    await t.rejects(app.add('A', 'seats', Number.MAX_SAFE_INTEGER, { allowOverQuota: true }), code('INVALID'))
    hasFields(t, await other.usage('A'), { seats: 8, calls: 3 })
    t.equal((await app.usage('B')).seats, 0)
  })

  t.test('an idempotency key counts once, for one name of one tenant, and a refusal does not use it up', async (t) => {
    const { app, other, either } = await start(t, { quotas: { emails: { max: 3 } } })
    const key = { idempotencyKey: 'job:1' }
    t.strictSame(await times(6, (index) => either(index).add('A', 'emails', 3, key)), [3, 3, 3, 3, 3, 3])
    t.equal(await other.add('B', 'emails', 2, key), 2)
    t.equal(await other.add('A', 'texts', 1, key), 1)
    await t.rejects(app.add('A', 'emails', -3, key), code('CONFLICT'))

    const later = { idempotencyKey: 'job:2' }
    await t.rejects(app.add('A', 'emails', 1, later), code('QUOTA_EXCEEDED'))
    await app.setPlan('A', { quotas: { emails: { max: 10 } } })
    t.strictSame([await app.add('A', 'emails', 1, later), await app.add('A', 'emails', 1, later)], [4, 4])
  })

  t.test('odd names and ids stay apart, and the largest amounts stay exact', async (t) => {
    const { app } = await start(t, { quotas: { 'ai.tokens:in-1': { max: 1 } } })
    const names = ['constructor', 'toString', 'toJSON', 'then']
    const ids = ['a', 'A:quotas', '__proto__', 'é"\\ *{', "x'); --"]
    for (const [index, id] of ids.entries()) {
      await app.tenancy.tenants.create({ id, slug: `odd-${index}` })
      for (const name of names) await app.add(id, name, index + 1)
    }
    for (const [index, id] of ids.entries()) {
      const usage = await app.usage(id)
      t.strictSame(names.map((name) => usage[name]), names.map(() => index + 1))
    }
    t.equal(await app.add('A', 'ai.tokens:in-1'), 1)
    await app.add('A', 'big', Number.MAX_SAFE_INTEGER - 1)
    t.equal(await app.add('A', 'big', 1), Number.MAX_SAFE_INTEGER)
    await t.rejects(app.add('A', 'big', 1), code('INVALID'))
    t.strictSame(tally(await times(201, (index) => outcome(app.add('B', `name${index}`)))), { INVALID: 1, ok: 200 })
  })

  t.test('get() counts each request once, before, during and after its flush', async (t) => {
    const { app, other } = await start(t, {}, { flushInterval: 1 })
    const seen = []
    for (let index = 0; index < 40; index++) {
      await app.visit('a')
      seen.push((await app.usage('A')).requests)
    }
    t.strictSame(seen, Array.from({ length: 40 }, (_, index) => index + 1))
    await app.tenancy.run('B', (scope) => getPluginApi(app).countUsage(scope, 'searches', 7))
    await until(() => app.tenancy.stats().limits.unflushedTenants === 0)
    t.equal((await other.usage('A')).requests, 40)
    t.strictSame(await other.usage('B'), { requests: 0, databaseMs: 0, jobs: 0, searches: 7, storageBytes: 0 })
  })

  t.test('a purge removes usage, and no late flush reaches a new tenant with the id', async (t) => {
    const { app, other } = await start(t, {}, { flushInterval: 60_000 })
    const { tenants } = app.tenancy
    for (const id of ['A', 'B']) await app.add(id, 'emails', 4, { idempotencyKey: 'k' })
    await app.upload('A', 'file', 10)
    await other.visit('a')
    await tenants.delete('A')
    await tenants.purge('A', { releaseId: true })
    await tenants.create({ id: 'A', slug: 'a' })
    if (isShared) await other.close()
    t.strictSame(await app.usage('A'), { requests: 0, databaseMs: 0, jobs: 0, storageBytes: 0 })
    t.equal(await app.add('A', 'emails', 1, { idempotencyKey: 'k' }), 1)
    t.equal((await app.usage('B')).emails, 4)
  })

  t.test('an upload is refused as soon as it passes the limit, and leaves nothing', async (t) => {
    const { app, root } = await start(t, { storageBytes: 1000 })
    await app.upload('A', 'kept', 'old')
    let sent = 0
    const endless = Readable.from((function * () { for (;;) { sent++; yield Buffer.alloc(100) } })())
    await t.rejects(app.upload('A', 'kept', endless), code('QUOTA_EXCEEDED'))
    t.ok(sent < 50 && endless.destroyed)
    t.strictSame(await listFiles(root), ['kept'])
    t.equal(await app.tenancy.run('A', ({ storage }) => readFile(storage.path('kept'), 'utf8')), 'old')
    await app.tenancy.run('A', ({ storage }) => storage.disk('public').put('kept', Buffer.alloc(997)))
    await t.rejects(app.upload('A', 'more', 1), code('QUOTA_EXCEEDED'))
    await app.upload('B', 'kept', 1000)
    await app.tenancy.central.storage.put('central', Buffer.alloc(5000))
    t.strictSame([await app.bytes('A'), await app.bytes('B')], [1000, 1000])
  })

  t.test('uploads in several processes fill the limit and cannot pass it together', async (t) => {
    const { app, either, root } = await start(t, { storageBytes: 1000 })
    const outcomes = await times(30, (index) => outcome(either(index).upload('A', `file-${index}`, 100)))
    t.strictSame(tally(outcomes), { QUOTA_EXCEEDED: 20, ok: 10 })
    t.equal((await listFiles(root)).length, 10)
    t.equal(await app.bytes('A'), 1000)
  })

  t.test('of two streams that do not fit together one is kept, and a failed one frees its bytes', async (t) => {
    const { app, other } = await start(t, { storageBytes: 1000 })
    const [first, second] = [manualUpload(), manualUpload()]
    const uploads = [app.upload('A', '1', first.chunks), other.upload('A', '2', second.chunks)]
    const outcomes = Promise.all(uploads.map(outcome))
    for (let step = 0; step < 2; step++) for (const each of [first, second]) await each.send(300)
    first.end()
    second.end()
    t.strictSame(tally(await outcomes), { QUOTA_EXCEEDED: 1, ok: 1 })

    async function * broken () {
      yield Buffer.alloc(400)
      throw new Error('The client left')
    }
    t.equal(await outcome(app.upload('A', '3', broken())), 'The client left')
    await other.upload('A', '4', 400)
    t.equal(await app.bytes('A'), 1000)
  })

  t.test('a tenant over its limit can shrink and delete files, and cannot grow one', async (t) => {
    const { app } = await start(t, { storageBytes: 1000 })
    await app.upload('A', 'one', 600)
    await app.upload('A', 'one', 900)
    await app.upload('A', 'two', 100)
    await app.setPlan('A', { storageBytes: 200 })
    await app.upload('A', 'one', 500)
    await t.rejects(app.upload('A', 'two', 101), code('QUOTA_EXCEEDED'))
    t.equal(await app.bytes('A'), 600)
    for (const key of ['one', 'one', 'missing']) await app.remove('A', key)
    t.equal(await app.bytes('A'), 100)
  })

  t.test('concurrent overwrites and deletions of one file all succeed, and keep the count right', async (t) => {
    const { app, either } = await start(t, { storageBytes: 1000 })
    await app.upload('A', 'other', 100)
    await times(24, (index) =>
      index % 5 === 3 ? either(index).remove('A', 'file') : either(index).upload('A', 'file', 900 - index))
    const listed = await app.tenancy.run('A', ({ storage }) => Readable.from(storage.list()).toArray())
    t.equal(await app.bytes('A'), listed.reduce((sum, { size }) => sum + size, 0))
  })
}
