import t from 'tap'
import { query, testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql } from '../migrations/folders.js'
import { listSpareObjects, MODES, NOTES, sparesApp, writeFolder } from './fixture.js'

const server = await testPostgres(t)

const TENANT = "current_setting('tenancy.tenant_id')"
const BASE = `${NOTES} create table facts (value text);
  create table events (name text, at timestamptz default now());
  create function who () returns text language sql as $$ select ${TENANT} $$;
  create view clock as select now()::text as value`
const FACTS = 'select value from facts'
const IS_RECENT = (column) => `select ${column}::timestamptz > (select at from public.plans where name = 'mark')`

/** The migration, the reason why it cannot run in a spare, and a query with its answer for the tenant `a`. */
const AT_SIGNUP = {
  "stores the tenant's id": [`insert into facts values (${TENANT})`, /depend on a setting/, FACTS, 'a'],
  'derives a value from the id in a function': ['insert into facts select left(who(), 3)', /setting/, FACTS, 'a'],
  'copies the tenant column': [
    "insert into notes (body) values ('x'); insert into facts select left(tenant_id, 3) from notes",
    /the column "tenant_id"/, FACTS, 'a'
  ],
  'stores the time': ['insert into facts values (now())', /the time/, `${IS_RECENT('value')} from facts`, true],
  'reads the time from an SQL view': [
    'insert into facts select value from clock', /the time/, `${IS_RECENT('value')} from facts`, true
  ],
  'sets a column that has a time as its default': [
    "insert into events values ('x', '2001-01-01')", /the column "at"/, 'select extract(year from at)::int from events',
    2001
  ],
  'drops the default that gave a row its time': [
    "insert into events (name) values ('x'); alter table events alter at drop default; create table more (n int)",
    /defaults/, `${IS_RECENT('at')} from events`, true
  ],
  'copies the time from a row that it removes': [
    "insert into events (name) values ('x'); insert into facts select at from events; delete from events",
    /then removes/, `${IS_RECENT('value')} from facts`, true
  ],
  'has a trigger that stores the id': [
    `create function fill () returns trigger language plpgsql as $$ begin new.value = left(who(), 3); return new; end $$;
    create trigger fill before insert on facts for each row execute function fill(); insert into facts values ('')`,
    /setting/, FACTS, 'a'
  ],
  'chooses its DDL by the tenant': [
    `do $$ begin if ${TENANT} = 'a' then create table only_a (n int); end if; end $$`,
    /runs code/, 'select count(*)::int from only_a', 0
  ],
  'has a default of the time at which it runs': [
    "alter table facts add column at timestamptz default 'now'", /the time/,
    "insert into facts default values returning at > (select at from public.plans where name = 'mark')", true
  ],
  'reads a shared table': ['insert into facts select name from plans', /not the tenant's own/, FACTS, 'mark'],
  'writes to a shared table through a function': [
    'create function enrol () returns void language sql as $$ insert into plans values (\'one\', null) $$; ' +
      'select enrol()',
    /not the tenant's own/, "select count(*)::int from plans where name = 'one'", 1
  ],
  "stores the schema's name": [
    'insert into facts values (current_schema())', /name of the schema/, "select value ~ '_a$' from facts", true
  ],
  "has the schema's name in a string of a view": [
    "create view found as select to_regclass('public.notes') is not null as value", /as text/, 'table found', true
  ],
  "has the schema's name in a default": [
    "alter table facts add column n bigint default nextval('public.notes_id_seq'::text)", /as text/,
    'insert into facts default values returning n::int', 1
  ],
  "has the tenant's id in a function's settings": [
    `create function whose () returns text language sql set tenancy.tenant_id from current as $$ select ${TENANT} $$`,
    /as text/, 'select whose()', 'a'
  ],
  "fails with an id that is not the tenant's": [
    "alter table notes add check (tenant_id = 'a'); insert into notes (body) values ('x')", /fails in a spare/,
    'select tenant_id from notes', 'a'
  ]
}

t.test('a migration runs at signup, with those after it, if it', async (t) => {
  for (const [title, [text, reason, check, answer]] of Object.entries(AT_SIGNUP)) {
    t.test(title, async (t) => {
      const url = await server.newDatabase()
      await query(url, 'create table plans (name text, at timestamptz)')
      const files = { '0000_base': BASE, '0001_late': text, '0002_last': 'create table last (n integer)' }
      const { tenancy, refill, list, summarize, create, values, warnings } =
        await sparesApp(t, url, { files, sharedTables: { write: ['plans'] } })
      await refill()
      t.strictSame(await summarize(), ['ready 1'])
      t.strictSame(await listSpareObjects(url, []), (await list()).map(({ name }) => name))
      const logged = warnings.filter(({ migration }) => migration === '0001_late')
      t.equal(logged.length, 1)
      t.match(logged[0]?.msg, reason)
      const problems = (await tenancy.doctor()).filter(({ kind }) => kind === 'spares')
      t.strictSame(problems.map(({ subject, message }) => [subject, message]), [['0001_late', logged[0]?.msg]])
      await query(url, "insert into plans values ('mark', now())")
      await create('a')
      t.strictSame(await list(), [])
      t.strictSame(await values('a', check), [answer])
      t.strictSame(await values('a', 'select count(*)::int from last'), [0])
    })
  }
})

t.test('backfills, guarded DDL, constant rows and skipped migrations all run in a spare', async (t) => {
  const files = {
    '0000_base': BASE,
    '0001_backfill': 'update notes set body = who() || now(); insert into facts select body || now() from notes',
    '0002_guarded': `do $$ begin create type mood as enum ('calm'); exception when duplicate_object then null; end $$;
      do $$ begin if not exists (select from pg_tables where schemaname = current_schema() and tablename = 'x') then
        create table x (at timestamptz default now()); end if; end $$`,
    '0003_constants': "insert into facts values ('now()'), (gen_random_uuid()); select setval('notes_id_seq', 41)",
    '0004_column': 'alter table facts add column at timestamptz default now(), add column is_on boolean default true',
    '0005_old': "-- tenancy:per-tenant existing-only\ninsert into facts values ('old')",
    '0006_old.mjs': "export const newTenants = false; export function up () { throw new Error('ran') }",
    '0007_each': "-- tenancy:per-tenant\ninsert into notes (body) values ('each')"
  }
  for (const isolation of MODES) {
    const { refill, summarize, create, values, warnings } =
      await sparesApp(t, await server.newDatabase(), { files, isolation })
    await refill()
    t.strictSame([await summarize(), warnings], [['ready 8'], []])
    await create('a')
    t.strictSame(await values('a', "select concat_ws(' ', tenant_id, id, body) from notes"), ['a 42 each'])
    t.strictSame(await values('a', 'select count(*)::int from facts'), [2])
  }
})

t.test('a table that has the name of a function is not taken for a call', async (t) => {
  const files = {
    '0000_audit': `create table audit (n integer) partition by range (n);
      create table audit_0 partition of audit for values from (0) to (10);
      create function audit () returns timestamptz language sql as $$ select now() $$`
  }
  const { refill, summarize } = await sparesApp(t, await server.newDatabase(), { files })
  await refill()
  t.strictSame(await summarize(), ['ready 1'])
})

t.test('the doctor names a migration once, however many modes have spares', async (t) => {
  const spares = MODES.map((isolation) => ({ isolation, count: 1 }))
  const files = { '0000_late': 'select now()' }
  const { refill, tenancy } = await sparesApp(t, await server.newDatabase(), { files, spares })
  await refill()
  t.strictSame((await tenancy.doctor()).map(({ subject }) => subject), ['0000_late'])
})

t.test('a data module runs at signup, as the tenant', async (t) => {
  const module = "export const up = ({ pg, tenant }) => pg.query('insert into notes (body) values ($1)', [tenant.slug])"
  const files = { '0000_notes': NOTES, '0001_fill.mjs': module }
  const { refill, summarize, create, values } = await sparesApp(t, await server.newDatabase(), { files })
  await refill()
  t.strictSame(await summarize(), ['ready 1'])
  await create('a')
  t.strictSame(await values('a', 'select body from notes'), ['a'])
})

t.test('schema modules run in a spare until one inserts rows', async (t) => {
  const files = {
    '0000_table.mjs': "export const up = (client) => client.send('create table facts (value text)')",
    '0001_rows.mjs': "export const up = (client) => client.send('insert into facts values ($1)', [globalThis.fact])"
  }
  const migrationClient = (pg) => ({ send: (text, values) => pg.query(text, values) })
  const { refill, summarize, create, values } =
    await sparesApp(t, await server.newDatabase(), { files, migrationClient })
  globalThis.fact = 'early'
  await refill()
  t.strictSame(await summarize(), ['ready 1'])
  globalThis.fact = 'at signup'
  await create('a')
  t.strictSame(await values('a', FACTS), ['at signup'])
})

for (const isolation of MODES) {
  t.test(`in ${isolation} mode`, async (t) => {
    const TAGS = `${tenantTableSql('tags', 'name text')} insert into tags (name) values ('first')`

    t.test('only a run for all tenants migrates the spares, and no result lists them', async (t) => {
      const { tenancy, folder, refill, summarize, create, values } =
        await sparesApp(t, await server.newDatabase(), { isolation })
      await create('a')
      await create('b')
      await refill()
      await folder.add('0001_tags', TAGS)
      await folder.add('0001_tags.down', 'drop table tags')
      for (const options of [{ dryRun: true }, { canary: 1 }, { tenants: ['a'] }]) await tenancy.migrations.run(options)
      t.strictSame(await summarize(), ['ready 1'])
      t.strictSame((await tenancy.migrations.run()).map(({ tenantId }) => tenantId), ['a', 'b'])
      t.strictSame(await summarize(), ['ready 2'])
      t.strictSame((await tenancy.migrations.status()).map(({ tenantId }) => tenantId), ['a', 'b'])
      t.strictSame(await tenancy.doctor(), [])
      await create('c')
      t.strictSame(await values('c', 'select tenant_id from tags'), ['c'])

      await refill()
      await tenancy.migrations.rollback({ tenants: ['a'] })
      t.strictSame(await summarize(), ['ready 2'])
      await tenancy.migrations.rollback()
      t.strictSame(await summarize(), [])
    })

    t.test('a spare that is behind is caught up at the claim, or in the background', async (t) => {
      const { folder, refill, list, summarize, create, values } =
        await sparesApp(t, await server.newDatabase(), { isolation, spares: 2 })
      await refill()
      const [, second] = await list()
      await folder.add('0001_tags', TAGS)
      await folder.add('0002_each', "-- tenancy:per-tenant\ninsert into notes (body) values ('each')")
      const LABELS = 'select tenant_id from tags union all select tenant_id from notes'
      await create('a')
      t.strictSame(await values('a', LABELS), ['a', 'a'])
      t.strictSame(await summarize(), ['ready 1'])
      await refill()
      t.strictSame(await summarize(), ['ready 3', 'ready 3'])
      t.equal((await list())[0].id, second.id)
      await create('b')
      t.strictSame(await values('b', LABELS), ['b', 'b'])
    })

    t.test('a spare is not used if it is ahead of the folder, or has had other migrations', async (t) => {
      const url = await server.newDatabase()
      const files = { '0000_notes': NOTES, '0002_tags': TAGS }
      const newer = await sparesApp(t, url, { isolation, files })
      await newer.refill()
      const others = {
        older: { '0000_notes': NOTES },
        edited: { ...files, '0002_tags': 'create table labels (n integer)' },
        merged: { ...files, '0001_between': 'create table middle (n integer)' }
      }
      for (const [id, files] of Object.entries(others)) {
        const { create, tenancy } = await sparesApp(t, url, { isolation, files })
        await create(id)
        t.equal((await tenancy.migrations.status())[0].status, 'current', id)
        t.strictSame(await newer.summarize(), ['ready 2'])
      }
    })
  })
}

t.test('a migration that is broken fails a signup as it does without spares', async (t) => {
  const { tenancy, folder, refill, list, create, warnings } = await sparesApp(t, await server.newDatabase())
  await refill()
  await folder.add('0001_broken', 'alter table missing add column n integer')
  t.match(await create('a').catch(({ cause }) => cause.message), /"0001_broken" failed/)
  await folder.remove('0001_broken')
  await refill()
  await folder.add('0001_broken', 'alter table missing add column n integer')
  t.strictSame(await tenancy.migrations.run(), [])
  t.strictSame([await list(), warnings.at(-1).msg], [[], 'could not migrate a spare'])
})

t.test('no central or shared migration is applied to the central database for the sake of a spare', async (t) => {
  for (const option of ['centralMigrations', 'sharedMigrations']) {
    const url = await server.newDatabase()
    const { path } = await writeFolder(t, { '0000_plans': 'create table plans (name text)' })
    const { tenancy, refill, summarize } = await sparesApp(t, url, { [option]: path })
    await refill()
    t.strictSame([await summarize(), await query(url, "select from pg_class where relname = 'plans'")], [[], []])
    await tenancy.migrations.run()
    await refill()
    t.strictSame(await summarize(), ['ready 1'])
  }
})
