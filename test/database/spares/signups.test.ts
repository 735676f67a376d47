import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import postgres from 'postgres'
import t from 'tap'
import { findDatabaseHandle } from '../../../lib/database/handle.js'
import { code } from '../../helpers/app.js'
import { databaseApp, valuesOf } from '../../helpers/database.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql } from '../migrations/folders.js'
import { transferApp } from '../transfer/fixture.js'
import { listSpareObjects, MODES, NOTES, sparesApp, writeFolder } from './fixture.js'

const server = await testPostgres(t)

const FILES = {
  '0000_notes': `${NOTES} create type "public"."mood" as enum ('calm'); create table private (n integer);
    alter table private enable row level security`,
  '0001_routines': `
    create function public.count_notes () returns bigint language plpgsql
      as $$ begin return (select count(*) from public.notes); end $$;
    create function count_all (m public.mood default 'calm') returns bigint language sql set search_path = public
      as 'select count(*) from notes';
    create function next_note () returns bigint language sql as $$ select nextval('public.notes_id_seq') $$;
    create function touch () returns trigger language plpgsql as $$ begin new.name = 'touched'; return new; end $$;
    comment on function count_notes is 'How many';
    create view bodies with (security_invoker) as select body from public.notes`,
  '0002_roles': `${tenantTableSql('roles', 'name text, at timestamptz default now(), ' +
      'ends date default current_date + 14, primary key (tenant_id, name)')}
    ${tenantTableSql('rights', 'role text, foreign key (tenant_id, role) references roles on update restrict')}
    create trigger touch before update on roles for each row execute function touch();
    insert into roles (name) values ('owner'); insert into rights (role) values ('owner')`,
  '0003_more': "insert into roles (name) values ('member')",
  '0004_index': 'update notes set body = now()::text; create index concurrently notes_by_body on notes (lower(body))'
}

/** Every definition and grant, with the tenant's role and id replaced. */
async function readStructure (url, { database, schema }, id, role) {
  const ledger = schema === 'public' ? 'tenancy.migrations' : `"${schema}"._tenancy_migrations`
  const rows = await query(Object.assign(new URL(url), { pathname: `/${database}` }).href, `
    with n as (select oid, nspacl from pg_namespace where nspname = $1),
      c as (select * from pg_class where relnamespace = (select oid from n))
    select concat(relname, relkind, relacl, relrowsecurity) as line from c
    union all select nspacl::text from n
    union all select concat(pg_get_functiondef(oid), proacl, obj_description(oid)) from pg_proc
      where pronamespace = (select oid from n)
    union all select concat(polname, pg_get_expr(polqual, polrelid)) from pg_policy join c on c.oid = polrelid
    union all select pg_get_expr(adbin, adrelid) from pg_attrdef join c on c.oid = adrelid
    union all select concat(pg_get_triggerdef(g.oid), tgenabled) from pg_trigger g join c on c.oid = tgrelid
      where not tgisinternal
    union all select pg_get_viewdef(oid) from c where relkind = 'v'
    union all select concat(name, checksum, steps) from ${ledger}`, [schema])
  return rows.map(({ line }) => line.replaceAll(role, 'ROLE').replaceAll(id, 'ID')).sort()
}

for (const isolation of MODES) {
  t.test(`in ${isolation} mode`, async (t) => {
    t.test('a tenant from a spare has the same structure, rows, seed and events as one without', async (t) => {
      const url = await server.newDatabase()
      const seed = ({ pg }) => pg.query("insert into notes (body) values ('seeded'); ")
      const shared = await writeFolder(t, { '0000_plans': 'create table plans (name text primary key)' })
      const { tenancy, create, refill, list, values, warnings, prefix } = await sparesApp(t, url, {
        files: FILES, isolation, seed, sharedMigrations: shared.path, sharedTables: { replicate: ['plans'] }
      })
      const messages = []
      const listener = ({ action, tenantId, migrations }) => tenantId !== null && messages.push({ action, migrations })
      subscribe('fastify-tenancy:migrate', listener)
      t.teardown(() => unsubscribe('fastify-tenancy:migrate', listener))
      await tenancy.migrations.run()
      await create('x-plain')
      await refill()
      const [spare] = await list()
      t.strictSame([spare.state, spare.level], ['ready', 5])
      await query(url, "insert into plans values ('added later')")
      const [{ before }] = await query(url, 'select clock_timestamp()::text as before')
      await create('x-spare')

      t.strictSame(await list(), [])
      t.strictSame(await listSpareObjects(url, [spare.name]), [])
      const placement = await tenancy.placement('x-spare')
      t.equal(placement[isolation], `${prefix}x-spare`)
      const describe = async (id) =>
        await readStructure(url, await tenancy.placement(id), id, (await values(id, 'select current_user'))[0])
      t.strictSame(await describe('x-spare'), await describe('x-plain'))
      t.strictSame(messages[1], messages[0])
      t.equal(messages.length, 2)
      const read = (text) => values('x-spare', text)
      t.strictSame(await read('select count_notes() || \' \' || count_all() || \' \' || next_note()'), ['1 1 2'])
      const roles = await read("select tenant_id || ' ' || name from roles order by at")
      t.strictSame(roles, ['x-spare owner', 'x-spare member'])
      t.strictSame(await read(`select bool_and(at > '${before}') from roles`), [true])
      t.strictSame(await read('select role from rights'), ['owner'])
      t.strictSame(await read('insert into private values (1) returning n'), [1])
      t.strictSame(await read('select name from plans'), ['added later'])
      t.strictSame(await values('x-plain', 'select count(*)::int from private'), [0])
      t.strictSame(warnings.filter(({ msg }) => /spare/.test(msg)), [])
    })

    t.test('a name that is taken or reserved is refused as without spares, and costs no spare', async (t) => {
      const url = await server.newDatabase()
      const { create, refill, list, prefix, tenancy } = await sparesApp(t, url, { isolation })
      await refill()
      const [{ name }] = await list()
      await query(url, `create ${isolation} ${prefix}taken`)
      await t.rejects(create('taken'), { ...code('CONFLICT'), message: /exists already/ })
      await t.rejects(create('a', { name: isolation === 'schema' ? 'public' : 'postgres' }), code('INVALID'))
      await t.rejects(create('a', { name, adopt: true }), { ...code('INVALID'), message: /is reserved/ })
      await create('taken', { adopt: true })
      await create('rows', { isolation: 'row' })
      t.equal((await list()).length, 1)
      await create('named', { name: `${prefix}Some Name` })
      t.equal((await tenancy.placement('named'))[isolation], `${prefix}Some Name`)
      t.strictSame(await list(), [])
    })

    t.test('signups in two processes never get the same spare, and the rest are created without one', async (t) => {
      const url = await server.newDatabase()
      const seed = ({ pg, tenant }) => pg.query('insert into notes (body) values ($1)', [tenant.id])
      const options = { isolation, spares: 3, seed }
      const apps = [await sparesApp(t, url, options), await sparesApp(t, url, options)]
      await Promise.all(apps.map(({ refill }) => refill()))
      t.strictSame(await apps[0].summarize(), ['ready 1', 'ready 1', 'ready 1'])
      const ids = ['a', 'b', 'c', 'd', 'e']
      await Promise.all(ids.map((id, index) => apps[index % 2].create(id)))
      for (const [index, id] of ids.entries()) {
        t.strictSame(await apps[index % 2].values(id, 'select body from notes'), [id])
      }
      t.strictSame(await apps[0].list(), [])
      t.strictSame(apps.flatMap(({ warnings }) => warnings), [])
    })

    t.test('a spare whose seed has failed is destroyed, and does not return to the stock', async (t) => {
      const url = await server.newDatabase()
      const seed = () => { throw new Error('no seed today') }
      const { create, refill, list, prefix } = await sparesApp(t, url, { isolation, seed })
      await refill()
      const [{ name }] = await list()
      await t.rejects(create('a'))
      t.strictSame(await list(), [])
      t.strictSame(await listSpareObjects(url, [name, `${prefix}a`]), [])
      t.strictSame(await query(url, `select from pg_namespace where nspname = '${prefix}a'`), [])
    })

    t.test('a signup goes on without a spare that has been dropped by hand', async (t) => {
      const url = await server.newDatabase()
      const { create, refill, list, values, warnings } = await sparesApp(t, url, { isolation })
      await refill()
      const [{ name }] = await list()
      await query(url, `drop ${isolation} ${name} ${isolation === 'schema' ? 'cascade' : 'with (force)'}`)
      await create('a')
      t.strictSame(await values('a', 'select count(*)::int from notes'), [0])
      t.strictSame(warnings.map(({ msg }) => msg), ['could not use a spare, so the tenant is created without one'])
    })
  })
}

t.test("a spare database is claimed despite the owner's idle sessions, but not with another user's", async (t) => {
  const url = await server.newDatabase()
  const { create, refill, list, summarize, values, warnings } = await sparesApp(t, url, { isolation: 'database' })
  const visitor = server.uniqueName('visitor')
  await query(url, `create role ${visitor} login password '${new URL(url).password}'`)
  for (const [id, username] of [['a', server.user], ['b', visitor]]) {
    await refill()
    const [{ name }] = await list()
    const session = postgres(Object.assign(new URL(url), { pathname: `/${name}`, username }).href, { max: 1 })
    t.teardown(() => session.end())
    await session`select 1`
    await create(id)
    t.strictSame(await values(id, 'select count(*)::int from notes'), [0])
    t.strictSame(await summarize(), id === 'a' ? [] : ['dropping 1'])
    t.equal(warnings.length, id === 'a' ? 0 : 1)
  }
})

t.test('spares are made and claimed through PgBouncer', { skip: pgbouncer.skip }, async (t) => {
  const url = await testPgBouncer(t, await server.newDatabase(), 4)
  const spares = MODES.map((isolation) => ({ isolation, count: 1 }))
  const options = { files: FILES, spares, pooler: 'transaction' }
  const { create, refill, summarize, values, warnings } = await sparesApp(t, url, options)
  await refill()
  t.strictSame(await summarize(), ['ready 5', 'ready 5'])
  for (const isolation of MODES) {
    await create(isolation, { isolation })
    t.strictSame(await values(isolation, 'select tenant_id from rights'), [isolation])
  }
  t.strictSame([await summarize(), warnings], [[], []])
})

t.test('an owner that is no superuser makes and claims spares, with adminUrl for databases', async (t) => {
  const adminUrl = await server.newDatabase()
  const username = server.uniqueName('owner')
  await query(adminUrl, `create role ${username} login password '${new URL(adminUrl).password}';
    alter database ${new URL(adminUrl).pathname.slice(1)} owner to ${username}`)
  const url = Object.assign(new URL(adminUrl), { username }).href
  const spares = MODES.map((isolation) => ({ isolation, count: 1 }))
  const options = { files: FILES, spares, adminUrl, maxConnections: 1 }
  const { create, refill, summarize, values, warnings } = await sparesApp(t, url, options)
  await refill()
  t.strictSame(await summarize(), ['ready 5', 'ready 5'])
  for (const isolation of MODES) {
    await create(isolation, { isolation })
    t.strictSame(await values(isolation, 'select tenant_id from rights'), [isolation])
  }
  t.strictSame([await summarize(), warnings], [[], []])
})

t.test('a schema whose name would need escapes in a routine is created without a spare', async (t) => {
  const { create, refill, summarize, values } = await sparesApp(t, await server.newDatabase(), { files: FILES })
  await refill()
  await create('a', { name: "it's" })
  t.strictSame(await values('a', 'select next_note()::int'), [1])
  t.strictSame(await summarize(), ['ready 5'])
})

t.test('a tenant from a spare can be cloned and moved, and neither takes a spare', async (t) => {
  const spares = MODES.map((isolation) => ({ isolation, count: 2 }))
  const { tenancy, transfer, add, read, owner } = await transferApp(t, server, { spares })
  const countSpares = async () => (await query(owner.url, 'select from tenancy.spares where level = 1')).length
  await findDatabaseHandle(tenancy).spareKeeper.refill()
  t.equal(await countSpares(), 4)
  await add('a')
  const rows = await read('a')
  await transfer.clone('a', { id: 'copy' })
  await transfer.move('a', { isolation: 'database' })
  t.strictSame([await read('a'), await read('copy')], [rows, rows])
  t.equal(await countSpares(), 3)
})

t.test('the Drizzle plugin keeps spares of what drizzle-kit writes', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, add } = await databaseApp(t, url, { spares: 1 })
  await tenancy.migrations.run()
  await findDatabaseHandle(tenancy).spareKeeper.refill()
  t.strictSame(await query(url, 'select level from tenancy.spares'), [{ level: 1 }])
  const db = await add('a')
  t.strictSame(await valuesOf(db, "insert into projects (name) values ('x') returning tenant_id"), ['a'])
  t.strictSame(await query(url, 'select level from tenancy.spares'), [])
})
