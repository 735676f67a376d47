// Writes a new fixture with a build of any release. See docs/internals/changing-formats.md.
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import postgres from 'postgres'
import { until } from '../helpers/app.js'
import { dedicatedPostgres, query } from '../helpers/postgres.js'
import { testRedis } from '../helpers/redis.js'
import {
  ACTIVE,
  BRANCH,
  BYPASS,
  cachedFor,
  DATABASE,
  fullApp,
  redisApp,
  ROW,
  SCHEMA,
  sqlOf,
  tablesOf,
  type Load
} from './app.js'
import { dumpFiles, dumpRedis, restoreFiles } from './snapshots.js'

const [name, checkout = '.'] = process.argv.slice(2)
if (name === undefined) throw new Error('Usage: tsx test/formats/record.ts NAME [BUILT_CHECKOUT]')
const target = join(import.meta.dirname, 'fixtures', name)
if (existsSync(target)) throw new Error(`The fixture ${name} exists, and a fixture never changes. Choose another name`)

const pathOf = (entry: string): string => resolve(checkout, `dist/plugins/${entry}.js`)
const load: Load = (entry) => import(pathToFileURL(pathOf(entry)).href)
const contexts = existsSync(pathOf('context'))
const teardowns: Array<() => unknown> = []
const owner = { teardown: (work) => teardowns.unshift(work) }

/** Links and tokens that are made in the year 2100 are good until then. */
async function lasting<T> (work: () => Promise<T>): Promise<T> {
  const { now } = Date
  Date.now = () => Date.UTC(2100, 0)
  return await work().finally(() => { Date.now = now })
}

/** A tenant in each status, and the ways in that the registry hands out. */
async function fillRegistry ({ tenancy }, placed: (isolation: string) => object) {
  const { tenants } = tenancy
  await tenants.create({ id: ROW, domains: ['acme.example'], type: 'shop', data: { plan: 'pro' }, ...placed('row') })
  await tenants.create({ id: BRANCH, parentId: ROW, sharing: 'shared', ...placed('row') })
  await tenants.create({ id: SCHEMA, slug: 'globex', ...placed('schema') })
  await tenants.create({ id: Number(DATABASE), slug: 'big', ...placed('database') })
  await tenants.create({ id: 'half', ...placed('row') }, { provision: false })
  for (const id of ['paused', 'left', 'gone']) await tenants.create({ id, ...placed('row') })
  await tenants.startMaintenance('paused', { message: 'Back soon', retryAfter: 7, secret: BYPASS })
  await tenants.suspend('left')
  await tenants.delete('left')
  await tenants.delete('gone')
  await tenants.purge('gone')
  return {
    serialized: await tenancy.run(ROW, () => tenancy.serialize()),
    ...contexts && {
      serializedWithContexts: await tenancy.run(ROW, (scope) =>
        scope.withContext({ project: 2, locale: 'de' }, () => tenancy.serialize())
      ),
      login: await lasting(() => tenancy.handoff(SCHEMA, { userId: 'ann', to: '/inbox' }))
    }
  }
}

async function fillResources ({ cache, redis, storage, queue }, id: string): Promise<string> {
  await cache.set('value', cachedFor(id), { tags: ['tag'] })
  await redis.set('key', id)
  await storage.put('docs/Résumé.txt', id)
  await storage.disk('public').put('logo.txt', id)
  await queue('mail').add('welcome', { id }, { jobId: 'job:1' })
  return await lasting(() => storage.signedUrl('docs/Résumé.txt', { expiresIn: 60_000 }))
}

function dumpDatabase (url: string, database: string): string {
  const dump = execFileSync('pg_dump', [
    '--inserts',
    '--no-owner',
    Object.assign(new URL(url), { pathname: database }).href
  ])
  // Comments, and commands that only psql knows.
  return dump.toString().replace(/^(?:(?:--|\\).*)?\n/gm, '')
}

try {
  const folder = await mkdtemp(join(tmpdir(), 'fixture-'))
  owner.teardown(() => rm(folder, { recursive: true }))
  const { url } = await dedicatedPostgres(owner)
  const redis = await testRedis(owner)
  const client = redis.client({ db: 0 })
  const { used, mapped } = await tablesOf(load, { contexts })
  const migration = await sqlOf(used)
  await restoreFiles(folder, { 'migrations/0000_init.sql': migration })

  const app = await fullApp(load, { url, client, folder, contexts })
  owner.teardown(() => app.close())
  const second = await redisApp(load, { client, contexts })
  owner.teardown(() => second.close())
  await Promise.all([app.ready(), second.ready()])
  const { tenancy } = app
  const stores = {
    postgres: await fillRegistry(app, (isolation) => ({ database: { isolation } })),
    redis: await fillRegistry(second, () => ({}))
  }

  const signedUrls = { central: await fillResources(tenancy.central, 'central') }
  for (const id of ACTIVE) {
    await tenancy.run(id, async (scope) => {
      signedUrls[id] = await fillResources(scope, id)
      await scope.db.insert(used.notes).values({ body: id })
      if (!contexts) return
      for (const table of [used.customers, used.boards]) await scope.db.insert(table).values({ body: id })
      for (const project of [1, 2]) {
        for (const table of [used.tasks, used.secrets]) {
          await scope.withContext({ project }, ({ db }) => db.insert(table).values({ body: `${id} ${project}` }))
        }
      }
    })
  }
  await tenancy.run(ROW, async (scope) => {
    await scope.queue('reports').upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' }, { data: { id: ROW } })
    if (contexts) await scope.withContext({ project: 2 }, ({ queue }) => queue('projects').add('archive', {}))
  })

  const notices: Record<string, { channel: string, payload: string }> = {}
  const sql = postgres(url)
  owner.teardown(() => sql.end())
  await sql.listen('tenancy', (payload) => { notices.postgres = { channel: 'tenancy', payload } })
  await redis
    .client()
    .on('pmessage', (pattern, channel, payload) => {
      notices.redis = { channel, payload }
    })
    .psubscribe('*:store:*')
  for (const each of [app, second]) await each.tenancy.tenants.update(ROW, { data: { seats: 5 } })
  await until(() => Object.keys(notices).length === 2)

  const roles = await query(url, "select rolname from pg_roles where rolname like 'tenancy%' order by 1")
  const { database } = await tenancy.placement(DATABASE)
  const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`
  const files = {
    'migration.sql': migration,
    'mapped-columns.sql': await sqlOf(mapped),
    'central.sql': dumpDatabase(url, 'postgres'),
    'tenant.sql': dumpDatabase(url, database),
    'redis.json': json(await dumpRedis(client)),
    'files.json': json(await dumpFiles(join(folder, 'storage'))),
    'values.json': json({ contexts, database, roles: roles.map(({ rolname }) => rolname), stores, signedUrls, notices })
  }
  await mkdir(target, { recursive: true })
  for (const [file, text] of Object.entries(files)) await writeFile(join(target, file), text)
} finally {
  for (const teardown of teardowns) await teardown()
}
