import postgres from 'postgres'
import t from 'tap'
import { code } from '../helpers/app.js'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { dedicatedPostgres, query, testPostgres } from '../helpers/postgres.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const files = { '0000_notes': 'create table notes (id integer primary key)' }

async function purge (tenants, id) {
  await tenants.delete(id)
  await tenants.purge(id)
}

/** Runs the statement for each `%s` from 1 to `count`, in transactions that stay within the server's locks. */
async function repeat (url, schema, count, statement) {
  await query(url, `do $$ begin for n in 1..${count} loop
    perform set_config('search_path', '${schema}', true);
    execute replace($each$${statement}$each$, '%s', n::text);
    if n % 50 = 0 then commit; end if;
  end loop; end $$`)
}

t.test('a schema is purged however many tables and partitions it has', async (t) => {
  // The shared server allows more connections than the default, and so has room for more locks.
  const { url } = await dedicatedPostgres(t)
  const { add, tenants } = await databaseApp(t, url, { files, prefix: 't_' })
  await add('a')
  const other = await add('b')
  await other.execute('insert into notes values (1)')
  await query(url, `set search_path = t_a; create table events (n integer, body text) partition by list (n);
    create type mood as enum ('calm'); create function one () returns integer return 1;
    create view everything as select * from events`)
  await repeat(url, 't_a', 1500, 'create table "t %s" (id integer references notes, body text)')
  await repeat(url, 't_a', 2200, 'create table events_%s partition of events for values in (%s)')

  await query(url, 'create view public.outside as select * from t_a.events_7')
  await t.rejects(purge(tenants, 'a'), { cause: { message: /would also drop.*outside/ } })
  t.equal((await query(url, "select from pg_tables where schemaname = 't_a'")).length, 3703, 'nothing was dropped')
  await query(url, 'drop view public.outside')
  await tenants.purge('a')
  t.strictSame(await query(url, "select nspname::text from pg_namespace where nspname ~ '^t_'"), [{ nspname: 't_b' }])
  t.strictSame(await valuesOf(other, 'select id from notes'), [1])
})

t.test('a purge that is interrupted between two batches is finished by the next', async (t) => {
  const url = await server.newDatabase()
  const { add, tenants } = await databaseApp(t, url, { files, prefix: 't_', lockTimeout: 100 })
  await add('a')
  await repeat(url, 't_a', 100, 'create table t%s ()')
  const count = async () => (await query(url, "select from pg_tables where schemaname = 't_a'")).length
  const reader = postgres(url, { max: 1 })
  await reader.unsafe('begin; select from t_a.t1')
  await t.rejects(purge(tenants, 'a'), code('PURGE_FAILED'))
  t.equal(await count(), 22)
  await reader.end()
  await tenants.purge('a')
  t.equal(await count(), 0)
})

t.test('with forced row security and an ordinary owner', async (t) => {
  const owner = server.uniqueName('owner')
  await query(server.url, `create role ${owner} login createrole password 'hunter2'`)
  const forced = (name, columns) => `${tenantTableSql(name, columns)} alter table ${name} force row level security;`
  async function createApp (t, more, options = {}) {
    const asSuperuser = await server.newDatabase(`owner ${owner}`)
    const url = Object.assign(new URL(asSuperuser), { username: owner, password: 'hunter2' }).href
    const files = { '0000_init': forced('notes', 'id integer primary key, hidden boolean') + more }
    const built = await databaseApp(t, url, { files, isolation: 'row', ...options })
    const owners = async (table) =>
      (await query(asSuperuser, `select tenant_id from ${table} order by 1`)).map((row) => row.tenant_id)
    return { ...built, asSuperuser, url, owners }
  }
  const HIDES = 'create policy visible on notes as restrictive for select using (hidden is not true);'

  await t.test('row tenants are created and purged without locking out others', async (t) => {
    const { add, tenants, owners, asSuperuser } = await createApp(t, '')
    await (await add('a')).execute('insert into notes (id) values (1)')
    const reader = postgres(asSuperuser, { max: 1 })
    t.teardown(() => reader.end())
    await reader.unsafe('begin; select from notes')
    await (await add('b')).execute('insert into notes (id) values (2)')
    await purge(tenants, 'a')
    t.strictSame(await owners('notes'), ['b'])
  })

  await t.test("rows that the app's own policy hides are found and purged too", async (t) => {
    const child = forced('pins', 'note integer references notes deferrable initially deferred')
    const { add, tenants, owners, asSuperuser } = await createApp(t, HIDES + child, { lockTimeout: 500 })
    await add('a')
    await add('b')
    await query(asSuperuser, `insert into notes values ('a', 1, true), ('a', 2, false), ('b', 3, true), ('c', 4, true),
      ('e', 5, false);
      insert into pins values ('a', 1), ('b', 3)`)
    await t.rejects(add('c'), { ...code('CONFLICT'), message: /There are rows with the id "c"/ })

    const reader = postgres(asSuperuser, { max: 1 })
    await reader.unsafe('begin; select from notes')
    await t.rejects(purge(tenants, 'a'), { cause: { ...code('DATABASE_BUSY'), message: /FORCE ROW LEVEL SECURITY/ } })
    await t.resolves(add('d'), 'a signup does not wait for the table')
    await t.rejects(add('e'), code('CONFLICT'), 'and still finds the rows that the policies show')
    await reader.end()
    await tenants.purge('a')
    t.strictSame([await owners('notes'), await owners('pins')], [['b', 'c', 'e'], ['b']])
    t.equal((await query(asSuperuser, 'select from pg_class where relforcerowsecurity')).length, 2, 'FORCE is kept')
  })

  await t.test("a schema with another tenant's rows is not adopted", async (t) => {
    const { add, url, asSuperuser } = await createApp(t, '')
    await query(url, `create schema old; set search_path = old; ${forced('notes', 'id integer')}`)
    await query(asSuperuser, "insert into old.notes values ('other', 1)")
    const database = { isolation: 'schema', name: 'old', adopt: true, baseline: true }
    await t.rejects(add('a', database), { ...code('CONFLICT'), message: /bear the tenant id "other"/ })
    t.strictSame(await valuesOf(await add('other', database), 'select id from notes'), [1])
  })
})
