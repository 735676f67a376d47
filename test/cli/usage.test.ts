import { rename } from 'node:fs/promises'
import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { parsePeriod } from '../../lib/cli/period.js'
import { formatDay } from '../../lib/features/limits/periods.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { memoryApp, project } from './project.js'

const server = await testPostgres(t)
t.jobs = 2

const APP = `
  import tenancy from 'fastify-tenancy'
  import tenantLimits from 'fastify-tenancy/limits'
  import tenantStorage from 'fastify-tenancy/storage'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  export default async function (app) {
    const url = process.env.DATABASE_URL
    await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url }) })
    await app.register(tenantLimits, { url })
    await app.register(tenantStorage, { root: 'storage' })
    app.get('/', async () => 'hello')
  }`

const SERVER = `
  import Fastify from 'fastify'
  import setUp from './app.js'
  const app = Fastify()
  await setUp(app)
  for (const [id, requests, emails] of [['acme', 1, 9], ['bolt', 3, 0], ['gone', 2, 1]]) {
    await app.tenancy.tenants.create({ id, slug: id })
    for (let count = 0; count < requests; count++) await app.inject({ url: '/', headers: { host: id + '.example.com' } })
    await app.tenancy.run(id, async ({ usage, storage }) => {
      await usage.add('emails', emails)
      await storage.put('file', Buffer.alloc(requests * 1000))
    })
  }
  await app.tenancy.tenants.delete('gone')
  await app.close()`

async function withUsage (t) {
  const url = await server.newDatabase()
  const made = await project(t, { 'app.js': APP, 'server.js': SERVER }, { env: { DATABASE_URL: url } })
  hasFields(t, await made.launch([process.execPath, 'server.js']).ended, { code: 0, stderr: '' })
  return { ...made, url }
}

t.test('usage lists the heaviest tenants of a period, deleted ones too', async (t) => {
  const { cli, json, url } = await withUsage(t)
  const today = Math.floor(Date.now() / 86_400_000)
  await query(url, `insert into tenancy.usage_days values ('acme', ${today - 40}, 'requests', 100)`)
  const { stdout } = await cli('usage', '--limit', '2')
  t.match(stdout, /^SLUG +requests +databaseMs +jobs +storageBytes +emails\nbolt +3 +0 +0 +3.0 kB +0\ngone +2 /)
  t.match(stdout, /\n2 of 3 tenants by requests, from \d{4}-\d\d-01 to .* in UTC\n$/)

  const [from, to] = [formatDay(today - 40), formatDay(today)]
  const { value } = await json('usage', '--period', `${from}..${to}`, '--sort', 'emails')
  t.strictSame(value.map(({ slug }) => slug), ['acme', 'gone', 'bolt'])
  const usage = { requests: 101, databaseMs: 0, jobs: 0, emails: 9, storageBytes: 1000 }
  t.strictSame(value[0], { tenantId: 'acme', slug: 'acme', status: 'active', from, to, usage, totals: { emails: 9 } })
  hasFields(t, (await json('usage', '--period', from, '--tenants', 'acme')).value, [{ usage: { requests: 100 } }])

  hasFields(t, await cli('usage', '--sort', 'email'), { code: 0, stderr: /They have requests, .*, emails/ })
  hasFields(t, await cli('usage', '--period', '2001-01'), { code: 1, stderr: /kept for 400 days/ })
  hasFields(t, await cli('usage', '--period', '2999-01'), { code: 2, stderr: /begins after today/ })
})

t.test('recount corrects the stored bytes, and no command takes a missing volume for no files', async (t) => {
  const { json, write, folder } = await withUsage(t)
  const readBytes = async () => (await json('usage', '--tenants', 'acme')).value[0].usage.storageBytes
  t.equal(await readBytes(), 1000)
  await write({ 'storage/public/v1/default/tenants/acme/copied': 'by hand' })
  hasFields(t, (await json('recount', '--tenants', 'acme')).value, [{ value: { storageBytes: 1007, before: 1000 } }])

  await rename(join(folder, 'storage'), join(folder, 'unmounted'))
  const error = { message: /Mount the volume/ }
  hasFields(t, await json('recount', '--tenants', 'acme'), { code: 1, value: [{ status: 'failed', error }] })
  hasFields(t, await json('usage', '--sort', 'storageBytes'), {
    stderr: /The files of 2 tenants could not be measured/,
    value: [1007, null, null].map((storageBytes) => ({ usage: { storageBytes } }))
  })
})

t.test('the commands refuse an app that has no limits plugin, or keeps usage in memory', async (t) => {
  const { json } = await project(t, {
    'app.js': memoryApp(),
    'memory.js': memoryApp("await app.register(import('fastify-tenancy/limits'))")
  })
  hasFields(t, await json('usage'), { code: 1, value: { error: { code: 'PLUGIN_MISSING' } } })
  for (const command of ['usage', 'recount']) {
    hasFields(t, await json(command, '--app', 'memory.js'), { code: 1, value: { error: { message: /server's memory/ } } })
  }
})

t.test('an app that keeps usage in Redis does not load the Postgres driver', { skip: redisServer.skip }, async (t) => {
  const { url } = await testRedis(t)
  const { json, launch } = await project(t, {
    'app.js': memoryApp(`
      const { Redis } = await import('ioredis')
      await app.register(import('fastify-tenancy/limits'), { redis: new Redis('${url}', { lazyConnect: true }) })`),
    'hooks.js': `export function resolve (name, context, next) {
      if (name === 'postgres') throw new Error('The Postgres driver was loaded')
      return next(name, context)
    }`,
    'server.js': `
      import { register } from 'node:module'
      import Fastify from 'fastify'
      register('./hooks.js', import.meta.url)
      const app = Fastify()
      await (await import('./app.js')).default(app)
      await app.tenancy.run('b2', ({ usage }) => usage.add('emails', 4))
      await app.close()`
  }, { peers: ['ioredis'] })
  hasFields(t, await launch([process.execPath, 'server.js']).ended, { code: 0, stderr: '' })
  const { value } = await json('usage', '--sort', 'emails')
  hasFields(t, value, [{ slug: 'bolt', usage: { emails: 4 } }, { slug: 'acme' }])
})

t.test('a period is a real day, a month or a range of those', async (t) => {
  const parse = (text) => Object.values(parsePeriod(text, '--period')).map(formatDay).join(' ')
  t.equal(parse('2032-02'), '2032-02-01 2032-02-29')
  t.equal(parse('2031-11..2031-12'), '2031-11-01 2031-12-31')
  for (const text of ['2031-02-29', '2031-13', '2031', '2031-1', '2031-01..', '2031-02..2031-01', '1..2..3', 'today']) {
    t.throws(() => parse(text), { code: 'USAGE' }, text)
  }
  const days = fc.sample(fc.nat(100_000), { seed: 18, numRuns: 200 })
  t.strictSame(days.map((day) => parsePeriod(formatDay(day), '--period')), days.map((day) => ({ from: day, to: day })))
})
