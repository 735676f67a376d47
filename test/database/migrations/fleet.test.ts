import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code, gate } from '../../helpers/app.js'
import { databaseApp, folderWith, MODES, sqlState, valuesOf } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { query, testPostgres } from '../../helpers/postgres.js'

const server = await testPostgres(t)
const NOTES = `
  create table notes (tenant_id text default nullif(current_setting('tenancy.tenant_id', true), ''), body text);
  alter table notes enable row level security;
  create policy base on notes using (true);
  create policy own on notes as restrictive using (tenant_id = nullif(current_setting('tenancy.tenant_id', true), ''))`
const files = { '0000_notes': NOTES }
const brief = (results) =>
  results.map(({ tenantId, status, migrations }) => [tenantId, status, ...migrations].join(' '))
const columns = (db) =>
  valuesOf(
    db,
    "select attname::text from pg_attribute where attrelid = 'notes'::regclass and attnum > 2 and not " +
      'attisdropped order by 1'
  )

/** One tenant in each mode, named after it, and a second row tenant. */
async function fleet (t, options = {}) {
  const url = await server.newDatabase()
  const core = { store: memoryStore() }
  const built = await databaseApp(t, url, { files, core, ...options })
  const dbs = {}
  for (const id of [...MODES, 'row2']) dbs[id] = await built.add(id, { isolation: id.replace('2', '') })
  const another = async () =>
    (await databaseApp(t, url, { files, core, migrations: built.folder.path, ...options })).tenancy
  return { ...built, url, dbs, another, migrations: built.tenancy.migrations }
}

t.test('booting and a dry run apply nothing, status shows who is behind, and a run brings all modes level', async (t) => {
  const { dbs, folder, migrations, tenancy, another, add } = await fleet(t)
  await folder.add('0001_title', 'alter table notes add column title text')
  await another()
  const late = await add('row3', { isolation: 'row' })
  await tenancy.tenants.delete('row3')
  t.strictSame(brief(await migrations.run({ dryRun: true, tenants: ['schema'] })), ['schema changed 0001_title'])
  hasFields(
    t,
    await migrations.status(),
    Array(5).fill({ status: 'behind', pending: ['0001_title'], level: '0000_notes' })
  )
  t.strictSame(new Set((await tenancy.doctor()).map(({ kind }) => kind)), new Set(['behind']))
  await t.rejects(migrations.run({ tenants: ['schema', 'typo'] }), code('NOT_FOUND'))
  t.strictSame(await columns(dbs.schema), [])

  const progress = []
  hasFields(
    t,
    await migrations.run({ onResult: (_result, { done, total }) => progress.push(`${done}/${total}`) }),
    Array(5).fill({ status: 'changed', pending: [], level: '0001_title' })
  )
  t.strictSame(progress, ['1/5', '2/5', '3/5', '4/5', '5/5'])
  for (const db of [...Object.values(dbs), late]) t.strictSame(await columns(db), ['title'])
  hasFields(t, await migrations.run(), Array(5).fill({ status: 'current', migrations: [] }))
})

t.test('a migration that a merge put before applied ones is applied, and old and new tenants end up alike', async (t) => {
  const { dbs, folder, migrations, add } = await fleet(t)
  await folder.add('0002_later', 'alter table notes add column later text')
  await migrations.run()
  await folder.add('0001_merged', 'alter table notes add column merged text')
  t.strictSame(brief(await migrations.run({ tenants: ['schema'] })), ['schema changed 0001_merged'])
  t.strictSame(await columns(dbs.schema), await columns(await add('new')))
})

t.test('three runners at once run each migration once per tenant, and all succeed', async (t) => {
  const { dbs, folder, another } = await fleet(t)
  await folder.add(
    '0001_mark',
    "select pg_sleep(0.05); insert into notes values (coalesce(nullif(current_setting('tenancy.tenant_id'), ''), " +
      "'row'), 'once')"
  )
  await folder.add(
    '0002_index',
    '-- tenancy:no-transaction\ncreate index concurrently by_body on notes (body);\nalter table notes add ' +
      'column after text'
  )
  const runners = await Promise.all([another(), another(), another()])
  const results = (await Promise.all(runners.map(({ migrations }) => migrations.run()))).flat()
  t.strictSame(results.filter(({ error, pending }) => error !== undefined || pending.length > 0), [])
  t.equal(results.flatMap(({ migrations }) => migrations).length, 8)
  for (const id of MODES) {
    t.strictSame([await valuesOf(dbs[id], 'select body from notes'), await columns(dbs[id])], [['once'], ['after']], id)
  }
})

t.test('the fifth of ten tenants fails and rolls back, the rest finish, and a rerun does what is left', async (t) => {
  const { tenancy: { migrations }, folder, add } = await databaseApp(t, await server.newDatabase(), { files })
  const dbs = []
  for (let n = 0; n < 10; n++) dbs.push(await add(`t${n}`))
  await dbs[4].execute("insert into notes (body) values ('')")
  await folder.add('0001_fine', 'alter table notes add column fine text')
  await folder.add('0002_check', "alter table notes add column half text; alter table notes add check (body <> '')")
  const results = await migrations.run()
  t.strictSame(results.map(({ status }) => status), dbs.map((_, n) => n === 4 ? 'failed' : 'changed'))
  hasFields(t, results[4], {
    migrations: ['0001_fine'],
    pending: ['0002_check'],
    failedMigration: '0002_check',
    error: { ...code('MIGRATION_FAILED'), cause: { code: '23514' } }
  })
  t.strictSame(await columns(dbs[4]), ['fine'])

  await folder.add('0002_check.down', 'alter table notes drop column half')
  t.strictSame(
    brief(await migrations.rollback({ dryRun: true })).slice(3, 5),
    ['t3 changed 0002_check', 't4 behind'],
    'a rollback would spare what it has'
  )
  await dbs[4].execute('delete from notes')
  t.strictSame(brief(await migrations.run()).filter((line) => !line.endsWith('current')), ['t4 changed 0002_check'])
})

t.test('an edited or missing migration is reported and blocks, and a BOM or CRLF is no edit', async (t) => {
  const { folder, migrations, tenancy } = await fleet(t)
  await folder.add('0000_notes', `\ufeff${NOTES.replaceAll('\n', '\r\n')}\r\n`)
  await folder.add('0001_one', 'alter table notes add column one text')
  hasFields(t, await migrations.run(), Array(4).fill({ status: 'changed' }))
  await folder.add('0000_notes', `${NOTES}; select 1`)
  await folder.remove('0001_one')
  await folder.add('0002_two', 'alter table notes add column two text')
  for (const call of ['status', 'run']) {
    hasFields(
      t,
      await migrations[call](),
      Array(4).fill({ status: 'failed', edited: ['0000_notes'], missing: ['0001_one'], pending: ['0002_two'] })
    )
  }
  hasFields(t, await tenancy.doctor(), Array(4).fill({ kind: 'drifted' }))
  await t.rejects(migrations.rollback(), code('MIGRATION_FAILED'))
  hasFields(
    t,
    await migrations.baseline(),
    Array(4).fill({ status: 'changed', edited: [], missing: [], pending: ['0002_two'] })
  )
  hasFields(t, await migrations.run(), Array(4).fill({ status: 'changed', migrations: ['0002_two'] }))
})

t.test('in schema mode every object stays in the tenant\'s schema, and a literal is unchanged', async (t) => {
  const url = await server.newDatabase()
  const migration = `
    CREATE TYPE "public"."mood" AS ENUM('up');--> statement-breakpoint
    CREATE SEQUENCE "public"."ticket";
    CREATE TABLE "a" ("id" integer PRIMARY KEY, "mood" "public"."mood", "note" text DEFAULT 'see "public".a');
    CREATE TABLE "b" ("a" integer REFERENCES "public"."a"("id"));
    CREATE VIEW "public"."v" AS (select * from "a");`
  const { add } = await databaseApp(t, url, { files: { '0000_all': migration } })
  for (const db of [await add('a'), await add('b')]) {
    await db.execute("insert into a (id, mood) values (nextval('ticket'), 'up')")
    t.strictSame([...await db.execute('select * from v')], [{ id: 1, mood: 'up', note: 'see "public".a' }])
  }
  t.strictSame(await query(url, "select from pg_depend where refobjid = 'public'::regnamespace"), [])
})

t.test('a name that the tenant lacks never reaches the central or shared copy', async (t) => {
  const { url, dbs, folder, migrations } = await fleet(t)
  await query(url, "create table users (name text); insert into users values ('central')")
  await dbs.row.execute("insert into notes (body) values ('of row')")
  await folder.add('0001_tidy', 'drop table if exists users')
  t.strictSame(brief(await migrations.run({ tenants: ['schema'] })), ['schema changed 0001_tidy'])
  for (const text of [
    'delete from users',
    'create view leak as select * from users',
    "do $$ begin execute 'drop table users'; end $$"
  ]) {
    await folder.add('0002_stray', text)
    hasFields(
      t,
      await migrations.run({ tenants: ['schema'] }),
      [{ status: 'failed', error: { cause: { message: /reached "public.users"/ } } }],
      text
    )
  }
  t.strictSame(await query(url, 'select name from users'), [{ name: 'central' }])
})

t.test('an extension is shared, found, and outlives the tenant that asked for it', async (t) => {
  for (const isInstalled of [false, true]) {
    const url = await server.newDatabase()
    if (isInstalled) await query(url, 'create extension citext')
    const { tenants, add } = await databaseApp(t, url, {
      files: { '0000_mail': 'CREATE EXTENSION citext; create table mail (one citext, two "public"."citext")' }
    })
    const [, b] = await Promise.all([
      add('a'),
      add('b'),
      add('c', { isolation: 'database' }),
      add('d', { isolation: 'row' })
    ])
    await b.execute("insert into mail values ('a', 'a')")
    await tenants.delete('a')
    await tenants.purge('a')
    t.strictSame(await valuesOf(b, "select one::text from mail where one = 'A' and two = 'A'"), ['a'])
  }
})

t.test('an extension that got into a tenant\'s schema is moved out before that is dropped', async (t) => {
  const url = await server.newDatabase()
  const { tenants, add } = await databaseApp(t, url, {
    files: { '0000_hidden': "do $$ begin execute 'create extension citext'; end $$" },
    prefix: 't_'
  })
  await add('a')
  await query(url, 'create table mail (address t_a.citext)')
  await tenants.delete('a')
  await tenants.purge('a')
  await t.resolves(query(url, 'select address from mail'))
})

t.test('a migration outside a transaction resumes where it failed, and leaves no invalid index', async (t) => {
  const { dbs, folder, migrations, add } = await fleet(t)
  for (const id of MODES) await dbs[id].execute("insert into notes (body) values ('twin'), ('twin')")
  await folder.add(
    '0001_unique',
    '-- tenancy:no-transaction\nalter table notes add column first text;\ncreate unique index concurrently if ' +
      'not exists one_body on notes (tenant_id, body)'
  )
  await folder.add(
    '0001_unique.down',
    '-- tenancy:no-transaction\ndrop index concurrently one_body;\nalter table notes drop column first'
  )
  hasFields(
    t,
    await migrations.run(),
    Array(4).fill({ status: 'failed', pending: ['0001_unique'], error: { cause: { code: '23505' } } })
  )
  for (const id of MODES) {
    t.strictSame(await valuesOf(dbs[id], 'select count(*)::int from pg_index where not indisvalid'), [0])
    await dbs[id].execute('delete from notes')
  }
  hasFields(t, await migrations.run(), Array(4).fill({ status: 'changed' }))
  for (const db of [...Object.values(dbs), await add('new')]) {
    t.equal(await sqlState(db.execute("insert into notes (body) values ('twin'), ('twin')")), '23505')
  }
  hasFields(t, await migrations.rollback(), Array(5).fill({ status: 'changed', level: '0000_notes' }))
  hasFields(t, await migrations.run(), Array(5).fill({ status: 'changed', level: '0001_unique' }))
})

t.test('a migration gives up on a table in use, and does not hold traffic up behind it', async (t) => {
  const { dbs, folder, migrations } = await fleet(t, { lockTimeout: 100 })
  const [reading, release] = [gate(), gate()]
  const reader = dbs.schema.transaction(async (tx) => {
    await tx.execute('select from notes')
    reading.open()
    await release.opened
  })
  await reading.opened
  await folder.add('0001_title', 'alter table notes add column title text')
  const [results] = await Promise.all([
    migrations.run({ tenants: ['schema'] }),
    sleep(60).then(() => dbs.schema.execute('select from notes'))
  ])
  hasFields(t, results, [{ status: 'failed', error: { cause: { code: '55P03' } } }])
  release.open()
  await reader
})

t.test('rollback goes by steps, and refuses before it starts', async (t) => {
  const { dbs, folder, migrations } = await fleet(t)
  for (const name of ['one', 'two']) {
    await folder.add(`000${name === 'one' ? 1 : 2}_${name}`, `alter table notes add column ${name} text`)
  }
  await folder.add('0002_two.down', 'alter table notes drop column two')
  await migrations.run()
  await t.rejects(migrations.rollback({ steps: 2 }), { ...code('BAD_MIGRATION'), message: /0001_one.down.sql/ })
  await t.rejects(migrations.rollback({ tenants: ['row'] }), { ...code('CONFLICT'), message: /row2/ })
  for (const steps of [0, -1, '1']) await t.rejects(migrations.rollback({ steps }), code('INVALID'))
  await folder.add('0001_one.down', 'select 1; rollback; select 2')
  await t.rejects(migrations.rollback({ steps: 2 }), code('BAD_MIGRATION'))
  t.strictSame(await columns(dbs.row), ['one', 'two'])
  await folder.add('0001_one.down', 'alter table notes drop column one')
  hasFields(
    t,
    await migrations.rollback({ steps: 2 }),
    Array(4).fill({ status: 'changed', migrations: ['0002_two', '0001_one'], level: '0000_notes' })
  )
  for (const db of Object.values(dbs)) t.strictSame(await columns(db), [])
})

t.test('a rollback that failed part way is finished with to, and steps will not overshoot', async (t) => {
  const {
    tenancy: { migrations },
    folder,
    add
  } = await databaseApp(t, await server.newDatabase(), { files: { ...files, '0000_notes.down': 'drop table notes' } })
  const [, b] = [await add('a'), await add('b')]
  for (const name of ['0002_two', '0001_merged']) {
    await folder.add(name, `alter table notes add column "${name}" text`)
    await folder.add(
      `${name}.down`,
      `alter table notes drop column "${name}"; ` +
        `${name === '0002_two' ? "alter table notes add check (body <> '')" : ''}`
    )
    await migrations.run()
  }
  t.strictSame(
    brief(await migrations.rollback({ dryRun: true })),
    ['a changed 0001_merged', 'b changed 0001_merged'],
    'the last to arrive goes first'
  )
  await b.execute("insert into notes (body) values ('')")
  t.strictSame(brief(await migrations.rollback({ steps: 2 })), [
    'a changed 0001_merged 0002_two', 'b failed 0001_merged'
  ])
  await b.execute('delete from notes')
  await t.rejects(migrations.rollback({ steps: 2 }), { ...code('CONFLICT'), message: /different levels/ })
  t.strictSame(brief(await migrations.rollback({ to: '0000_notes' })), ['a behind', 'b changed 0002_two'])
  t.strictSame(brief(await migrations.rollback({ to: '0000_notes' })), ['a behind', 'b behind'])
})

t.test('the shared rows\' migrations cannot drop a central table that lies beside them', async (t) => {
  const url = await server.newDatabase()
  const central = await folderWith(t, {
    '0000_sessions': 'create table sessions (id int); insert into sessions values (1)'
  })
  const { add } = await databaseApp(t, url, {
    files: { '0000_old': 'create table if not exists sessions (id int)', '0001_moved': 'drop table sessions' },
    centralMigrations: central.path
  })
  await t.rejects(add('a', { isolation: 'row' }), { cause: { cause: { message: /reached "public.sessions"/ } } })
  t.strictSame(await query(url, 'select id from sessions'), [{ id: 1 }])
})

t.test('doctor finds schemas that differ after the same migrations', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, add } = await databaseApp(t, url, { files: { '0000_t': 'create table t (n int)' }, prefix: 't_' })
  for (const id of ['a', 'b', 'c']) await add(id)
  await query(url, 'alter table t_a.t add constraint u check (n > 0)')
  t.strictSame(
    (await tenancy.doctor()).map(({ kind, message }) => [kind, message]),
    [['drifted', 'Unlike what the migrations make, the schema of a has the constraint u on t: CHECK ((n > 0))']]
  )
})

t.test('central migrations come first, run with the first tenant, and stop the fleet when they fail', async (t) => {
  const central = await folderWith(t, { '0000_plans': 'create table plans (name text primary key)' })
  const {
    tenancy: { migrations },
    folder,
    add
  } = await databaseApp(t, await server.newDatabase(), {
    files: { '0000_notes': 'create table notes (plan text references "public"."plans" (name))' },
    centralMigrations: central.path,
    sharedTables: { read: ['plans'] }
  })
  await add('a')
  await central.add('0001_users', 'create table users (')
  await folder.add('0001_title', 'alter table notes add column title text')
  await add('b')
  hasFields(t, await migrations.run(), [
    { tenantId: null, status: 'failed' },
    { status: 'skipped', reason: 'aborted' },
    { status: 'skipped' }
  ])
  await central.add('0001_users', 'create table users ()')
  await central.add('0001_users.down', 'drop table users')
  t.strictSame(brief(await migrations.run()), [' changed 0001_users', 'a changed 0001_title', 'b current'])
  t.strictSame(brief(await migrations.rollback({ central: true })), [' changed 0001_users'])
})

t.test('shared migrations reach every database', async (t) => {
  const shared = await folderWith(t)
  const { dbs, migrations } = await fleet(t, { sharedMigrations: shared.path, sharedTables: { read: ['countries'] } })
  await shared.add('0000_countries', "create table countries (code text); insert into countries values ('se')")
  hasFields(t, await migrations.status(), Array(5).fill({ pending: ['shared/0000_countries'] }))
  await migrations.run()
  for (const db of Object.values(dbs)) {
    t.strictSame(
      [await valuesOf(db, 'select code from countries'), await sqlState(db.execute('delete from countries'))],
      [['se'], '42501']
    )
  }
})

t.test('an abort finishes the tenant under way and begins no other', async (t) => {
  const { tenancy: { migrations }, folder, add } = await databaseApp(t, await server.newDatabase(), { files })
  for (const id of ['a', 'b']) await add(id)
  await folder.add('0001_slow', 'select pg_sleep(0.5)')
  await folder.add('0002_next', 'select 1')
  const stop = new AbortController()
  const running = migrations.run({ concurrency: 1, signal: stop.signal })
  const sleepers = "select from pg_stat_activity where usename = current_user and wait_event = 'PgSleep'"
  while ((await query(server.url, sleepers)).length === 0);
  stop.abort()
  t.strictSame(brief(await running), ['a changed 0001_slow 0002_next', 'b skipped'])
})

t.test('behind PgBouncer runners still take turns, and only a statement outside a transaction needs adminUrl', { skip: pgbouncer.skip }, async (t) => {
  const direct = await server.newDatabase()
  const url = await testPgBouncer(t, direct, 3)
  const options = { files, pooler: 'transaction', core: { store: memoryStore() } }
  const { tenancy, folder, add } = await databaseApp(t, url, options)
  const withAdmin = (await databaseApp(t, url, { ...options, migrations: folder.path, adminUrl: direct })).tenancy
  await add('a')
  await folder.add('0001_title', 'select pg_sleep(0.1); alter table notes add column title text')
  t.strictSame(
    (await Promise.all([tenancy, withAdmin].map(({ migrations }) => migrations.run())))
      .flat()
      .map(({ status }) => status)
      .sort(),
    ['changed', 'current']
  )
  await folder.add('0002_index', '-- tenancy:no-transaction\ncreate index concurrently by_body on notes (body)')
  await t.resolves(add('new'))
  hasFields(t, await tenancy.migrations.run(), [
    { status: 'failed', error: { cause: { message: /Set adminUrl/ } } },
    { status: 'current' }
  ])
  t.strictSame(brief(await withAdmin.migrations.run()), ['a changed 0002_index', 'new current'])
})
