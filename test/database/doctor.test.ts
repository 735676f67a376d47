import t from 'tap'
import { code, until } from '../helpers/app.js'
import { databaseApp, folderWith, MODES, SHARED, sqlState } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { applyCure, inDatabase, ordinaryOwner } from '../helpers/hosted.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const files = { '0000_notes': tenantTableSql('notes', 'id serial, body text') }
const brief = (problems) => problems.map(({ kind, subject }) => `${kind} ${subject}`).sort()
const listScratchDatabases = () =>
  query(server.url, `select from pg_database where datname ~ '^tenancy_check_' and datdba = '${server.user}'::regrole`)
const ROWS = 'the row tenants of the server default'

/** An app with one tenant for each mode, whose id is the mode. `inTenant` runs SQL on its tables as a superuser. */
async function fleet (t, options = {}, modes = MODES) {
  const url = await server.newDatabase()
  const built = await databaseApp(t, url, { files, ...options })
  const dbs = {}
  for (const isolation of modes) dbs[isolation] = await built.add(isolation, { isolation })
  const urlOf = async (id) => inDatabase(url, (await built.tenancy.placement(id)).database)
  const inTenant = async (id, text) => {
    const { schema, isolation } = await built.tenancy.placement(id)
    const named = text.replaceAll('ROLE', `tenancy_${isolation}_${server.user}`).replaceAll('SCHEMA', schema)
    await query(await urlOf(id), `set search_path = ${schema}, public; ${named}`)
  }
  return { ...built, url, dbs, urlOf, inTenant, doctor: built.tenancy.doctor }
}

t.test('a tenant whose role cannot use its tables is named, and the cure works', async (t) => {
  const { tenancy, dbs, inTenant, urlOf, doctor } = await fleet(t)
  const tryAll = () =>
    Promise.all(MODES.map((mode) => sqlState(dbs[mode].execute("insert into notes (body) values ('x')"))))
  t.strictSame(await doctor(), [])

  // This is what restoring a dump without its privileges leaves.
  for (const mode of MODES) await inTenant(mode, 'drop owned by ROLE')
  const [{ role }] = await dbs.schema.execute('select current_user::text as role')
  await inTenant('schema', `drop owned by ${role}; drop role ${role}`)
  t.notOk((await tryAll()).includes('no error'))
  const restored = await doctor()
  t.strictSame(brief(restored), ['no-access database', 'no-access schema', `no-access ${ROWS}`])
  t.strictSame(new Set(restored.map(({ cure }) => cure)), new Set(['Run migrate']))
  await tenancy.migrations.run()
  t.strictSame(await tryAll(), ['no error', 'no error', 'no error'])
  t.strictSame(brief(await doctor()), ['not-upgraded schema'])
  await tenancy.migrations.upgrade()

  await inTenant('schema', 'revoke insert on notes from ROLE')
  await inTenant('database', 'revoke all on notes_id_seq from ROLE')
  const partial = await doctor()
  hasFields(t, partial.map(({ tenantId }) => tenantId).sort(), ['database', 'schema'])
  for (const { tenantId, cure } of partial) await applyCure(await urlOf(tenantId), cure)
  t.strictSame([await tryAll(), await doctor()], [['no error', 'no error', 'no error'], []])
})

t.test('what no grant shows is found by trying', async (t) => {
  const { doctor } = await fleet(t, {
    files: {
      '0000_notes': `create table notes (id integer); create function allowed () returns boolean language plpgsql as
        $$ begin return true; end $$; revoke all on function allowed from public;
        create view checked with (security_invoker) as select * from notes where allowed()`
    }
  }, ['schema'])
  hasFields(t, await doctor(), [{ kind: 'no-access', tenantId: 'schema', message: /checked.*function allowed/ }])
})

t.test('a schema is compared with what the migrations make, whatever the majority has', async (t) => {
  const { add, inTenant, doctor } = await fleet(t, {
    files: {
      '0000_notes': `${files['0000_notes']} create type mood as enum ('calm'); create index by_body on notes (body);
        create view recent with (security_invoker) as select id from notes where id > 5;
        ${tenantTableSql('events', 'n integer').replace(');', ') partition by list (n);')}`
    }
  })
  for (const id of ['second', 'sound']) await add(id)
  for (const id of [...MODES, 'second']) await inTenant(id, 'drop index by_body')
  await inTenant('sound', 'create table events_1 partition of events for values in (1)')
  await inTenant('sound', 'create table _prisma_migrations ()')
  const problems = await doctor()
  t.strictSame(brief(problems), ['drifted database', 'drifted schema', 'drifted second', `drifted ${ROWS}`])
  for (const { message } of problems) t.match(message, /lacks the index by_body ON notes USING btree \(body\)$/)

  await inTenant('sound', `alter policy own on notes using (true); alter type mood add value 'glad';
    create or replace view recent with (security_invoker) as select id from notes`)
  const { message } = (await doctor()).find(({ tenantId }) => tenantId === 'sound')
  for (const part of [/the policy own on notes/, /the view recent/, /the type mood/]) t.match(message, part)
  t.strictSame(await listScratchDatabases(), [], 'no scratch database is left')
})

t.test('what differs between sound schemas is no drift', async (t) => {
  const { add, inTenant, doctor } = await fleet(t, {
    files: {
      '0000_sales': `create table sales (id integer, since timestamptz); create view few as select id from sales;
        do $$ begin
          execute format('create index %I on sales (id)', current_schema() || '_by_id');
          execute format('alter table sales alter since set default %L', clock_timestamp());
        end $$`
    }
  }, ['schema'])
  await add('named', { name: 'sales' })
  await inTenant('schema', 'create table sales_2030 () inherits (sales)')
  t.strictSame(await doctor(), [])
})

t.test('the doctor runs no migration that could change a role', async (t) => {
  const role = server.uniqueName('reporter')
  await query(server.url, `create role ${role}`)
  const files = { '0000_role': `do $$ begin execute format('alter role %I login', '${role}'); end $$` }
  const { doctor } = await fleet(t, { files }, ['database'])
  await query(server.url, `alter role ${role} nologin`)
  t.strictSame(await doctor(), [])
  t.strictSame(await query(server.url, `select from pg_roles where rolname = '${role}' and rolcanlogin`), [])
})

t.test('an app that closes during the doctor leaves no scratch database', async (t) => {
  const slow = "select pg_sleep(60) where current_database() ~ '^tenancy_check_'"
  const { app, doctor } = await fleet(t, { files: { '0000_slow': slow } }, ['schema'])
  const outcome = doctor().catch((error) => error)
  await until(async () => (await listScratchDatabases()).length > 0)
  await app.close()
  t.strictSame(await listScratchDatabases(), [])
  hasFields(t, await outcome, code('CLOSED'))
})

t.test('without a scratch database, tenants that differ are named and none is blamed', async (t) => {
  const { url } = await ordinaryOwner(server, 'hosted', 'createrole')
  const { add, tenancy } = await databaseApp(t, url, { files, prefix: 't_' })
  for (const id of ['a', 'b', 'c']) await add(id)
  t.strictSame(await tenancy.doctor(), [])
  await query(url, 'alter table t_a.notes drop body; alter table t_b.notes drop body')
  hasFields(t, await tenancy.doctor(), [
    { kind: 'drifted', subject: 'c and a, b', tenantId: undefined, message: /notes.body text. Either may be wrong/ }
  ])
})

t.test('a table, partition or view that another role can read across tenants is named', async (t) => {
  const [anon, service] = ['anon', 'service'].map(server.uniqueName)
  await query(server.url, `create role ${anon}; create role ${service} bypassrls`)
  const { url, urlOf, inTenant, doctor } = await fleet(t, {
    files: {
      '0000_events': `${tenantTableSql('events', 'n integer').replace(');', ') partition by list (n);')}
        create table events_1 partition of events for values in (1)`
    }
  })
  for (const mode of MODES) await inTenant(mode, `grant all on all tables in schema SCHEMA to ${anon}`)
  await inTenant('row', `create schema archive; create table archive.events_2 partition of events for values in (2);
    grant usage on schema archive to ${anon}; grant select (n) on archive.events_2 to ${anon}`)
  const problems = await doctor()
  t.strictSame(
    brief(problems),
    ['exposed-table archive.events_2', 'exposed-table database', 'exposed-table public.events_1'],
    'but not a table whose policy stops the role, or one in a schema that is closed to it'
  )
  for (const { tenantId = 'row', message, cure } of problems) {
    t.match(message, anon)
    await applyCure(await urlOf(tenantId), cure)
  }
  await inTenant('schema', `grant usage on schema SCHEMA to ${anon}`)
  await query(url, `grant select on events to ${service}`)
  t.strictSame(brief(await doctor()), ['exposed-table public.events', 'exposed-table schema'])

  const member = server.uniqueName('member')
  await query(url, `create role ${member} in role tenancy_database_${server.user}`)
  const inherited = (await doctor()).find(({ tenantId }) => tenantId === 'database')
  hasFields(t, inherited, { message: new RegExp(`^${member} can read public.events_1 `) })
  await applyCure(url, inherited.cure)
  t.strictSame(brief(await doctor()), ['exposed-table public.events', 'exposed-table schema'])
})

t.test('a copy of a shared table that differs from the central one is named', async (t) => {
  const eu = await server.newDatabase()
  const shared = `${SHARED}; alter table plans add since timestamptz default now(), add due timestamptz default '2030-01-01Z';
    alter table plans add id uuid default gen_random_uuid(), add "updatedAt" timestamp;
    update plans set "updatedAt" = now(); create table audit (what text)`
  const { url, add, tenancy, inTenant, dbs, doctor } = await fleet(t, {
    servers: { eu: { url: eu } },
    sharedMigrations: (await folderWith(t, { '0000_plans': shared })).path,
    sharedTables: { read: ['plans'], write: ['audit'] }
  }, ['database'])
  await query(eu, `alter database ${new URL(eu).pathname.slice(1)} set timezone = 'Asia/Tokyo'`)
  await add('abroad', { server: 'eu' })
  await tenancy.migrations.run()
  await dbs.database.execute("insert into audit values ('x')")
  t.strictSame(await doctor(), [], 'the time of an insert and the rows that tenants write do not count')

  await query(url, 'update plans set seats = 20')
  await query(eu, "insert into plans values ('free', 1)")
  await inTenant('database', 'alter table audit add who text')
  t.strictSame((await doctor()).map(({ message }) => message.replace(/^.*shared table /, '')).sort(), [
    'public.audit of database has the column who text',
    'public.plans of database has other values in its rows',
    'public.plans of the server eu has 2 rows, and not 1'
  ])
})
