import t from 'tap'
import { code } from '../../helpers/app.js'
import { rowsOf, sqlState, valuesOf } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { appWith, brief, folderOf, journal, tenantTableSql } from './folders.js'

const server = await testPostgres(t)
const IDS = { 'a-1': 'schema', b: 'schema', own: 'database' }

/** Creates two schema tenants and a database tenant, and checks that the query gives each the same. */
async function everyTenant (t, files, text, expected, options = {}) {
  const app = await appWith(t, await server.newDatabase(), files, options)
  const dbs = {}
  for (const [id, isolation] of Object.entries(IDS)) dbs[id] = await app.add(id, { isolation })
  for (const id of Object.keys(IDS)) t.strictSame(await valuesOf(dbs[id], text), expected, id)
  return { ...app, dbs }
}

t.test("each tool's folder is applied in its order, and its down parts serve a rollback", async (t) => {
  const [make, change, undo] = [
    "create table kilns (heat text); insert into kilns values ('low');",
    "update kilns set heat = 'high';",
    "update kilns set heat = 'low';"
  ]
  for (const files of [
    {
      '0000_make.sql': make,
      '0001_change.sql': change,
      '0001_change.down.sql': undo,
      '0001_draft.sql': 'delete from kilns',
      'meta/_journal.json': journal('0000_make', '0001_change')
    },
    { '20250101_make/migration.sql': make, '20250202_change/migration.sql': change, '20250202_change/down.sql': undo },
    {
      '2_make.up.sql': make,
      '2_make.down.sql': 'drop table kilns',
      '10_change.up.sql': change,
      '10_change.down.sql': undo
    },
    { 'V2__make.sql': make, 'V10__change.sql': change, 'U10__change.sql': undo },
    ...[
      ['-- migrate:up', '-- migrate:down'],
      ['-- +goose Up', '-- +goose Down'],
      ['-- +migrate Up', '-- +migrate Down']
    ].map(([up, down]) => ({
      '01_make.sql': [up, make, down, 'drop table kilns;'].join('\n'),
      '02_change.sql': [up, change, down, undo].join('\n')
    }))
  ]) {
    await t.test(Object.keys(files)[0], async (t) => {
      const { migrations, dbs } = await everyTenant(t, files, 'select heat from kilns', ['high'])
      hasFields(t, await migrations.rollback(), Array(3).fill({ status: 'changed' }))
      for (const db of Object.values(dbs)) t.strictSame(await valuesOf(db, 'select heat from kilns'), ['low'])
    })
  }
})

t.test('a repeatable migration runs again when it changes, and a rollback passes it by', async (t) => {
  const view = (value) => ({ 'R__view.sql': `create or replace view heat as select ${value} as degrees` })
  const { migrations, write, dbs } = await everyTenant(
    t,
    { 'V1__a.sql': '', 'U1__a.sql': '', ...view(900) },
    'select degrees from heat',
    [900]
  )
  await write(view(1200))
  t.strictSame(brief(await migrations.run({ tenants: ['b'] })), ['b changed R__view'])
  t.strictSame(await valuesOf(dbs.b, 'select degrees from heat'), [1200])
  hasFields(t, await migrations.run({ tenants: ['b'] }), [{ status: 'current', level: 'V1__a' }])
  t.strictSame(brief(await migrations.rollback({ tenants: ['b'] })), ['b changed V1__a'])
})

t.test('a file that commits part way resumes after its last commit, with its settings, however it is mended', async (t) => {
  const files = { '0_kilns.sql': "create type heat as enum ('low'); create table kilns (heat heat, note text)" }
  const { migrations, write, dbs, add } = await everyTenant(t, files, 'select count(*)::int from kilns', [0])
  const start =
    "set app.note = 'kept'; alter type heat add value 'high'; commit; insert into kilns values ('high', 'once'); " +
    'create index concurrently by_heat on kilns (heat);'
  await write({ '1_hotter.sql': `${start} insert into kilns values ('low', 'undone'); select 1 / 0` })
  hasFields(
    t,
    await migrations.run(),
    Array(3).fill({ status: 'failed', pending: ['1_hotter'], error: { cause: { code: '22012' } } })
  )
  await write({
    '1_hotter.sql': `${start.replace(' commit;', '')} insert into kilns values ('low', current_setting('app.note'))`
  })
  hasFields(t, await migrations.run(), Array(3).fill({ status: 'changed' }))
  for (const db of [...Object.values(dbs), await add('new')]) {
    t.strictSame(await valuesOf(db, 'select note from kilns order by heat'), ['kept', 'once'])
    t.strictSame(await valuesOf(db, "select indisvalid from pg_index where indexrelid = 'by_heat'::regclass"), [true])
  }
})

t.test('a new enum value is committed early only where Postgres needs that', async (t) => {
  const files = {
    '0_kilns.sql':
      "create type heat as enum ('low'); create table kilns (heat heat, note text); insert into kilns values " +
      "('low', 'first')"
  }
  const { migrations, write, dbs } = await everyTenant(t, files, 'select note from kilns', ['first'])
  const start = "set local app.note = 'kept'; delete from kilns; alter type heat add value 'high';"
  await write({ '1_hotter.sql': `${start} insert into kilns (note) values ('high'); select 1 / 0` })
  hasFields(t, await migrations.run(), Array(3).fill({ status: 'failed' }))
  t.strictSame(
    await valuesOf(dbs.b, 'select note from kilns'),
    ['first'],
    'the same word as text leaves the file in one transaction'
  )
  await write({ '1_hotter.sql': `${start} insert into kilns values ('high', current_setting('app.note'))` })
  hasFields(t, await migrations.run(), Array(3).fill({ status: 'changed' }))
  t.strictSame(await valuesOf(dbs.b, "select heat || ' ' || note from kilns"), ['high kept'])
})

t.test('what would cover the whole database covers the tenant, and what only a first statement may do is left out', async (t) => {
  const files = {
    '1_a.sql': `-- +goose Up
      begin; set transaction isolation level serializable;
      -- +goose StatementBegin
      create table kilns as select 1 as n
      -- +goose StatementEnd
      revoke all on goose_db_version from public; analyze; commit; vacuum full;
      do $$ begin execute 'create extension if not exists citext'; end $$; alter table kilns add name citext`
  }
  await everyTenant(t, files, "select reltuples::int from pg_class where oid = 'kilns'::regclass", [1])
})

t.test('a long file outside a transaction resumes at its failed statement, and leaves one row in the ledger', async (t) => {
  const { migrations, write, dbs, url } = await everyTenant(
    t,
    { '0_kilns.sql': 'create table kilns (n int check (n < 290))' },
    'select n from kilns',
    [],
    { prefix: 'long_' }
  )
  const inserts = (last) =>
    `-- tenancy:no-transaction\n${'insert into kilns values (1);\n'.repeat(200)}create index concurrently i on ` +
    `kilns (n); insert into kilns values (${last})`
  await write({ '1_fill.sql': inserts(300) })
  hasFields(t, await migrations.run({ tenants: ['b'] }), [{ status: 'failed', pending: ['1_fill'], missing: [] }])
  await write({ '1_fill.sql': inserts(2) })
  const results = await Promise.all([migrations.run({ tenants: ['b'] }), migrations.run({ tenants: ['b'] })])
  t.strictSame(results.flat().map(({ status }) => status).sort(), ['changed', 'current'])
  t.strictSame(await valuesOf(dbs.b, 'select sum(n)::int from kilns'), [202])
  t.strictSame(await query(url, 'select name, steps from long_b._tenancy_migrations order by 1'), [
    { name: '0_kilns', steps: [] },
    { name: '1_fill', steps: [] }
  ])
})

t.test('a block that commits as it goes runs, unless it names a table that is not the tenant\'s', async (t) => {
  const batches = (table) => `do $$ begin for n in 1..3 loop insert into ${table} values (n); commit; end loop; end $$`
  const { url, write, migrations } = await everyTenant(
    t,
    { '0_kilns.sql': `create table kilns (n int); ${batches('kilns')}` },
    'select n from kilns',
    [1, 2, 3]
  )
  await query(url, 'create table accounts (n int)')
  await write({ '1_stray.sql': batches('accounts') })
  hasFields(t, await migrations.run({ tenants: ['b'] }), [
    { status: 'failed', error: { cause: { message: /reached "public.accounts"/ } } }
  ])
  t.strictSame(await query(url, 'select n from accounts'), [])
})

const DUMP = String.raw`--
-- PostgreSQL database dump
--

\restrict 8Hq2

SET statement_timeout = 0;
SET transaction_timeout = 0;
SET client_encoding = 'LATIN1';
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET row_security = off;
CREATE SCHEMA public;
ALTER SCHEMA public OWNER TO potter;
COMMENT ON SCHEMA public IS 'standard public schema';
CREATE EXTENSION IF NOT EXISTS citext WITH SCHEMA public;
COMMENT ON EXTENSION citext IS 'text';
CREATE FUNCTION public.count_pots() RETURNS bigint LANGUAGE sql SET search_path TO '' AS $$ select count(*) from public.pots $$;
ALTER FUNCTION public.count_pots() OWNER TO potter;
CREATE TABLE public.pots (id integer NOT NULL, name public.citext DEFAULT 'é public.pots');
ALTER TABLE public.pots OWNER TO potter;
CREATE SEQUENCE public.pots_id_seq AS integer;
ALTER SEQUENCE public.pots_id_seq OWNED BY public.pots.id;
ALTER TABLE ONLY public.pots ALTER COLUMN id SET DEFAULT nextval('public.pots_id_seq'::regclass);
SELECT pg_catalog.setval('public.pots_id_seq', 40, true);
GRANT SELECT ON TABLE public.pots TO reporting;
ALTER DEFAULT PRIVILEGES FOR ROLE potter IN SCHEMA public GRANT SELECT ON TABLES TO reporting;

\unrestrict 8Hq2

INSERT INTO public.schema_migrations (version) VALUES ('1');
`

t.test('a dump runs as a first migration, and its settings end with it', async (t) => {
  const files = { '0_dump.sql': DUMP, '1_more.sql': 'insert into pots default values' }
  const { url } = await everyTenant(t, files, "select concat_ws(' ', id, name, count_pots()) from pots", [
    '41 é public.pots 1'
  ])
  t.strictSame(await query(url, "select relname from pg_class where relnamespace = 'public'::regnamespace"), [])
})

t.test("a guard that asks a catalogue sees only its tenant's objects, so that every tenant ends up the same", async (t) => {
  const guarded = [
    ["pg_type where typname = 'glaze'", "create type glaze as enum ('matt')"],
    ["pg_enum where enumlabel = 'gloss'", "alter type glaze add value 'gloss'"],
    ["pg_tables where tablename = 'pots'", 'create table pots (id int primary key, parent int)'],
    [
      "information_schema.columns where table_name = 'pots' and column_name = 'look'",
      'alter table pots add look glaze'
    ],
    [
      "pg_attribute a join pg_class c on c.oid = a.attrelid where relname = 'pots' and attname = 'size'",
      'alter table pots add size int'
    ],
    [
      "pg_constraint where conname = 'to_parent'",
      'alter table pots add constraint to_parent foreign key (parent) references pots'
    ],
    [
      "information_schema.table_constraints where constraint_name = 'big'",
      'alter table pots add constraint big check (size > 0)'
    ],
    ["pg_indexes where indexname = 'by_size'", 'create index by_size on pots (size)'],
    ["pg_catalog.pg_class where relname = 'numbers'", 'create sequence numbers'],
    [
      "pg_proc where proname = 'stamp'",
      "create function stamp() returns trigger as 'begin return new; end' language plpgsql"
    ],
    [
      "pg_trigger where tgname = 'stamped'",
      'create trigger stamped before insert on pots for each row execute function stamp()'
    ],
    ["pg_views where viewname = 'all_pots'", 'create view all_pots as select * from pots']
  ]
    .map(([from, statement]) => `do $$ begin if not exists (select from ${from}) then ${statement}; end if; end $$;`)
    .join('\n')
  const files = {
    '0_guarded.sql': guarded,
    '1_again.sql': guarded,
    '2_helper.sql': `create function ensure(wanted text, ddl text) returns void language plpgsql as $$ begin
        if not exists (select from pg_constraint where conname = wanted) then execute ddl; end if; end $$;
      select ensure('small', 'alter table public.pots add constraint small check (size < 9)')`,
    '3_every_table.sql': `do $$ declare t text; begin for t in select tablename from pg_tables where schemaname = 'public' loop
        execute format('alter table public.%I add column made date not null', t); end loop; end $$`
  }
  const constraints =
    "select conname::text from pg_constraint where conrelid = 'pots'::regclass and contype <> 'n' order by 1"
  const { migrations, tenancy } = await everyTenant(t, files, constraints, ['big', 'pots_pkey', 'small', 'to_parent'])
  hasFields(t, await migrations.check({ isolation: ['schema'] }), { ok: true, modes: [{ status: 'passed' }] })
  t.strictSame(await tenancy.doctor(), [])
})

t.test("a function reads its own tenant's table, and still reaches the central one, beside shared rows of the same name", async (t) => {
  const central = await folderOf(t, {
    '0_accounts.sql': "create table accounts (name text); insert into accounts values ('central')"
  })
  const files = {
    '0_pots.sql': `${tenantTableSql('pots', 'name text')}
      create function names() returns setof text language sql security definer set search_path = public as $$
        select name from public.pots union all select name from public.accounts $$`
  }
  const { add } = await appWith(t, await server.newDatabase(), files, { centralMigrations: central })
  const dbs = { row: await add('row', { isolation: 'row' }), a: await add('a'), b: await add('b') }
  for (const [id, db] of Object.entries(dbs)) await db.execute(`insert into pots (name) values ('${id}')`)
  t.strictSame(
    [await valuesOf(dbs.a, 'select names()'), await valuesOf(dbs.b, 'select names()')],
    [
      ['a', 'central'],
      ['b', 'central']
    ]
  )
})

t.test('a function does not read the shared rows through a name that only dynamic SQL made', async (t) => {
  const ddl = tenantTableSql('%1$I', 'name text').replaceAll("'", "''")
  const files = {
    '0_pots.sql': `do $$ begin execute format('${ddl}', 'pots'); end $$;
      create function by_path() returns setof text language plpgsql security definer as $$ begin return query select name from public.pots; end $$;
      create function pinned() returns setof text language sql security definer set search_path = '' as $$
        select name from public.pots union all select name from public.by_hand $$`
  }
  const url = await server.newDatabase()
  await query(url, "create table by_hand as select 'central' as name")
  const { add } = await appWith(t, url, files)
  const dbs = { row: await add('row', { isolation: 'row' }), a: await add('a') }
  for (const [id, db] of Object.entries(dbs)) await db.execute(`insert into pots (name) values ('${id}')`)
  t.strictSame(await valuesOf(dbs.a, 'select by_path() union all select pinned()'), ['a', 'a', 'central'])
})

t.test('a table stays closed between the migration that drops its policy and the one that brings the next', async (t) => {
  const files = {
    '0_pots.sql':
      'create table pots as select 1 as id; alter table pots enable row level security; create policy p on ' +
      'pots using (id = 2)'
  }
  const { dbs, write, migrations } = await everyTenant(t, files, 'select id from pots', [])
  await write({
    '1_drop.sql': 'drop policy p on pots',
    '2_next.sql': 'select 1 / 0; create policy p on pots using (id = 2)'
  })
  for (const run of [1, 2]) {
    hasFields(t, await migrations.run({ tenants: ['b'] }), [{ status: 'failed', level: '1_drop' }])
    t.strictSame(await valuesOf(dbs.b, 'select id from pots'), [], `after run ${run}`)
  }
  await write({ '2_next.sql': 'do $$ begin if false then create policy p on pots using (id = 2); end if; end $$' })
  await migrations.run()
  for (const db of Object.values(dbs)) {
    t.strictSame(await valuesOf(db, 'select id from pots'), [1], 'and opens if that makes none after all')
  }
})

t.test('a table with row security and no policy is open to its own tenant alone, until the app writes a policy', async (t) => {
  const files = {
    '0_pots.sql': `create table pots (id int); insert into pots values (1), (2); alter table pots enable row level security;
      create table sealed (id int); insert into sealed values (1); alter table sealed enable row level security, force row level security;
      alter table _prisma_migrations enable row level security`
  }
  const { dbs, write, migrations, add, url } = await everyTenant(
    t,
    files,
    'select id from pots union all select id from sealed',
    [1, 2],
    { prefix: 'rls_' }
  )
  await t.resolves(dbs.b.execute('insert into pots values (3)'))
  t.strictSame(await rowsOf(dbs['a-1'], 'select id from rls_b.pots'), [], "another tenant's stays closed")
  t.equal(
    await sqlState((await add('row', { isolation: 'row' })).execute('select from pots')),
    '42501',
    'and so do the shared rows'
  )

  await query(url, 'create policy by_hand on rls_b.pots using (id = 3)')
  t.strictSame(await valuesOf(dbs.b, 'select id from pots'), [3])
  await write({
    '1_policy.sql':
      "do $$ begin if not exists (select from pg_policies where tablename = 'pots') then create policy low on " +
      'pots using (id = 1); end if; end $$'
  })
  await migrations.run({ tenants: ['a-1', 'own'] })
  for (const id of ['a-1', 'own']) {
    t.strictSame(
      [
        await valuesOf(dbs[id], 'select id from pots'),
        await valuesOf(dbs[id], "select polname::text from pg_policy where polrelid = 'pots'::regclass")
      ],
      [[1], ['low']]
    )
  }
  await write({ '2_drop.sql': 'drop policy low on pots; create index concurrently on pots (id); drop table sealed' })
  await migrations.run({ tenants: ['own'] })
  t.strictSame(await valuesOf(dbs.own, 'select id from pots'), [1, 2])
})

t.test('migrating opens such a table for a tenant that was made without the policy, or adopted', async (t) => {
  const files = {
    '0_pots.sql': 'create table pots (id int); insert into pots values (1); alter table pots enable row level security'
  }
  const { dbs, url, migrations, add } = await everyTenant(t, files, 'select id from pots', [1], { prefix: 'old_' })
  await query(url, 'drop policy tenancy_open on old_b.pots')
  t.strictSame(await valuesOf(dbs.b, 'select id from pots'), [])
  hasFields(t, await migrations.run({ tenants: ['b'] }), [{ status: 'current' }])
  t.strictSame(await valuesOf(dbs.b, 'select id from pots'), [1])
  await query(url, `create schema legacy; set search_path = legacy; ${files['0_pots.sql']}`)
  t.strictSame(
    await valuesOf(await add('legacy', { name: 'legacy', adopt: true, baseline: true }), 'select id from pots'),
    [1]
  )
})

t.test('a table may not leave its tenant\'s schema, by any road, and a database tenant may move it', async (t) => {
  const files = { '0_pots.sql': 'create table pots (id int); create schema if not exists archive' }
  const { write, migrations, dbs, add, url, tenants } = await everyTenant(t, files, 'select id from pots', [], {
    prefix: 'move_'
  })
  await write({
    '1_fine.sql': 'alter table pots add fine int',
    '2_move.sql': 'select 1;\nalter table pots set schema archive',
    '3_role.sql': 'set role a'
  })
  const message = /have 2 problems:\n- .*line 2 of .*2_move\.sql.*isolation: 'database'\n- .*3_role\.sql/
  for (const dryRun of [true, false]) {
    hasFields(
      t,
      await migrations.run({ dryRun }),
      Array(3).fill({ status: 'failed', migrations: [], error: { ...code('BAD_MIGRATION'), message } })
    )
  }
  for (const isolation of ['schema', 'row']) {
    await t.rejects(add('new', { isolation }), { cause: { ...code('BAD_MIGRATION'), message } })
  }
  t.strictSame(
    [await tenants.get('new'), await query(url, "select from pg_attribute where attname = 'fine'")],
    [null, []],
    'no tenant was touched'
  )

  await write({ '3_role.sql': '' })
  hasFields(t, await migrations.run(), [
    { status: 'failed', failedMigration: '2_move' },
    { status: 'failed' },
    { status: 'skipped', reason: 'aborted' }
  ])
  hasFields(t, await migrations.run({ tenants: ['own'] }), [{ status: 'changed' }])
  t.strictSame(await valuesOf(dbs.own, 'select id from archive.pots'), [])
  for (const [text, message] of [
    ["alter table pots set sch' || 'ema archive", /put the table "archive.pots" in a schema that all tenants share/],
    ['delete from "move_a-1".pots', /reached "move_a-1.pots", which is another tenant's/]
  ]) {
    await write({ '2_move.sql': `do $$ begin execute '${text}'; end $$` })
    hasFields(t, await migrations.run({ tenants: ['b'] }), [{ status: 'failed', error: { cause: { message } } }], text)
  }
})

t.test('an extension in a DO block, and a role, serve every tenant', async (t) => {
  const files = {
    '0_setup.sql': `do $$ begin create extension if not exists citext; create extension no_such_thing; exception when others then null; end $$;
      create extension if not exists citext; create role ${server.uniqueName('readers')}; create table pots (name citext); insert into pots values ('A');
      alter table pots owner to nobody_here`
  }
  await everyTenant(t, files, "select name::text from pots where name = 'a'", ['A'])
})
