import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { ask, code, until } from '../helpers/app.js'
import { valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { dedicatedPostgres, query } from '../helpers/postgres.js'
import { redisServer, testRedis } from '../helpers/redis.js'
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
import { dumpFiles, restoreFiles, restoreRedis } from './snapshots.js'

const load: Load = (entry) => import(`../../plugins/${entry}.js`)
const fixtures = join(import.meta.dirname, 'fixtures')
const bodies = async (db, table: string): Promise<string> =>
  (await valuesOf(db, `select body from ${table} order by 1`)).join()

function open (app, link: string): Promise<string> {
  const { host, pathname, search } = new URL(link)
  return ask(app, host, pathname + search)
}

for (const name of await readdir(fixtures)) {
  const read = (file: string): Promise<string> => readFile(join(fixtures, name, file), 'utf8')
  const { contexts, database, roles, stores, signedUrls, notices } = JSON.parse(await read('values.json'))

  await t.test(`${name}: tenantTable still writes the SQL that users' migrations hold`, async (t) => {
    const { used, mapped } = await tablesOf(load, { contexts })
    t.equal(await sqlOf(used), await read('migration.sql'))
    t.equal(await sqlOf(mapped), await read('mapped-columns.sql'))
  })

  await t.test(`${name}: an app boots on what that release left`, { skip: redisServer.skip }, async (t) => {
    const folder = await mkdtemp(join(tmpdir(), 'test-formats-'))
    t.teardown(() => rm(folder, { recursive: true, force: true }))
    await restoreFiles(folder, { 'migrations/0000_init.sql': await read('migration.sql') })
    await restoreFiles(join(folder, 'storage'), JSON.parse(await read('files.json')))
    const client = (await testRedis(t)).client({ db: 0 })
    await restoreRedis(client, JSON.parse(await read('redis.json')))
    // The dumps name the superuser `postgres`, its roles and its database.
    const { url } = await dedicatedPostgres(t)
    for (const role of roles) await query(url, `create role ${role} nologin; grant ${role} to postgres`)
    await query(url, `create database ${database}`)
    await query(url, await read('central.sql'))
    await query(Object.assign(new URL(url), { pathname: database }).href, await read('tenant.sql'))

    const apps = {
      postgres: await fullApp(load, { url, client, folder, contexts }),
      redis: await redisApp(load, { client, contexts })
    }
    t.teardown(() => Promise.all(Object.values(apps).map((app) => app.close())))
    const { tenancy } = apps.postgres
    const jobs = { mail: [], projects: [] }
    tenancy.work('mail', (job) => {
      jobs.mail.push(`${job.id} for ${job.data.id} as ${tenancy.current?.id ?? 'central'}`)
    })
    tenancy.work('projects', async (job, { db }) => { jobs.projects.push(await bodies(db, 'secrets')) })
    await Promise.all(Object.values(apps).map((app) => app.ready()))

    for (const [store, app] of Object.entries(apps)) {
      const { tenants, run, runSerialized, on } = app.tenancy
      const { serialized, serializedWithContexts, login } = stores[store]

      await t.test(`the ${store} store finds its tenants by each name, and a branch by its owner`, async (t) => {
        t.strictSame(
          await Promise.all(
            ['acme.example', 'north.app.test', 'globex.app.test', 'big.app.test'].map((host) => ask(app, host))
          ),
          ACTIVE
        )
        hasFields(t, await tenants.get(ROW), {
          slug: 'acme',
          domains: ['acme.example'],
          type: 'shop',
          data: { plan: 'pro', seats: 5 }
        })
        t.strictSame((await tenants.list({ status: 'active' })).map(({ id }) => id).sort(), ACTIVE.toSorted())
        t.strictSame((await tenants.descendants(ROW)).map(({ id }) => id), [BRANCH])
        t.equal(await run(BRANCH, (scope) => scope.owner.id), ROW)
        await t.rejects(tenants.create({ domains: ['acme.example'] }), code('CONFLICT'))
      })

      await t.test(`the ${store} store's bookkeeping holds maintenance, an earlier status, a retired id and an unfinished creation`, async (t) => {
        hasFields(t, await app.inject({ url: '/', headers: { host: 'paused.app.test' } }), {
          statusCode: 503,
          body: /Back soon/,
          headers: { 'retry-after': '7' }
        })
        t.equal(await ask(app, 'paused.app.test', '/', { 'x-tenancy-bypass': BYPASS }), 'paused')
        t.equal((await tenants.restore('left')).status, 'suspended')
        await t.rejects(tenants.create({ id: 'gone' }), code('CONFLICT'))
        t.equal((await tenants.provision('half')).status, 'active')
      })

      await t.test(`a change notice of the ${store} store is heard`, async (t) => {
        const heard = []
        t.teardown(on('updated', ({ tenant, remote }) => heard.push([tenant.id, remote]), { remote: true }))
        const { channel, payload } = notices[store]
        await (store === 'redis'
          ? client.publish(channel, payload)
          : query(url, 'select pg_notify($1, $2)', [channel, payload]))
        await until(() => heard.length > 0)
        t.strictSame(heard, [[ROW, true]])
      })

      await t.test(`a serialized scope is entered, over the ${store} store`, async (t) => {
        t.equal(await runSerialized(serialized, (scope) => scope.tenant.id), ROW)
        if (contexts) {
          t.strictSame(await runSerialized(serializedWithContexts, (scope) => ({ ...scope.context })), {
            project: { id: 2 },
            locale: { id: 'de' }
          })
        }
      })

      if (contexts) {
        await t.test(`a login token kept in ${store} works once`, async (t) => {
          t.strictSame([await open(app, login), await open(app, login)], ['ann /inbox', '403 HANDOFF_REFUSED'])
        })
      }
    }

    await t.test('placements lead each tenant to its own rows, under the role that it had', async (t) => {
      for (const [id, isolation] of [[ROW, 'row'], [BRANCH, 'row'], [SCHEMA, 'schema'], [DATABASE, 'database']]) {
        t.equal((await tenancy.placement(id)).isolation, isolation)
        t.equal(await tenancy.run(id, ({ db }) => bodies(db, 'notes')), id)
        t.strictSame(
          await tenancy.run(id, ({ db }) => valuesOf(db, 'select current_user')),
          roles.filter((role) => role.includes(`_${isolation}_`))
        )
      }
      t.equal((await tenancy.placement('half')).isolation, 'row', 'the one that was asked for before the upgrade')
      const problems = await tenancy.doctor()
      t.strictSame(problems.map(({ kind, tenantId }) => [kind, tenantId]), [['not-upgraded', SCHEMA]])
      await tenancy.migrations.upgrade()
      t.strictSame(await tenancy.doctor(), [])
    })

    if (contexts) {
      await t.test('the policies for sharing and contexts still hold', async (t) => {
        const sees = (id, table, keys = {}) =>
          tenancy.run(id, (scope) => scope.withContext(keys, ({ db }) => bodies(db, table)))
        t.strictSame(
          [await sees(BRANCH, 'customers'), await sees(BRANCH, 'boards'), await sees(ROW, 'customers')],
          ['acme,north', 'acme,north', 'acme']
        )
        for (const id of ACTIVE) {
          t.strictSame(
            [await sees(id, 'tasks', { project: 1 }), await sees(id, 'tasks')],
            [`${id} 1`, `${id} 1,${id} 2`]
          )
        }
        await t.rejects(sees(ROW, 'secrets'), code('NO_CONTEXT'))
      })
    }

    await t.test('cache entries, Redis keys, files and signed URLs are found by their owners', async (t) => {
      for (const id of ['central', ...ACTIVE]) {
        const { cache, redis, storage } = id === 'central' ? tenancy.central : await tenancy.run(id, (scope) => scope)
        t.strictSame(await cache.get('value'), cachedFor(id))
        await cache.deleteByTag('tag')
        t.equal(await cache.has('value'), false)
        const found = [
          redis.get('key'),
          storage.get('docs/Résumé.txt'),
          storage.disk('public').get('logo.txt'),
          open(apps.postgres, signedUrls[id])
        ]
        t.strictSame((await Promise.all(found)).map(String), [id, id, id, id])
      }
    })

    await t.test('waiting jobs run as their tenants, and a schedule is found by its id', async (t) => {
      const expected = {
        mail: ['central', ...ACTIVE].map((id) => `job:1 for ${id} as ${id}`),
        projects: contexts ? ['acme 2'] : []
      }
      await until(
        () => jobs.mail.length >= expected.mail.length && jobs.projects.length >= expected.projects.length,
        20_000
      )
      t.strictSame(jobs, expected)
      hasFields(t, await tenancy.run(ROW, ({ queue }) => queue('reports').getJobScheduler('yearly')), {
        pattern: '0 0 1 1 *',
        template: { data: { id: ROW } }
      })
    })

    await t.test('the ledgers take the next migration, and no earlier one again', async (t) => {
      await restoreFiles(folder, { 'migrations/0001_next.sql': 'alter table notes add column pinned boolean' })
      const results = await tenancy.migrations.run({ tenants: [ROW, SCHEMA, DATABASE] })
      t.strictSame(
        results.map(({ status, migrations }) => [status, ...migrations]),
        Array(3).fill(['changed', '0001_next'])
      )
    })

    await t.test('a purge finds what the release made, and a new tenant with the id gets the same names', async (t) => {
      for (const id of [SCHEMA, DATABASE]) {
        const { isolation, ...names } = await tenancy.placement(id)
        await tenancy.tenants.delete(id)
        await tenancy.tenants.purge(id, { releaseId: true })
        await tenancy.tenants.create({ id, slug: isolation, database: { isolation } })
        hasFields(t, await tenancy.placement(id), names)
        t.strictSame(
          await tenancy.run(id, async ({ db, redis }) => [await bodies(db, 'notes'), await redis.get('key')]),
          ['', null]
        )
      }
      t.strictSame(new Set(Object.values(await dumpFiles(join(folder, 'storage')))), new Set(['central', ROW, BRANCH]))
    })
  })
}
