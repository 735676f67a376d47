// Each test imitates a hosted service's restrictions with roles, and then applies the cure that the error names.
import { pgMaterializedView, integer } from 'drizzle-orm/pg-core'
import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { code } from '../helpers/app.js'
import { databaseApp, folderWith, MODES, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { applyCure, failureOf, inDatabase, loginAs, ordinaryOwner } from '../helpers/hosted.js'
import { pgbouncer, testPgBouncer } from '../helpers/pgbouncer.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const NOTES = 'create table notes (id serial, body text)'
const files = { '0000_notes': NOTES }
const addNote = (db) => valuesOf(db, "insert into notes (body) values ('x') returning id")
const [{ version }] = await query(server.url, "select current_setting('server_version_num')::int as version")
const provider = server.uniqueName('provider')
await query(server.url, `create role ${provider}`)

t.test('a database whose public schema has another owner is adopted, or the error says what to grant', async (t) => {
  const { user, url } = await ordinaryOwner(server, 'adopter')
  const { add } = await databaseApp(t, url, { files })
  async function existing (asProvider, asOwner) {
    const asSuperuser = await server.newDatabase(`owner ${user}`)
    await query(asSuperuser, `alter schema public owner to ${provider}; grant all on schema public to ${user};
      set role ${provider}; create table of_provider (); ${asProvider}; set role ${user}; ${asOwner}`)
    const name = new URL(asSuperuser).pathname.slice(1)
    return { asSuperuser, database: { isolation: 'database', name, adopt: true, baseline: true } }
  }

  t.strictSame(await addNote(await add('plain', (await existing('', NOTES)).database)), [1])
  t.strictSame(await addNote(await add('two', (await existing('', `${NOTES}; create schema more`)).database)), [1])
  for (const [id, asProvider, asOwner, cure] of [
    ['closed', 'revoke all on schema public from public', NOTES, /grant usage on schema "public"/],
    ['theirs', NOTES, '', /grant select, insert, update, delete on "public"."notes".*notes_id_seq/]
  ]) {
    const { asSuperuser, database } = await existing(asProvider, asOwner)
    const failure = await failureOf(add(id, database))
    t.match(failure, cure)
    t.match(failure, `As "${provider}"`)
    await applyCure(asSuperuser, failure)
    t.strictSame(await addNote(await add(id, database)), [1], id)
  }
})

t.test("a schema that another role owns is named, for an adoption and for the row tenants' tables", async (t) => {
  const { user, url, asSuperuser } = await ordinaryOwner(server, 'guest')
  await query(asSuperuser, `create schema old authorization ${provider}; alter schema public owner to ${provider};
    revoke all on schema public from public`)
  const rowFiles = { '0000_notes': tenantTableSql('notes', 'id serial, body text') }
  const { add } = await databaseApp(t, url, { files: rowFiles })
  t.match(await failureOf(add('a', { name: 'old', adopt: true })), /Make it the owner of that schema/)
  await query(asSuperuser, `grant usage on schema public to ${user}`)
  t.match(await failureOf(add('b', { isolation: 'row' })), /USAGE and CREATE on their schema/)
  await query(asSuperuser, `grant create on schema public to ${user}`)
  await applyCure(asSuperuser, await failureOf(add('b', { isolation: 'row' })))
  t.strictSame(await addNote(await add('b', { isolation: 'row' })), [1])
})

t.test('a shared table that another role owns works once that role has granted it', async (t) => {
  const { user, url, asSuperuser } = await ordinaryOwner(server, 'reader')
  await query(asSuperuser, `create table plans (); alter table plans owner to ${provider}; grant select on plans to ${user}`)
  const boot = () => databaseApp(t, url, { files, sharedTables: { read: ['plans'] } })
  await t.rejects(boot(), { ...code('BAD_OPTION'), message: /plans.*have its owner grant the role/ })
  await query(asSuperuser, `grant select on plans to tenancy_schema_${user}`)
  t.strictSame(await valuesOf(await (await boot()).add('a'), 'select count(*)::int from plans'), [0])
})

t.test('a user who can make no role and no database is told what still works', async (t) => {
  const { url } = await ordinaryOwner(server, 'alone', '')
  await t.rejects(databaseApp(t, url, { files }), { ...code('BAD_OPTION'), message: /set role: false/ })
  await t.rejects(databaseApp(t, url, { files, isolation: 'row' }), { message: /use schema mode, with role: false/ })
  await t.rejects(databaseApp(t, url, { role: false }), { message: /declare the table with pgTable/ })
  const { add, tenancy } = await databaseApp(t, url, { files, role: false })
  t.strictSame([await addNote(await add('a')), await addNote(await add('b'))], [[1], [1]])
  t.match(await failureOf(add('c', { isolation: 'database' })), /no further databases, use schema mode/)
  t.strictSame(await tenancy.doctor(), [])
})

t.test('an admin that lacks a right is told which, and never to set the option that is set', async (t) => {
  const { user, url } = await ordinaryOwner(server, 'limited', '')
  const admin = server.uniqueName('admin')
  await query(server.url, `create role ${admin} login password 'hunter2'`)
  const boot = () => databaseApp(t, url, { files, isolation: 'database', adminUrl: loginAs(server.url, admin) })
  const failures = [await failureOf(boot())]
  t.match(failures[0], /user of adminUrl.*Give it CREATEROLE/)
  await query(server.url, `alter role ${admin} createrole`)
  const { add } = await boot()
  failures.push(await failureOf(add('a')))
  t.match(failures[1], /Give CREATEDB to the user of adminUrl/)
  await query(server.url, `alter role ${admin} createdb`)
  // This is the membership that creating the owner role would have given it.
  if (version >= 160_000) await query(server.url, `grant ${user} to ${admin} with admin true, inherit false, set false`)
  failures.push(await failureOf(add('a')))
  t.match(failures[2], `grant "${user}" to "${admin}"${version >= 160_000 ? ' WITH SET TRUE' : '\n'}`)
  t.notMatch(failures.join(), /set adminUrl/)
  await applyCure(server.url, failures[2])
  t.strictSame(await addNote(await add('a')), [1])
})

t.test('an extension in a schema of its own is named, with the option and the grant that it needs', async (t) => {
  const { user, url, asSuperuser } = await ordinaryOwner(server, 'extended')
  await query(asSuperuser, `create schema extensions authorization ${provider}; grant usage on schema extensions to ${user};
    create extension citext schema extensions; create extension pg_trgm schema extensions`)
  const core = { store: memoryStore() }
  const needsType = { '0000_users': "create table users (email citext); insert into users values ('A@x')" }
  const plain = await databaseApp(t, url, { files: needsType, core })
  t.match(await failureOf(plain.add('a')), /"citext" is in the schema "extensions".*Add "extensions" to sharedSchemas/)
  t.match(await failureOf(plain.add('a', { isolation: 'database' })), /not installed in this tenant's database/)

  const sharedSchemas = ['public', 'extensions']
  const { add, tenancy } = await databaseApp(t, url, { files: needsType, core, sharedSchemas })
  const db = await add('a')
  const similar = "select similarity('a', 'a')"
  await t.rejects(db.execute(similar), { ...code('BAD_OPTION'), message: /"pg_trgm".*grant usage on schema/ })
  const problems = await tenancy.doctor()
  hasFields(t, problems, [{ kind: 'no-access', subject: 'citext' }])
  await applyCure(asSuperuser, problems[0].cure)
  t.strictSame([await valuesOf(db, similar), await valuesOf(db, "select 1 from users where email = 'a@X'")], [[1], [1]])
  t.strictSame(await tenancy.doctor(), [])

  // With a single tenant, only a comparison with the migrations can show this.
  await query(asSuperuser, `alter table ${(await tenancy.placement('a')).schema}.users add column extra text`)
  hasFields(t, await tenancy.doctor(), [{ kind: 'drifted', tenantId: 'a', message: /extra/ }])

  const offPath = await plain.tenancy.run('a', (scope) => scope.db)
  for (const text of [similar, "select 'a'::text % 'b'", "select 'a'::citext"]) {
    await t.rejects(offPath.execute(text), { message: /Add "extensions" to sharedSchemas/ }, text)
  }
  for (const text of ['select max(true, 1)', "select 'a'::text = 1", 'select nothing()']) {
    await t.rejects(offPath.execute(text), { message: /^A database query failed$/, cause: { code: '42883' } }, text)
  }
})

t.test('a pooler that the options do not mention is named', { skip: pgbouncer.skip }, async (t) => {
  const url = await testPgBouncer(t, await server.newDatabase(), 3)
  const db = await (await databaseApp(t, url, { files })).add('a')
  const messages = new Set()
  for (let round = 0; round < 20 && messages.size === 0; round++) {
    await Promise.all(Array.from({ length: 30 }, (_, n) =>
      (n % 2 === 0 ? valuesOf(db, 'select pg_sleep(0.002)') : db.transaction(addNote))
        .catch((error) => messages.add(`${error.code} ${error.message}`))))
  }
  hasFields(t, [...messages], [/^FST_TENANCY_BAD_OPTION .*Set pooler: "transaction"$/])
})

for (const isolation of MODES.filter((mode) => mode !== 'row')) {
  t.test(`a ${isolation} tenant refreshes its own materialized view, and no other`, async (t) => {
    const { user, url } = await ordinaryOwner(server, `viewer_${isolation}`)
    const { add, tenancy } = await databaseApp(t, url, {
      isolation,
      maxConnections: 2,
      files: {
        '0000_notes': `${NOTES}; create materialized view "All notes" as select count(*)::int as n from notes;
          create unique index on "All notes" (n)`
      },
      sharedMigrations: (await folderWith(t, { '0000_report': 'create materialized view report as select 1' })).path,
      sharedTables: { read: ['report'] }
    })
    const view = pgMaterializedView('All notes', { n: integer() }).existing()
    const [a, b] = [await add('a'), await add('b')]
    const counts = async () => [await a.select().from(view), await b.select().from(view)].map(([{ n }]) => n)
    await Promise.all([addNote(a), addNote(b)])
    await a.refreshMaterializedView(view)
    t.strictSame(await counts(), [1, 0])
    await a.transaction(async (tx) => {
      await addNote(tx)
      await tx.refreshMaterializedView(view).concurrently()
      await tx.transaction((nested) => nested.refreshMaterializedView(view).concurrently().withNoData()).catch(() => {})
      t.not((await valuesOf(tx, 'select current_user::text'))[0], user, 'the transaction goes on as the tenant role')
    })
    t.strictSame(await counts(), [2, 0])

    t.equal(await sqlState(a.execute('refresh materialized view report')), '42501')
    const { schema, database } = await tenancy.placement('b')
    if (isolation === 'schema') {
      t.equal(await sqlState(a.execute(`REFRESH MATERIALIZED VIEW ${schema}."All notes" WITH NO DATA`)), '42501')
    }
    t.strictSame(await query(inDatabase(url, database), `select n from ${schema}."All notes"`), [{ n: 0 }])
  })
}

t.test("a refresh cannot copy other tenants' rows from a shared table with a policy", async (t) => {
  const { add, tenancy } = await databaseApp(t, await server.newDatabase(), {
    files: {
      '0000_views': `create materialized view direct as select what from audit with no data;
        create function read_audit () returns setof text language sql as 'select what from public.audit';
        create materialized view indirect as select * from read_audit() with no data`
    },
    sharedMigrations: (await folderWith(t, { '0000_audit': tenantTableSql('audit', 'what text') })).path,
    sharedTables: { write: ['audit'] }
  })
  const a = await add('a')
  await (await add('b')).execute("insert into audit (what) values ('of b')")
  for (const view of ['direct', 'indirect']) {
    await t.rejects(a.execute(`refresh materialized view ${view}`), code('UNSAFE_STATEMENT'))
    await t.rejects(a.transaction(async (tx) => {
      await tx.execute(`refresh materialized view ${view}`).catch(() => {})
      await tx.execute(`select * from ${view}`)
    }), code('UNSAFE_STATEMENT'))
    t.equal(await sqlState(a.execute(`select * from ${view}`)), '55000', 'it is still empty')
  }
  const unsafe = (tenantId) => ({ kind: 'unsafe-view', tenantId, message: /direct.*audit/ })
  hasFields(t, await tenancy.doctor(), [unsafe('a'), unsafe('b')])
})
