import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import tenantTransfer from '../../plugins/transfer.js'
import { databaseApp, folderWith, SHARED, sqlState, valuesOf } from '../helpers/database.js'
import { applyCure, inDatabase, loginAs, ordinaryOwner } from '../helpers/hosted.js'
import { pgbouncer, testPgBouncer } from '../helpers/pgbouncer.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { BY_EMAIL, FILES, FILL, kindsOf, listOwnRoles, roleOf, summarise } from './own-access.js'

const server = await testPostgres(t)
const REFUSED = '42501'
let owners = 0

async function setUp (t, options = {}, attributes = undefined) {
  const owner = await ordinaryOwner(server, `owner${++owners}`, attributes)
  const open = async (more = {}, url = owner.url) => await databaseApp(t, url, {
    files: FILES,
    prefix: 'tenant_',
    core: { store: postgresStore({ url }) },
    ...options,
    ...more
  })
  return { ...owner, shared: `tenancy_schema_${owner.user}`, open }
}

const dbOf = async ({ tenancy }, id) => await tenancy.run(id, (scope) => scope.db)

t.test('a schema tenant reaches its own tables and the shared ones, and no other schema', async (t) => {
  const sharedMigrations = (await folderWith(t, { '0000_plans': `${SHARED}; create table secrets (n int)` })).path
  const { open, shared, url } = await setUp(t, { sharedMigrations, sharedTables: { read: ['plans'] } })
  const { add, tenancy } = await open()
  const [a, b] = [await add('a'), await add('b')]
  const c = await (await open({ role: { schema: shared } })).add('c')
  for (const [db, body] of [[a, 'a'], [b, 'b'], [c, 'c']]) await db.execute(`insert into notes (body) values ('${body}')`)

  t.strictSame([await roleOf(a), await roleOf(b)].sort(), await listOwnRoles(url))
  t.equal(await roleOf(c), shared, 'a role that the app names is kept')
  t.strictSame(await valuesOf(a, 'select body from notes'), ['a'])
  t.strictSame(await valuesOf(a, 'select name from plans'), ['pro'])
  for (const text of [
    'select * from tenant_b.notes', 'select * from tenant_b.people', 'select * from tenant_c.notes',
    "insert into tenant_b.notes values (9, 'x')", "select nextval('tenant_b.notes_id_seq')", 'truncate notes',
    'select * from _tenancy_migrations', 'select * from secrets', 'delete from plans', 'drop table notes'
  ]) t.equal(await sqlState(a.execute(text)), REFUSED, text)
  t.strictSame(await kindsOf(tenancy), ['not-upgraded c'])
})

t.test('a purge drops the role, and a tenant with the same id gets another', async (t) => {
  const { open, url, asSuperuser } = await setUp(t)
  const { add, tenants } = await open()
  const [first, kept] = [await roleOf(await add('a')), await roleOf(await add('b'))]
  await add('c')
  await query(asSuperuser, 'drop schema tenant_c cascade')
  await tenants.delete('a')
  await tenants.purge('a', { releaseId: true })
  t.strictSame(await listOwnRoles(url), [kept], 'and that of a schema that something else has dropped')
  t.not(await roleOf(await add('a')), first)
})

t.test('roles that are created in batches are each given to one tenant', async (t) => {
  const { open, url } = await setUp(t, { files: { '0000_init': 'create table notes (body text)' } })
  const apps = [await open(), await open()]
  const roles = (await Promise.all(apps.map(async ({ add }, side) => {
    const own = []
    for (let n = side; n < 51; n += 2) own.push(await roleOf(await add(`t${n}`)))
    return own
  }))).flat()
  t.equal(new Set(roles).size, 51)
  const spares = (await listOwnRoles(url)).filter((role) => !roles.includes(role))
  t.equal(spares.length, 1)
  await query(url, 'drop schema tenant_t0 cascade')
  await query(server.url, `comment on role ${roles[1]} is null`)
  t.strictSame([await roleOf(await apps[0].add('next'))], spares, 'and never one that has been used')
})

t.test('own roles work behind PgBouncer', { skip: pgbouncer.skip }, async (t) => {
  const { open, url } = await setUp(t)
  const { add, tenancy, folder } = await open({ url: await testPgBouncer(t, url, 2), pooler: 'transaction' })
  const [a, b] = [await add('a'), await add('b')]
  await a.execute(FILL)
  await folder.add('0001_more', 'create index on people (tenant_id, email)')
  await tenancy.migrations.run()
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'current', ''], ['b', 'current', '']])
  t.strictSame([await valuesOf(a, BY_EMAIL), await valuesOf(b, BY_EMAIL)], [[7], []])
  t.equal(await sqlState(b.execute('select from tenant_a.people')), REFUSED)
})

t.test('a signup that fails leaves no role', async (t) => {
  const { open, url } = await setUp(t, { seed: () => { throw new Error('no') } })
  await t.rejects((await open()).add('a'))
  t.strictSame(await listOwnRoles(url), [])
})

t.test('with adminUrl, the user of url needs no CREATEROLE', async (t) => {
  const { open, url, user, asSuperuser } = await setUp(t, {}, '')
  const admin = server.uniqueName('admin')
  await query(asSuperuser, `create role ${admin} login createrole password 'hunter2'`)
  const { add, tenants } = await open({ adminUrl: loginAs(url, admin) })
  t.strictSame([await roleOf(await add('a'))], await listOwnRoles(url))
  const [{ inherits }] = await query(url, `select pg_has_role('${user}', '${(await listOwnRoles(url))[0]}', 'USAGE') as inherits`)
  t.equal(inherits, false)
  await tenants.delete('a')
  await tenants.purge('a')
  t.strictSame(await listOwnRoles(url), [])
})

t.test('where roles cannot be made, tenants share one, and upgrade works once they can', async (t) => {
  const { open, shared, user, asSuperuser } = await setUp(t)
  await open()
  await query(asSuperuser, `alter role ${user} nocreaterole`)
  const { add, tenancy } = await open()
  const [a, b] = [await add('a'), await add('b')]
  await b.execute('insert into people (id) values (1)')
  t.equal(await roleOf(a), shared)
  t.strictSame(await valuesOf(a, 'select id from tenant_b.people'), [])
  const problems = await tenancy.doctor()
  t.strictSame(problems.map(({ subject }) => subject), ['people_doc', 'people_email'])
  t.match(problems[0].cure, 'Give it CREATEROLE')
  t.match((await tenancy.migrations.upgrade())[0].error.message, 'Give it CREATEROLE')

  await query(asSuperuser, `alter role ${user} createrole`)
  t.strictSame(await kindsOf(tenancy), ['not-upgraded a', 'not-upgraded b'])
  const changed = ['changed', 'role, indexes of people']
  t.strictSame(summarise(await tenancy.migrations.upgrade({ tenants: ['a'] })), [['a', ...changed]])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'current', ''], ['b', ...changed]])
  t.strictSame(await kindsOf(tenancy), [])
  t.strictSame(await valuesOf(a, 'select id from tenant_b.people'), [], 'the shared role keeps its policy')
  t.strictSame(await valuesOf(b, 'select id from people'), [1])
  t.equal(await sqlState((await dbOf(await open(), 'a')).execute('select from tenant_b.notes')), REFUSED)
})

t.test('what a migration grants to, revokes from or allows the shared role holds for a tenant\'s own', async (t) => {
  const { open, shared } = await setUp(t)
  const { add, tenancy, folder } = await open()
  const before = await add('before')
  await folder.add('0001_rights', `
    revoke update, delete on notes from ${shared};
    grant update (body) on notes to ${shared};
    create function answer (n integer) returns integer language sql as 'select 42';
    revoke execute on all functions in schema public from public;
    grant execute on function answer to ${shared};
    create table later (n int);
    insert into later values (1), (2);
    alter table later enable row level security;
    create policy odd on later to ${shared} using (n = 1)`)
  t.strictSame(summarise(await tenancy.migrations.run()), [['before', 'changed', '0001_rights']])
  for (const db of [before, await add('after')]) {
    t.match(await roleOf(db), /^tenancy_own_/)
    t.equal(await sqlState(db.execute('delete from notes')), REFUSED)
    t.equal(await sqlState(db.execute('update notes set id = 1')), REFUSED)
    t.equal(await sqlState(db.execute("update notes set body = ''")), 'no error')
    t.strictSame(await valuesOf(db, 'select answer(1)'), [42])
    t.strictSame(await valuesOf(db, 'select n from later'), [1])
    t.strictSame(await valuesOf(db, 'select id from people'), [])
  }
  t.strictSame(await kindsOf(tenancy), [])
  await tenancy.tenants.delete('before')
  await tenancy.tenants.purge('before')
})

t.test('a change to the shared role that is made by hand is found by doctor, and copied by upgrade', async (t) => {
  const { open, shared, url } = await setUp(t)
  const { add, tenancy } = await open()
  const a = await add('a')
  await query(url, `revoke select on tenant_a.tags from ${shared}; grant select (id) on tenant_a.tags to ${shared};
    create schema billing; create table billing.rates (n int);
    alter default privileges in schema billing grant all on tables to ${shared};
    grant usage on schema billing to ${shared}; grant select on billing.rates to ${shared}`)
  t.strictSame(await kindsOf(tenancy), ['not-upgraded a'])
  await tenancy.migrations.upgrade()
  t.equal(await sqlState(a.execute('select label from tags')), REFUSED)
  t.equal(await sqlState(a.execute('select id from tags')), 'no error')
  t.equal(await sqlState(a.execute('select n from billing.rates')), 'no error')
  await query(url, `revoke usage on schema billing from ${shared}`)
  await tenancy.migrations.run()
  t.equal(await sqlState(a.execute('select n from billing.rates')), REFUSED)
})

t.test('tenants keep the shared role while it has something that their own could not be given', async (t) => {
  const { open, shared, asSuperuser } = await setUp(t, { sharedTables: { read: ['plans'] } })
  await open({ sharedTables: {} })
  await query(asSuperuser, `${SHARED}; grant select on plans to ${shared}`)
  const { add, tenancy } = await open()
  t.strictSame(await valuesOf(await add('a'), 'select current_user || name from plans'), [`${shared}pro`])
  await applyCure(asSuperuser, (await tenancy.migrations.upgrade())[0].error.message)
  t.equal((await tenancy.migrations.upgrade())[0].status, 'changed')
  t.match((await valuesOf(await dbOf(await open(), 'a'), 'select current_user || name from plans'))[0], /^tenancy_own_.*pro$/)

  const reader = server.uniqueName('reader')
  await query(asSuperuser, `create role ${reader} role ${shared}`)
  t.equal(await roleOf(await dbOf(await open(), 'a')), shared)
  t.match((await tenancy.doctor())[0].cure, `is a member of ${reader}`)
})

t.test('a table with row security and no policy stays open to a tenant that is being served', async (t) => {
  const { open, shared } = await setUp(t)
  const { add, tenancy, folder } = await open()
  const a = await add('a')
  await a.execute("insert into notes (body) values ('a')")
  await folder.add('0001_guard', 'alter table notes enable row level security')
  await tenancy.migrations.run()
  t.strictSame(await valuesOf(a, 'select body from notes'), ['a'])
  t.equal(await roleOf(await add('b')), shared)
})

t.test('a copy of a database neither uses nor drops the roles of the original', async (t) => {
  const { open, shared, url, user } = await setUp(t)
  const first = await open()
  const roles = [await roleOf(await first.add('a')), await roleOf(await first.add('b'))]
  await first.app.close()
  const name = server.uniqueName('copy')
  await query(server.url, `create database ${name} owner ${user} template ${new URL(url).pathname.slice(1)}`)
  const copyUrl = inDatabase(url, name)

  const copy = await open({}, copyUrl)
  t.equal(await roleOf(await dbOf(copy, 'a')), shared)
  await copy.tenants.delete('b')
  await copy.tenants.purge('b')
  t.strictSame(summarise(await copy.tenancy.migrations.upgrade()), [['a', 'changed', 'role, indexes of people']])
  t.strictSame([await roleOf(await dbOf(await open({}, copyUrl), 'a'))], await listOwnRoles(copyUrl))

  const original = await open()
  t.strictSame([await roleOf(await dbOf(original, 'a')), await roleOf(await dbOf(original, 'b'))], roles)
  await original.tenants.delete('a')
  await original.tenants.purge('a')
  t.strictSame(await listOwnRoles(url), [roles[1]])
})

t.test('a restore without privileges is cured by migrate and upgrade', async (t) => {
  const { open, url, shared } = await setUp(t)
  const first = await open()
  const role = await roleOf(await first.add('a'))
  await first.app.close()
  await query(inDatabase(server.url, new URL(url).pathname), `drop owned by ${role}, ${shared}; drop role ${role}`)

  const { tenancy } = await open()
  t.match((await tenancy.migrations.upgrade())[0].error.message, 'Run migrate first')
  await tenancy.migrations.run()
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'changed', 'role, indexes of people']])
  t.strictSame(await kindsOf(tenancy), [])
  t.strictSame([await roleOf(await dbOf(await open(), 'a'))], await listOwnRoles(url))
})

t.test("a schema that is adopted with grants to another tenant's role loses them", async (t) => {
  const { open, url } = await setUp(t, { files: { '0000_init': 'create table notes (body text)' } })
  const { add } = await open()
  const a = await add('a')
  const role = await roleOf(a)
  await query(url, `create schema restored; create table restored.notes (body text);
    grant usage on schema restored to ${role}; grant select on restored.notes to ${role}`)
  const b = await add('b', { name: 'restored', adopt: true, baseline: true })
  t.equal(await sqlState(a.execute('select from restored.notes')), REFUSED)
  t.strictSame([role, await roleOf(b)].sort(), await listOwnRoles(url))
})

t.test('a role survives a rename of its schema', async (t) => {
  const { open, url } = await setUp(t)
  const role = await roleOf(await (await open()).add('a'))
  await query(url, "alter schema tenant_a rename to renamed; update tenancy.placements set schema = 'renamed'")
  const app = await open()
  t.equal(await roleOf(await dbOf(app, 'a')), role)
  t.strictSame(summarise(await app.tenancy.migrations.upgrade()), [['a', 'current', '']])
})

t.test('a process that has missed a move away and back follows the tenant to its new role', async (t) => {
  const { open, url } = await setUp(t)
  const mover = await open()
  await mover.app.register(tenantTransfer)
  await (await mover.add('a')).execute('insert into people (id) values (1)')
  const store = Object.assign(postgresStore({ url }), { watch: undefined })
  const stale = await dbOf(await open({ core: { store } }), 'a')
  const first = await roleOf(stale)
  const { transfer } = mover.tenancy
  await transfer.move('a', { isolation: 'database', name: server.uniqueName('away') })
  await transfer.dropSource('a')
  t.strictSame(await listOwnRoles(url), [])
  await transfer.move('a', { isolation: 'schema' })
  t.strictSame(await valuesOf(stale, 'select id from people'), [1])
  t.strictSame([await roleOf(stale)], await listOwnRoles(url))
  t.not(await roleOf(stale), first)
})
