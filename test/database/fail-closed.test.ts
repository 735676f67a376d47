import { Writable } from 'node:stream'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { code } from '../helpers/app.js'
import { databaseApp, INITIAL, SHARED, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import * as schema from '../helpers/schema.js'

const server = await testPostgres(t)
const { projects } = schema
const PLAIN = { '0000_notes': 'create table notes (id serial primary key, body text)' }
const as = (url, username) => Object.assign(new URL(url), { username, password: 'hunter2' }).href

function logged () {
  const lines = []
  const stream = new Writable({ write (chunk, _encoding, done) { lines.push(JSON.parse(chunk)); done() } })
  return { lines, server: { logger: { stream } } }
}

t.test('a missing schema or table never falls through to the rows in public', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, add } = await databaseApp(t, url)
  const [rows, own] = [await add('rows', { isolation: 'row' }), await add('own')]
  const { schema: name } = await tenancy.placement('own')
  await rows.insert(projects).values({ name: 'shared row' })
  await query(url, `drop table ${name}.projects cascade`)
  t.equal(await sqlState(own.select().from(projects)), '42501')
  t.equal(await sqlState(own.insert(projects).values({ name: 'stray' })), '42501')
  await query(url, `drop schema ${name} cascade`)
  await t.rejects(async () => await own.select().from(projects), {
    ...code('NOT_PROVISIONED'),
    message: /schema is missing/
  })
  await t.rejects(own.transaction(async () => t.fail('the callback ran')), code('NOT_PROVISIONED'))
  t.strictSame(await query(url, 'select name from public.projects'), [{ name: 'shared row' }])
})

t.test('a missing database, or a tenant with no placement, is an error', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, add } = await databaseApp(t, url, { files: PLAIN })
  const db = await add('a', { isolation: 'database' })
  await query(url, `drop database ${(await tenancy.placement('a')).database} with (force)`)
  await db.execute('select 1').catch(() => {})
  await t.rejects(async () => await db.execute('select 1'), code('NOT_PROVISIONED'))

  const older = await databaseApp(t, url, { files: PLAIN, core: { store: { find: ({ value }) => ({ id: value }) } } })
  await t.rejects(older.tenancy.run('old', (scope) => scope.db.execute('select 1')), code('NOT_PROVISIONED'))
  await older.tenants.provision('old')
  t.strictSame(await older.tenancy.run('old', (scope) => valuesOf(scope.db, 'select count(*)::int from notes')), [0])
})

t.test('in row mode what no policy protects is unreadable, and is named at boot and by doctor', async (t) => {
  const url = await server.newDatabase()
  await query(url, `${SHARED}; create table central_users (id int)`)
  const files = {
    '0000_init': INITIAL,
    '0001_mistakes': `
      create table plain (id int);
      create table emptied (tenant_id text); alter table emptied enable row level security; create policy tenancy_isolation on emptied as restrictive;
      create policy base on emptied using (true);
      create table widened (tenant_id text); alter table widened enable row level security; create policy base on widened using (true);
      create policy tenancy_isolation on widened as restrictive using (tenant_id = current_setting('tenancy.tenant_id', true) or true);
      create view bypassing as select * from projects;
      create materialized view frozen as select * from projects;
      create view safe with (security_invoker) as select * from projects;
      create policy everything on projects using (true);
      alter table tasks add column email text unique, add column parent integer references tasks (id)`
  }
  const options = { files, isolation: 'row', sharedTables: { read: ['plans'] }, core: { store: memoryStore() } }
  const { add } = await databaseApp(t, url, options)
  const [a, b] = [await add('a'), await add('b')]
  await b.insert(projects).values({ name: 'of b' })
  for (const name of ['plain', 'emptied', 'widened', 'bypassing', 'frozen', 'central_users']) {
    t.equal(await sqlState(a.execute(`select * from ${name}`)), '42501', name)
  }
  t.strictSame(
    [
      await valuesOf(a, 'select name from safe'),
      await valuesOf(a, 'select name from projects'),
      await valuesOf(b, 'select name from safe')
    ],
    [[], [], ['of b']]
  )

  const { lines, server: logging } = logged()
  const { tenancy } = await databaseApp(t, url, { ...options, server: logging })
  const expected = [
    'cross-tenant-foreign-key tasks_parent_fkey',
    'cross-tenant-unique tasks_email_key',
    'unprotected-table public.emptied',
    'unprotected-table public.plain',
    'unprotected-table public.widened',
    'unsafe-view public.bypassing',
    'unsafe-view public.frozen'
  ]
  t.strictSame(lines.map(({ kind, subject }) => `${kind} ${subject}`).sort(), expected)
  t.strictSame((await tenancy.doctor()).map(({ kind, subject }) => `${kind} ${subject}`).sort(), expected)
})

t.test('a table that loses its policy loses its grant, in the same migration or at the next boot', async (t) => {
  const url = await server.newDatabase()
  const core = { store: memoryStore() }
  const { tenancy, folder, add } = await databaseApp(t, url, { isolation: 'row', core })
  const a = await add('a')
  await query(url, 'alter table tasks disable row level security')
  hasFields(t, await tenancy.doctor(), [
    { kind: 'exposed-table', subject: 'public.tasks' },
    { kind: 'unprotected-table', subject: 'public.tasks' }
  ])
  await databaseApp(t, url, { isolation: 'row', core })
  t.equal(await sqlState(a.execute('select * from tasks')), '42501')
  await folder.add('0001_oops', 'drop policy tenancy_isolation on projects')
  await tenancy.migrations.run()
  t.equal(await sqlState(a.execute('select * from projects')), '42501')
})

t.test('a table that PUBLIC can read stops the boot', async (t) => {
  const url = await server.newDatabase()
  await query(url, 'create table secrets (id int); grant select on secrets to public')
  for (const isolation of ['row', 'schema']) {
    await t.rejects(databaseApp(t, url, { isolation }), { ...code('BAD_OPTION'), message: /"secrets".*PUBLIC/ })
  }
})

t.test('a writable shared table takes writes, and one that is no longer declared is closed', async (t) => {
  const url = await server.newDatabase()
  await query(url, 'create schema billing; create table billing.events (id serial, what text)')
  const core = { store: memoryStore() }
  const { add } = await databaseApp(t, url, { files: PLAIN, core, sharedTables: { write: ['billing.events'] } })
  const a = await add('a')
  t.strictSame(await valuesOf(a, "insert into billing.events (what) values ('x') returning id"), [1])
  await databaseApp(t, url, { files: PLAIN, core, sharedSchemas: ['public', 'billing'] })
  t.equal(await sqlState(a.execute('select * from billing.events')), '42501')
})

t.test('plain tables need no Drizzle schema, and no role if none has a policy', async (t) => {
  const notes = pgTable('notes', { id: integer(), noteBody: text() })
  for (const isolation of ['schema', 'database']) {
    const files = { '0000_notes': 'create table notes (id int, note_body text)' }
    const { tenancy, folder, add } = await databaseApp(t, await server.newDatabase(), {
      files,
      isolation,
      role: false,
      casing: 'snake_case'
    })
    const [a, b] = [await add('a'), await add('b')]
    await a.insert(notes).values({ id: 1, noteBody: 'of a' })
    t.strictSame([await a.select().from(notes), await b.select().from(notes)], [[{ id: 1, noteBody: 'of a' }], []])
    await t.rejects(add('c', { isolation: 'row' }), { cause: code('BAD_OPTION') })
    await folder.add('0001_policy', 'create policy mine on notes using (true)')
    const failed = { status: 'failed', error: { cause: { message: /Remove role: false/ } } }
    hasFields(t, await tenancy.migrations.run(), [failed, failed])
  }
})

t.test('each mode works with the least rights that the manual names', async (t) => {
  const [app, admin, forRows, forSchemas, bypassing, stranger] =
    ['app', 'admin', 'for_rows', 'for_schemas', 'bypassing', 'stranger'].map(server.uniqueName)
  await query(
    server.url,
    `
    create role ${app} login password 'hunter2';
    create role ${admin} login password 'hunter2' createdb createrole; grant ${app} to ${admin};
    create role ${forRows}; create role ${forSchemas}; create role ${bypassing} bypassrls; create role ${stranger};
    grant ${forRows}, ${forSchemas}, ${bypassing} to ${app}`
  )
  const url = as(await server.newDatabase(`owner ${app}`), app)
  await t.rejects(databaseApp(t, url), {
    ...code('BAD_OPTION'),
    message: /CREATEROLE, set adminUrl, or name an existing role/
  })
  for (const [name, message] of [
    [bypassing, /ignore policies/],
    [app, /ignore policies/],
    [stranger, /Grant it/],
    ['nobody', /does not exist/]
  ]) {
    await t.rejects(databaseApp(t, url, { role: { schema: name } }), { ...code('BAD_OPTION'), message }, name)
  }

  const named = await databaseApp(t, url, { role: { row: forRows, schema: forSchemas } })
  t.strictSame(await valuesOf(await named.add('a'), 'select current_user::text'), [forSchemas])
  t.strictSame(await valuesOf(await named.add('b', { isolation: 'row' }), 'select current_user::text'), [forRows])
  await t.rejects(named.add('c', { isolation: 'database' }), { cause: { message: /CREATEDB, or set adminUrl/ } })

  const withAdmin = await databaseApp(t, as(await server.newDatabase(`owner ${app}`), app), {
    isolation: 'database',
    adminUrl: as(server.url, admin)
  })
  await (await withAdmin.add('c')).insert(projects).values({ name: 'x' })
  await withAdmin.tenants.delete('c')
  await t.resolves(withAdmin.tenants.purge('c'))
})

t.test('a change of role reaches existing tenants with the next migrate', async (t) => {
  const url = await server.newDatabase()
  const core = { store: memoryStore() }
  await (await databaseApp(t, url, { files: PLAIN, core })).add('a')
  const successor = server.uniqueName('successor')
  await query(url, `create role ${successor}`)
  const { tenancy } = await databaseApp(t, url, { files: PLAIN, core, role: { schema: successor } })
  await tenancy.migrations.run()
  const db = await tenancy.run('a', (scope) => scope.db)
  t.strictSame(await valuesOf(db, "insert into notes (body) values ('x') returning current_user::text"), [successor])
  t.equal(await sqlState(db.execute('delete from _tenancy_migrations')), '42501')
})

t.test('two apps in one database cannot share their rows', async (t) => {
  const url = await server.newDatabase()
  await (await databaseApp(t, url, { files: PLAIN, isolation: 'row' })).add(1)
  const second = await databaseApp(t, url, { files: PLAIN, isolation: 'row', core: { namespace: 'other' } })
  await t.rejects(second.add(1), { cause: { message: /another namespace/ } })
  await t.resolves(
    (
      await databaseApp(t, url, { files: PLAIN, isolation: 'row', rowSchema: 'others', core: { namespace: 'other' } })
    ).add(1)
  )
})

t.test('a bad option fails at boot, names its cure and shows no password', async (t) => {
  const url = await server.newDatabase()
  const bad = [
    [{ url: undefined }, /environment variable/],
    [{ url: 'mysql://u:hunter2@h/d' }, /must look like/],
    [{ isolation: 'rows' }, /isolation must be one of/],
    [{ maxConnections: 0 }, /maxConnections/],
    [{ servers: { eu: 'postgres://u:hunter2@h/d' } }, /servers.eu must be an object/],
    [{ servers: { default: { url } } }, /other than "default"/],
    [{ options: { max: 5 } }, /"max"/],
    [{ prefix: 'x'.repeat(24) }, /23 characters/],
    [{ prefix: 'pg_' }, /prefix/],
    [{ role: false }, /has a policy/],
    [{ role: false, schema: {}, isolation: 'row' }, /Row isolation/],
    [{ role: { row: 'r', schema: 'r' } }, /must differ/],
    [{ role: 'app' }, /role must be an object/],
    [{ sharedTables: { read: [5] } }, /sharedTables.read/],
    [{ rowSchema: 'tenancy' }, /rowSchema/],
    [{ pooler: 'session' }, /pooler/],
    [{ cache: {} }, /"cache"/],
    [{ migrations: './nowhere' }, /nowhere/]
  ]
  for (const [options, message] of bad) {
    const error = await databaseApp(t, url, { ...options, ...('url' in options && { url: options.url ?? '' }) }).catch(
      (error) => error
    )
    hasFields(t, error, { code: /^FST_TENANCY_BAD_/, message })
    t.notMatch(error.message, /hunter2/)
  }
  const refused = await databaseApp(t, as(url, server.user)).catch((error) => error)
  hasFields(t, refused, code('DATABASE_UNAVAILABLE'))
  t.notMatch(JSON.stringify([refused, refused.message, refused.cause, refused.cause.message]), /hunter2/)
})
