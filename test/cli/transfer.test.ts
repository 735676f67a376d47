import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { memoryApp, MIGRATIONS, project, until } from './project.js'

const server = await testPostgres(t)
t.jobs = 2

const APP = `
  import tenancy from 'fastify-tenancy'
  import tenantCache from 'fastify-tenancy/cache'
  import tenantPostgres from 'fastify-tenancy/postgres'
  import tenantStorage from 'fastify-tenancy/storage'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  import tenantTransfer from 'fastify-tenancy/transfer'
  export default async function (app) {
    const url = process.env.DATABASE_URL
    await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url }) })
    await app.register(tenantPostgres, {
      url, migrations: 'tenant', isolation: 'row',
      seed: ({ pg, tenant }) => pg.query('insert into notes (body) values ($1)', [tenant.slug])
    })
    await app.register(tenantStorage, { root: 'storage' })
    await app.register(tenantCache)
    await app.register(tenantTransfer)
  }`

/** Fills its memory cache, and ends once the entry has gone. */
const SERVER = `
  import { setTimeout as sleep } from 'node:timers/promises'
  import Fastify from 'fastify'
  import setUp from './app.js'
  const app = Fastify()
  await setUp(app)
  await app.tenancy.run('acme', async ({ cache }) => {
    await cache.set('key', 1)
    console.log('cached')
    while (await cache.has('key')) await sleep(20)
  })
  await app.close()`

async function withAcme (t) {
  const files = {
    ...MIGRATIONS,
    'app.js': APP,
    'server.js': SERVER,
    'add.js': "export default async ({ pg }) => { await pg.query(`insert into notes values ('later')`) }",
    'read.js': "export default async ({ pg }) => (await pg.query('select body from notes')).rows.map((row) => row.body)"
  }
  const made = await project(t, files, { env: { DATABASE_URL: await server.newDatabase() } })
  await made.cli('create', 'acme', '--id', 'acme', '--data', '{"apiKey":"hidden-value"}')
  return { ...made, read: async (slug) => (await made.json('run', 'read.js', '--tenants', slug)).value[0].value }
}

t.test("export, import and clone copy a tenant, and --replace restores it and clears a server's cache", async (t) => {
  const { cli, json, launch, has, read } = await withAcme(t)
  const exported = await cli('export', 'ACME', 'acme.tar.gz')
  t.match(exported.stdout, /^Exported acme to acme.tar.gz \(.*\)\n\nTABLE +ROWS\nnotes +1\n[^]*The cache is left out/)
  t.match(exported.stderr, /^\w+ notes$/m, 'progress goes to stderr')
  hasFields(t, await json('export', 'acme', 'acme.tar.gz'), { code: 2 }, 'replacing a file needs --yes')
  hasFields(t, await json('export', 'acme', 'other.tar.gz', '--dry-run'), { value: { status: 'planned' } })
  t.equal(has('other.tar.gz'), false)

  hasFields(t, await json('import', 'acme.tar.gz', '--slug', 'copy', '--dry-run'), {
    value: { status: 'planned', tenant: { slug: 'copy', data: { apiKey: '***' } } }
  })
  hasFields(t, await json('import', 'acme.tar.gz', '--slug', 'copy', '--isolation', 'schema'), {
    code: 0, value: { slug: 'copy', placement: { isolation: 'schema' } }
  })
  hasFields(t, await json('clone', 'copy', 'staging'), { code: 0, value: { slug: 'staging' } })
  t.strictSame(await read('staging'), ['acme'])
  t.match((await cli('import', 'acme.tar.gz', '--replace', 'staging', '--yes')).stderr, '--allow-other-tenant')
  hasFields(t, await json('import', 'acme.tar.gz', '--replace', 'staging', '--allow-other-tenant', '--dry-run'), {
    code: 0, value: { status: 'planned' }
  })

  await cli('run', 'add.js', '--tenants', 'acme')
  const unconfirmed = await cli('import', 'acme.tar.gz', '--replace', 'acme')
  t.match(unconfirmed.stderr, /This replaces all data and files of acme .* as of [^]*Pass --yes/)
  t.strictSame(await read('acme'), ['acme', 'later'])
  const running = launch([process.execPath, 'server.js'])
  await until(() => running.output.stdout.includes('cached'))
  t.match((await cli('import', 'acme.tar.gz', '--replace', 'acme', '--yes')).stdout, /^Restored acme/)
  t.strictSame(await read('acme'), ['acme'])
  hasFields(t, await running.ended, { code: 0 })
})

t.test('move moves a tenant, and drop-source asks before it destroys the old data', async (t) => {
  const { cli, json, read } = await withAcme(t)
  t.match((await cli('move', 'acme', '--isolation', 'schema', '--dry-run')).stdout, /^Would move acme\n {2}from rows/)
  hasFields(t, await json('move', 'acme', '--isolation', 'Schema'), {
    code: 0, value: { status: 'moved', to: { isolation: 'schema' } }
  })
  const unconfirmed = await cli('drop-source', 'acme')
  t.equal(unconfirmed.code, 2)
  t.match(unconfirmed.stderr, /for good:\n {2}rows in/)
  hasFields(t, await json('drop-source', 'acme', '--yes'), { code: 0, value: { status: 'dropped' } })
  t.match((await cli('drop-source', 'acme')).stdout, 'No move has left any data')
  t.strictSame(await read('acme'), ['acme'])
})

t.test('wrong usage and a missing plugin are reported', async (t) => {
  const { json } = await project(t, {
    'app.js': memoryApp("app.tenancy.addResource('transfer', { view: () => ({}) })")
  })
  hasFields(t, await json('export', 'acme', 'a.tar.gz'), { code: 1, value: { error: { code: 'PLUGIN_MISSING' } } })
  const usages = [['move', 'acme'], ['import', 'a', '--replace', 'acme', '--slug', 'b'], ['import', '-']]
  for (const args of usages) hasFields(t, await json(...args), { code: 2, value: { error: { code: 'USAGE' } } })
})

t.test('Ctrl-C stops an export, and leaves no file', async (t) => {
  const { start, folder, write } = await project(t, {
    'app.js': memoryApp(`
      await app.register(import('fastify-tenancy/transfer'))
      app.tenancy.addProvisioner('slow', {
        async * export () {
          yield { path: 'first', content: 'x' }
          await new Promise(() => {})
        },
        import () {}
      })`)
  })
  await write({ 'out/a.tar.gz': 'older' })
  const { output, ctrlC, ended } = start('export', 'acme', 'out/a.tar.gz', '--yes')
  await until(() => output.stderr.includes('writing slow'))
  ctrlC()
  const { code, stderr } = await ended
  t.equal(code, 130)
  t.match(stderr, /being undone[^]*error: Interrupted/)
  t.strictSame(await readdir(join(folder, 'out')), ['a.tar.gz'])
  t.equal(await readFile(join(folder, 'out/a.tar.gz'), 'utf8'), 'older')
})
