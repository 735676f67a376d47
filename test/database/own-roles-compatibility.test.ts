// What an app could do as the shared role, it can still do once its tenants have roles of their own.
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { until } from '../helpers/app.js'
import { databaseApp, sqlState, valuesOf } from '../helpers/database.js'
import { ordinaryOwner } from '../helpers/hosted.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { BY_EMAIL, FILES, FILL, kindsOf, listOwnRoles, roleOf, summarise, usesIndex } from './own-access.js'
import { sparesApp } from './spares/fixture.js'

const server = await testPostgres(t)
const REFUSED = '42501'
let owners = 0

async function setUp (t, options = {}) {
  const owner = await ordinaryOwner(server, `owner${++owners}`)
  const core = () => ({ store: postgresStore({ url: owner.url }) })
  const open = async (more = {}) =>
    await databaseApp(t, owner.url, { files: FILES, prefix: 'tenant_', core: core(), ...options, ...more })
  return { ...owner, shared: `tenancy_schema_${owner.user}`, open }
}

const dbOf = async ({ tenancy }, id) => await tenancy.run(id, (scope) => scope.db)

for (const isolation of ['schema', 'database']) {
  t.test(`a ${isolation} tenant that is made from a spare gets what any other gets`, async (t) => {
    const { url } = await ordinaryOwner(server, `owner${++owners}`)
    const { tenancy, folder, refill, list, create, values } =
      await sparesApp(t, url, { files: { '0000_notes': 'create table notes (body text)' }, isolation })
    await refill()
    await folder.add('0001_people', FILES['0000_init'].replace(/create table notes.*/, ''))
    await tenancy.migrations.run()
    await create('a')
    t.strictSame(await list(), [])
    await values('a', FILL)
    t.ok(await usesIndex({ execute: async (text) => (await values('a', text)).map((line) => [line]) }, BY_EMAIL))
    t.strictSame(await kindsOf(tenancy), [])
    if (isolation === 'database') return
    await refill()
    t.equal(await sqlState(values('a', `select from ${(await list())[0].name}.notes`)), REFUSED)
    t.equal((await listOwnRoles(url)).length, 2)
    await query(url, "update tenancy.spares set expires_at = now() - interval '5 min'")
    await (await sparesApp(t, url, { spares: [{ count: 1, isolation: 'database' }] })).refill()
    t.strictSame(await listOwnRoles(url), await values('a', 'select current_user::text'), 'a dropped spare has none')
  })
}

t.test('default privileges for the whole database reach a tenant with the next migration', async (t) => {
  const { open, shared, url } = await setUp(t)
  const { add, tenancy, folder } = await open()
  await query(url, `alter default privileges revoke execute on functions from public;
    alter default privileges grant execute on functions to ${shared}`)
  const a = await add('a')
  await folder.add('0001_answer', "create function answer () returns integer language sql as 'select 42'")
  await tenancy.migrations.run()
  t.strictSame(await a.transaction((tx) => valuesOf(tx, 'select answer()')), [42])
  t.strictSame(await kindsOf(tenancy), [])
})

t.test('a grant to the shared role after signup reaches the tenant without upgrade', async (t) => {
  const { open, shared, url } = await setUp(t)
  const { add } = await open()
  const a = await add('a')
  await query(url, `grant truncate on tenant_a.notes to ${shared}`)
  t.equal(await sqlState(a.execute('truncate notes')), 'no error')
  await query(url, `create schema billing; create table billing.rates (n int);
    grant usage on schema billing to ${shared}; grant select on billing.rates to ${shared}`)
  t.equal(await sqlState(a.execute('select from billing.rates')), 'no error')
  await add('b')
  for (const text of ['truncate tags', 'select from tenant_b.notes']) t.equal(await sqlState(a.execute(text)), REFUSED)
})

t.test('a tenant that creates its own tables keeps the role that owns them', async (t) => {
  const { open, shared, url } = await setUp(t)
  await open()
  const a = await (await open({ role: { schema: shared } })).add('a')
  await query(url, `grant create on schema tenant_a to ${shared}`)
  await a.execute('create table custom as select 1 as n')
  t.match((await (await open()).tenancy.migrations.upgrade())[0].error?.message, 'may create objects')
  await query(url, `revoke create on schema tenant_a from ${shared}`)
  const app = await open()
  t.match((await app.tenancy.migrations.upgrade())[0].error?.message, 'owns tables')
  t.strictSame(await valuesOf(await dbOf(app, 'a'), 'select n from custom'), [1])
  t.notOk((await kindsOf(app.tenancy)).includes('not-upgraded a'))
})

t.test('tenants that have large objects keep the role that owns them', async (t) => {
  const { open, shared } = await setUp(t)
  await open()
  const a = await (await open({ role: { schema: shared } })).add('a')
  const [oid] = await valuesOf(a, "select lo_from_bytea(0, 'x')")
  t.match((await (await open()).tenancy.migrations.upgrade())[0].error?.message, 'large objects')
  t.strictSame(await valuesOf(await dbOf(await open(), 'a'), `select length(lo_get(${oid}))`), [1])
})

t.test('a role that a temporary table keeps at its purge is dropped by the next', async (t) => {
  const { open, url, asSuperuser } = await setUp(t)
  const first = await open()
  await first.add('b')
  await (await first.add('a')).execute('create temporary table scratch (n int)')
  const { tenants } = await open()
  for (const id of ['a', 'b']) await tenants.delete(id)
  await tenants.purge('a')
  await first.app.close()
  await until(async () => (await query(asSuperuser, "select from pg_tables where tablename = 'scratch'")).length === 0)
  await tenants.purge('b')
  t.strictSame(await listOwnRoles(url), [])
})

t.test("a plan that a view or a function has cached for a tenant's role is not used for another role", async (t) => {
  const { open, url, shared } = await setUp(t, {
    files: {
      ...FILES,
      '0001_readers': `create view everyone with (security_invoker) as select * from people;
        create function head_count () returns bigint language plpgsql as 'begin return (select count(*) from people); end'`
    }
  })
  const a = await (await open()).add('a')
  await a.execute('insert into people (id) values (1)')
  const results = await query(url, `set search_path = tenant_a;
    prepare q as select from everyone union all select where head_count() > 0;
    set role ${await roleOf(a)}; execute q; set role ${shared}; execute q`)
  t.strictSame([results.at(-3).length, results.at(-1).length], [2, 0])
})

for (const how of ['restrict', 'cascade']) {
  t.test(`a migration can drop all of its schema's functions with ${how}, and the policies stay`, async (t) => {
    const { open, url } = await setUp(t)
    const { add, tenancy, folder } = await open()
    const a = await add('a')
    await a.execute(FILL)
    await query(url, 'analyze tenant_a.people')
    await folder.add('0001_clear', `do $$ declare f regprocedure; begin
      for f in select oid from pg_proc where pronamespace = current_schema()::regnamespace loop
        execute format('drop function %s ${how}', f);
      end loop; end $$`)
    t.strictSame(summarise(await tenancy.migrations.run()), [['a', 'changed', '0001_clear']])
    t.equal(await sqlState(a.execute("insert into people (tenant_id, id) values ('b', 0)")), REFUSED)
    t.ok(await usesIndex(a, BY_EMAIL))
  })
}

t.test('one connection is enough to sign up, migrate, upgrade and purge', async (t) => {
  const { open, url } = await setUp(t, { maxConnections: 1 })
  const { add, tenancy, tenants, folder } = await open()
  const [a] = await Promise.all([add('a'), add('b')])
  await a.execute(FILL)
  await a.execute("update people set email = email || repeat('x', 50) where id > 7")
  await folder.add('0001_more', `create index on people (tenant_id, email); grant select on notes to public;
    create materialized view counts as select count(*)::int from people`)
  t.strictSame((await tenancy.migrations.run()).map(({ status }) => status), ['changed', 'changed'])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'current', ''], ['b', 'current', '']])
  await a.execute('refresh materialized view counts')
  t.equal(await sqlState(a.execute('select from tenant_b.counts')), REFUSED)
  t.not(await sqlState(a.execute('refresh materialized view tenant_b.counts')), 'no error')
  await tenants.delete('b')
  await tenants.purge('b')
  t.strictSame(await listOwnRoles(url), [await roleOf(a)])
})

t.test('dropping the columns of the hidden indexes puts the policy back', async (t) => {
  const { add, tenancy, folder } = await (await setUp(t)).open()
  await add('a')
  await folder.add('0001_fewer', 'alter table people drop email, drop doc')
  await tenancy.migrations.run()
  t.strictSame(await kindsOf(tenancy), [])
})

t.test('an upgrade that stopped before the role had grants is finished, and a purge leaves no role', async (t) => {
  const { open, url } = await setUp(t)
  const { add, tenants, tenancy } = await open()
  const role = await roleOf(await add('a'))
  await query(url, `
    revoke all on schema tenant_a from ${role}; revoke all on all tables in schema tenant_a from ${role};
    revoke all on all sequences in schema tenant_a from ${role};
    alter default privileges in schema tenant_a revoke all on tables from ${role};
    alter default privileges in schema tenant_a revoke all on sequences from ${role}`)
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'changed', 'role, indexes of people']])
  t.strictSame(await kindsOf(tenancy), [])
  await tenants.delete('a')
  await tenants.purge('a')
  t.strictSame(await listOwnRoles(url), [])
})
