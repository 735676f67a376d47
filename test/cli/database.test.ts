import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import t from 'tap'
import { query, testPostgres } from '../helpers/postgres.js'
import { DATABASE_APP, MIGRATIONS, project, statuses, until } from './project.js'

const server = await testPostgres(t)
t.jobs = 2

async function fleet (t, tenants: Record<string, string>) {
  const url = await server.newDatabase()
  const made = await project(t, { 'app.js': DATABASE_APP, ...MIGRATIONS }, { peers: ['drizzle-orm'], env: { DATABASE_URL: url } })
  for (const [slug, isolation] of Object.entries(tenants)) {
    t.match(await made.json('create', slug, '--id', slug, '--isolation', isolation), { code: 0, value: { placement: { isolation } } })
  }
  return { ...made, url }
}

t.test('a fleet in all three modes is migrated, rolled back, seeded and purged', async (t) => {
  const { cli, json, write, url, folder } = await fleet(t, { big: 'database', mid: 'schema', small: 'row' })
  const all = (status) => ({ big: status, mid: status, small: status })
  const run = async (...args) => {
    const { code, value } = await json(...args)
    return [code, statuses(value)]
  }
  await write({ 'rows.js': "export default ({ db }) => db.execute('select * from notes')" })
  const rows = async () => Object.fromEntries((await json('run', 'rows.js')).value.map(({ slug, value }) => [slug, value.map(({ body, done }) => `${body} ${done}`)]))
  t.match(await cli('doctor'), { code: 0, stdout: '0 problems found\n' })

  await write({ 'tenant/0001_done.sql': "alter table notes add done boolean default false, add check (body <> 'mid')" })
  t.match(await cli('migrate', '--dry-run'), { code: 0, stdout: /big +planned +0000_notes +would apply 0001_done/ })
  t.same(await run('status'), [1, { central: 'current', ...all('behind') }])
  t.match(await cli('doctor'), { code: 1, stdout: /behind: .*big.*\n {2}Cure: / })
  t.match(await cli('migrate'), { code: 1, stdout: /mid +failed +0000_notes +.*0001_done.*violated by some row.*\n(.*\n)*1 current, 2 changed, 1 failed/, stderr: /^$/ })
  await query(url, "update tenant_mid.notes set body = 'mended'")
  t.same(await run('migrate'), [0, { central: 'current', ...all('current'), mid: 'changed' }])
  t.same(await run('seed', '--tenants', 'big,small'), [0, { big: 'done', small: 'done' }])
  t.same(await rows(), { big: ['big false', 'big false'], mid: ['mended false'], small: ['small false', 'small false'] })

  t.match(await json('rollback', '--yes'), { code: 1, value: { error: { message: /0001_done.down.sql/ } } })
  await write({ 'tenant/0001_done.down.sql': 'alter table notes drop done' })
  t.match(await cli('rollback'), { code: 2, stderr: /big, mid, small: roll back 0001_done\n.*--yes/ })
  t.match(await cli('rollback', '--dry-run', '--central'), { code: 0, stdout: /central.*would roll back 0000_plans/ })
  t.same(await run('status'), [0, { central: 'current', ...all('current') }], 'neither changed anything')
  t.same(await run('rollback', '--yes'), [0, all('changed')])
  t.match(await rows(), { mid: ['mended undefined'] })

  t.match(await cli('baseline', '--through', '0001_done'), { code: 2, stderr: /big, mid, small: record as applied 0001_done\n/ })
  t.same(await run('baseline', '--through', '0001_done', '--tenants', 'mid', '--yes'), [0, { mid: 'changed' }])
  for (const name of ['0001_done.sql', '0001_done.down.sql']) await rm(join(folder, 'tenant', name))
  t.match(await json('baseline', '--yes'), { code: 0, stderr: /\n {2}mid: forget 0001_done\n$/ })

  await cli('delete', 'big,mid,small')
  t.match(await cli('purge', 'big', 'mid', 'small', '--yes'), { code: 0, stderr: /big \(id big\): the database tenant_big on the server default/ })
  t.same(await query(url, `select datname::text from pg_database where datname = 'tenant_big'
    union select nspname from pg_namespace where nspname = 'tenant_mid' union select body from notes`), [])
})

t.test('a half-made tenant is reported, and an existing schema can be adopted', async (t) => {
  const { cli, json, write, url } = await fleet(t, {})
  await cli('create', 'late', '--no-provision')
  t.match(await cli('migrate'), { code: 0, stdout: /late +skipped .*run provision/ })
  t.match(await cli('migrate', '--tenants', 'late'), { code: 1 })
  t.match(await cli('status'), { code: 1 })
  await query(url, 'create schema legacy; create table legacy.notes (body text)')
  t.match(await cli('provision', 'late', '--name', 'legacy', '--adopt', '--baseline'), { code: 0, stdout: /now active/ })
  t.match(await json('show', 'late'), { value: { placement: { isolation: 'schema', schema: 'legacy' } } })
  t.match(await cli('status'), { code: 0 })
  await write({ 'app.js': DATABASE_APP.replace(/seed: .*/, '') })
  t.match(await json('seed'), { code: 1, value: { error: { code: 'FST_TENANCY_UNSUPPORTED' } } }, 'an app with no seed is told so')
})

t.test('Ctrl-C in the middle of a migration', async (t) => {
  const { start, json, write, url } = await fleet(t, { one: 'schema', two: 'schema' })
  const gate = postgres(url, { max: 1 })
  t.teardown(() => gate.end())

  async function interrupted (name: string) {
    await write({ [`tenant/${name}.sql`]: `create table "${name}" (n integer); select pg_advisory_xact_lock(7)` })
    await gate`select pg_advisory_lock(7)`
    const running = start('migrate', '--concurrency', '1', '--json')
    await until(async () => (await gate`select from pg_locks where locktype = 'advisory' and objid = 7 and not granted`).length > 0)
    running.ctrlC()
    await until(() => running.output.stderr.includes('Stopping'))
    return running
  }
  const schemasWith = async (table) => (await gate`select schemaname from pg_tables where tablename = ${table} order by 1`).map(({ schemaname }) => schemaname)

  const patient = await interrupted('0001_slow')
  await gate`select pg_advisory_unlock(7)`
  const { code, stdout } = await patient.ended
  t.same([code, statuses(JSON.parse(stdout))], [130, { central: 'current', one: 'changed', two: 'skipped' }], 'lets the tenant under way finish, and begins no other')
  t.same(await schemasWith('0001_slow'), ['tenant_one'])

  const hasty = await interrupted('0002_slow')
  // Any sooner, and it would pass for an echo of the first.
  await sleep(400)
  hasty.child.kill('SIGINT')
  t.match(await hasty.ended, { code: 130, stdout: /INTERRUPTED/ }, 'a second one exits at once')
  await gate`select pg_advisory_unlock(7)`
  await until(async () => (await gate`select from pg_locks where locktype = 'advisory' and objid = 7`).length === 0)
  t.same(await schemasWith('0002_slow'), [], 'and leaves nothing half done')
  t.match(await json('migrate'), { code: 0 })
  t.same(await schemasWith('0002_slow'), ['tenant_one', 'tenant_two'])
})
