import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { DATABASE_APP, MIGRATIONS, project, statuses, until } from './project.js'

const server = await testPostgres(t)
t.jobs = 2

async function fleet (t, tenants: Record<string, string>) {
  const url = await server.newDatabase()
  const made = await project(
    t,
    { 'app.js': DATABASE_APP, ...MIGRATIONS },
    { peers: ['drizzle-orm'], env: { DATABASE_URL: url } }
  )
  for (const [slug, isolation] of Object.entries(tenants)) {
    hasFields(t, await made.json('create', slug, '--id', slug, '--isolation', isolation), {
      code: 0,
      value: { placement: { isolation } }
    })
  }
  return { ...made, url }
}

t.test('provision moves no tenant, and says so', async (t) => {
  const { cli, json } = await fleet(t, { placed: 'schema' })
  hasFields(t, await cli('provision', 'placed', '--isolation', 'database'), {
    code: 1, stdout: /placed +failed +.*does not move a tenant/
  })
  await cli('create', 'new', '--no-provision')
  hasFields(t, await cli('provision', '--all', '--isolation', 'row'), {
    code: 0, stdout: /placed +skipped +left where it is: the schema tenant_placed/
  })
  const { value } = await json('provision', '--all', '--isolation', 'row')
  hasFields(t, value.toSorted((a, b) => a.slug.localeCompare(b.slug)), [
    { slug: 'new', status: 'done' },
    { slug: 'placed', status: 'skipped', reason: 'placed', placement: { isolation: 'schema' } }
  ])
})

t.test('a fleet in all three modes is migrated, rolled back, seeded and purged', async (t) => {
  const { cli, json, write, url, folder } = await fleet(t, { big: 'database', mid: 'schema', small: 'row' })
  const all = (status) => ({ big: status, mid: status, small: status })
  const run = async (...args) => {
    const { code, value } = await json(...args)
    return [code, statuses(value)]
  }
  await write({ 'rows.js': "export default ({ db }) => db.execute('select * from notes')" })
  const rows = async () =>
    Object.fromEntries(
      (await json('run', 'rows.js')).value.map(({ slug, value }) => [
        slug,
        value.map(({ body, done }) => `${body} ${done}`)
      ])
    )
  hasFields(t, await cli('doctor'), { code: 0, stdout: '0 problems found\n' })

  await write({ 'tenant/0001_done.sql': "alter table notes add done boolean default false, add check (body <> 'mid')" })
  hasFields(t, await cli('migrate', '--dry-run'), {
    code: 0, stdout: /big +planned +0000_notes +would apply 0001_done/
  })
  t.strictSame(await run('status'), [1, { central: 'current', ...all('behind') }])
  hasFields(t, await cli('doctor'), { code: 1, stdout: /behind: .*big.*\n {2}Cure: / })
  hasFields(t, await cli('migrate'), {
    code: 1,
    stdout: /mid +failed +0000_notes +.*0001_done.*violated by some row.*\n(.*\n)*1 current, 2 changed, 1 failed/,
    stderr: /^$/
  })
  await query(url, "update tenant_mid.notes set body = 'mended'")
  t.strictSame(await run('migrate'), [0, { central: 'current', ...all('current'), mid: 'changed' }])
  t.strictSame(await run('seed', '--tenants', 'big,small'), [0, { big: 'done', small: 'done' }])
  t.strictSame(await rows(), {
    big: ['big false', 'big false'],
    mid: ['mended false'],
    small: ['small false', 'small false']
  })

  hasFields(t, await json('rollback', '--yes'), { code: 1, value: { error: { message: /0001_done.down.sql/ } } })
  await write({ 'tenant/0001_done.down.sql': 'alter table notes drop done' })
  hasFields(t, await cli('rollback'), { code: 2, stderr: /big, mid, small: roll back 0001_done\n.*--yes/ })
  hasFields(t, await cli('rollback', '--dry-run', '--central'), {
    code: 0, stdout: /central.*would roll back 0000_plans/
  })
  t.strictSame(await run('status'), [0, { central: 'current', ...all('current') }], 'neither changed anything')
  t.strictSame(await run('rollback', '--yes'), [0, all('changed')])
  hasFields(t, await rows(), { mid: ['mended undefined'] })

  hasFields(t, await cli('baseline', '--through', '0001_done'), {
    code: 2,
    stderr: /big, mid, small: record as applied 0001_done\n/
  })
  t.strictSame(await run('baseline', '--through', '0001_done', '--tenants', 'mid', '--yes'), [0, { mid: 'changed' }])
  for (const name of ['0001_done.sql', '0001_done.down.sql']) await rm(join(folder, 'tenant', name))
  hasFields(t, await json('baseline', '--yes'), { code: 0, stderr: /\n {2}mid: forget 0001_done\n$/ })

  await cli('delete', 'big,mid,small')
  hasFields(t, await cli('purge', 'big', 'mid', 'small', '--yes'), {
    code: 0,
    stderr: /big \(id big\): the database tenant_big on the server default/
  })
  t.strictSame(await query(url, `select datname::text from pg_database where datname = 'tenant_big'
    union select nspname from pg_namespace where nspname = 'tenant_mid' union select body from notes`), [])
})

t.test('upgrade gives a role to the tenant that doctor names', async (t) => {
  const { cli, url } = await fleet(t, { mid: 'schema', small: 'row' })
  const [{ role }] = await query(url, `
    select distinct grantee::regrole::text as role from pg_namespace, aclexplode(nspacl)
    where grantee::regrole::text like 'tenancy_own_%'`)
  await query(url, `drop owned by ${role}; drop role ${role}`)
  hasFields(t, await cli('doctor'), { code: 0, stdout: /Run upgrade/ })
  hasFields(t, await cli('upgrade'), { code: 0, stdout: /mid +changed .*upgraded role\nsmall +current/ })
  hasFields(t, await cli('doctor'), { code: 0, stdout: '0 problems found\n' })
})

t.test('a half-made tenant is reported, and an existing schema can be adopted', async (t) => {
  const { cli, json, write, url } = await fleet(t, {})
  await cli('create', 'late', '--no-provision')
  hasFields(t, await cli('migrate'), { code: 0, stdout: /late +skipped .*run provision/ })
  hasFields(t, await cli('migrate', '--tenants', 'late'), { code: 1 })
  hasFields(t, await cli('status'), { code: 1 })
  await query(url, 'create schema legacy; create table legacy.notes (body text)')
  hasFields(t, await cli('provision', 'late', '--name', 'legacy', '--adopt', '--baseline'), {
    code: 0,
    stdout: /now active/
  })
  hasFields(t, await json('show', 'late'), { value: { placement: { isolation: 'schema', schema: 'legacy' } } })
  hasFields(t, await cli('status'), { code: 0 })
  await write({ 'app.js': DATABASE_APP.replace(/seed: .*/, '') })
  hasFields(
    t,
    await json('seed'),
    { code: 1, value: { error: { code: 'FST_TENANCY_UNSUPPORTED' } } },
    'an app with no seed is told so'
  )
})

t.test('a rollout is checked, tried on a canary, and says how many tenants it affects', async (t) => {
  const { cli, json, write } = await fleet(t, { a: 'schema', b: 'schema', r1: 'row', r2: 'row' })
  await write({ 'tenant/0001_bad.sql': 'set role a;\nalter table notes set schema other' })
  const problems = /\n(?: {2})?- Migration "0001_bad" cannot run "set role a" at line 1 .*\n(?: {2})?- .* at line 2 /
  hasFields(t, await cli('check', '--isolation', 'schema'), { code: 1, stdout: problems })
  hasFields(t, await cli('migrate'), { code: 1, stdout: problems })
  hasFields(t, await cli('create', 'c'), { code: 1, stderr: problems })

  await write({ 'tenant/0001_bad.sql': 'alter table notes add done boolean' })
  hasFields(t, await cli('check'), {
    code: 0,
    stdout: 'database: passed (the app does not use this mode)\nschema: passed\nrow: passed\n'
  })
  t.strictSame(statuses((await json('migrate', '--canary', '25%')).value), {
    central: 'current',
    a: 'changed',
    b: 'behind',
    r1: 'behind',
    r2: 'behind'
  })
  for (const canary of ['0', '0%', '150%', 'some']) {
    hasFields(t, await cli('migrate', '--canary', canary), { code: 2, stderr: /--canary must be/ })
  }
  hasFields(t, await cli('migrate', '--tenants', 'r1', '--dry-run'), {
    code: 0,
    stdout: /affects all 2 tenants.*\n1 planned.* 2 tenants would be affected/
  })
  hasFields(t, await cli('migrate', '--tenants', 'r1'), { code: 0, stdout: /1 changed.* 2 tenants were affected/ })

  await write({ 'tenant/0002_fill.js': "export function up () { throw new Error('not today') }" })
  hasFields(t, await cli('migrate', '--max-failures', '1', '--concurrency', '1'), {
    code: 1,
    stdout: /r1 +failed .*not today.*\n(.*\n)*.*3 skipped/
  })
})

t.test("a schema is adopted with its own tool's ledger", async (t) => {
  const { cli, write, url } = await fleet(t, {})
  await write({ 'tenant/0001_done.sql': 'alter table notes add done boolean' })
  await query(
    url,
    'create schema old; create table old.notes (body text); create table old.schema_migrations as select ' +
      "'0000' as version"
  )
  hasFields(t, await cli('create', 'old', '--name', 'old', '--adopt'), { code: 1, stderr: /--from-ledger/ })
  hasFields(t, await cli('create', 'old', '--name', 'old', '--adopt', '--from-ledger'), { code: 0 })
  t.strictSame(await query(url, 'select body, done from old.notes'), [])
  hasFields(t, await cli('baseline', '--ledger', 'schema_migrations', '--through', '0000_notes'), { code: 2 })
})

t.test('Ctrl-C in the middle of a migration', async (t) => {
  const { start, json, write, url } = await fleet(t, { one: 'schema', two: 'schema' })
  const gate = postgres(url, { max: 1 })
  t.teardown(() => gate.end())
  const locks = () => gate`
    select granted from pg_locks join pg_database d on d.oid = database
    where datname = current_database() and locktype = 'advisory' and objid = 7`

  async function interrupted (name: string) {
    await write({ [`tenant/${name}.sql`]: `create table "${name}" (n integer); select pg_advisory_xact_lock(7)` })
    await gate`select pg_advisory_lock(7)`
    const running = start('migrate', '--concurrency', '1', '--json')
    await until(async () => (await locks()).some(({ granted }) => !granted))
    running.ctrlC()
    await until(() => running.output.stderr.includes('Stopping'))
    return running
  }
  const schemasWith = async (table) =>
    (await gate`select schemaname from pg_tables where tablename = ${table} order by 1`).map(
      ({ schemaname }) => schemaname
    )

  const patient = await interrupted('0001_slow')
  await gate`select pg_advisory_unlock(7)`
  const { code, stdout } = await patient.ended
  t.strictSame(
    [code, statuses(JSON.parse(stdout))],
    [130, { central: 'current', one: 'changed', two: 'skipped' }],
    'lets the tenant under way finish, and begins no other'
  )
  t.strictSame(await schemasWith('0001_slow'), ['tenant_one'])

  const hasty = await interrupted('0002_slow')
  // Any sooner, and it would pass for an echo of the first.
  await sleep(400)
  hasty.child.kill('SIGINT')
  hasFields(t, await hasty.ended, { code: 130, stdout: /INTERRUPTED/ }, 'a second one exits at once')
  await gate`select pg_advisory_unlock(7)`
  await until(async () => (await locks()).length === 0)
  t.strictSame(await schemasWith('0002_slow'), [], 'and leaves nothing half done')
  hasFields(t, await json('migrate'), { code: 0 })
  t.strictSame(await schemasWith('0002_slow'), ['tenant_one', 'tenant_two'])
})
