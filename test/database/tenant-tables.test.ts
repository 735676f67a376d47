import { integer, serial, text, uuid } from 'drizzle-orm/pg-core'
import fc from 'fast-check'
import t from 'tap'
import { tenantTable as command } from '../../lib/cli/commands/tenant-table.js'
import { parseArguments } from '../../lib/cli/arguments.js'
import { sanitize } from '../../lib/cli/format.js'
import { toPrintableSql } from '../../lib/cli/sql-output.js'
import { identifier, literal } from '../../lib/shared/postgres/quote.js'
import tenantContext from '../../plugins/context.js'
import { tenantTable } from '../../plugins/drizzle.js'
import tenantPostgres from '../../plugins/postgres.js'
import { buildApp, code } from '../helpers/app.js'
import { folderWith, migrationOf, MODES, sqlState } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)
const [UNIQUE, FOREIGN_KEY, DENIED, CHECK, EXCLUSION] = ['23505', '23503', '42501', '23514', '23P01']

/** Runs the command in this process, and resolves to its JSON. */
async function run (tenancy, ...argv) {
  const context = { ...parseArguments(['tenant-table', ...argv]), tenancy, warn () {} }
  return (await command.runWithoutApp(context) ?? await command.run(context)).json
}

/** A database with these tables. `apply` runs the command on it, and then the SQL that it printed. */
async function databaseWith (sql) {
  const url = await server.newDatabase()
  await query(url, sql)
  const print = (...argv) => run(undefined, '--url', url, ...argv)
  return {
    url,
    print,
    async apply (...argv) {
      const result = await print(...argv)
      await query(url, result.sql)
      return result
    },
    values: async (text) => (await query(url, text)).map((row) => Object.values(row).join(' '))
  }
}

async function appWith (t, files, options = {}) {
  const url = options.url ?? await server.newDatabase()
  const folder = await folderWith(t, files)
  const app = await buildApp(t, {}, { seed: false })
  const prefix = `${new URL(url).pathname.slice(1)}_`
  await app.register(tenantPostgres, { url, prefix, migrations: folder.path, isolation: 'row', ...options })
  const { tenancy } = app
  async function add (id, more = {}) {
    await tenancy.tenants.create({ id, ...more })
    return await tenancy.run(id, (scope) => scope.pg)
  }
  return { app, tenancy, folder, add }
}

const column = async (pg, text) => (await pg.query({ text, rowMode: 'array' })).rows.map(([value]) => value)

const DEFINITIONS = `
  select conname, pg_get_constraintdef(oid) from pg_constraint
  where connamespace = 'public'::regnamespace and contype <> 'n' and conparentid = 0 order by 1`

const SHOP = `
  create table "User" (id serial primary key, email text not null unique, nick text, gone boolean);
  create unique index "User_nick" on "User" (lower(nick)) where gone is not true;
  create table "Tag" (id text primary key);
  create table posts (
    id bigint generated always as identity primary key,
    author integer references "User" on delete set null on update cascade,
    parent bigint references posts deferrable initially deferred
  );
  create table "_PostToTag" (
    "A" bigint references posts on delete cascade, "B" text references "Tag" on delete cascade, primary key ("A", "B")
  );
  create table events (day date, name text, author integer references "User", primary key (day, name))
    partition by range (day);
  create table events_all partition of events default;
  create unique index events_all_name on events_all (name);
  create table bookings (during int4range, exclude using gist (during with &&));
  create view emails as select email from "User";
  create view first_email as select min(email) from emails`

for (const isolation of MODES) {
  t.test(`in ${isolation} mode the SQL keeps tenants apart, and the doctor finds nothing unsafe`, async (t) => {
    const { tenancy, folder, add } = await appWith(t, { '0000_shop': SHOP }, { isolation })
    const { sql, tables, warnings } = await run(tenancy, 'user,Tag', 'public.posts', '"events"', 'bookings')
    t.strictSame(tables.map(({ name }) => name), ['Tag', 'User', '_PostToTag', 'bookings', 'events', 'posts'])
    t.strictSame(warnings, [])
    await folder.add('0001_tenants', sql)
    const [a, b] = [await add('a'), await add('b')]

    for (const [pg, id] of [[a, 1], [b, 2]]) {
      await pg.query(`insert into "User" (id, email, nick) values (${id}, 'ann@x.test', 'Ann')`)
      await pg.query('insert into "Tag" (id) values (\'red\')')
      await pg.query(`insert into posts (author) values (${id})`)
      await pg.query('insert into "_PostToTag" ("A", "B") select id, \'red\' from posts')
      await pg.query("insert into events (day, name) values ('2026-01-01', 'launch')")
      await pg.query("insert into bookings (during) values ('[1,5)')")
    }
    t.strictSame(await column(b, 'select id from "User"'), [2])
    t.strictSame(await column(b, 'select email from emails'), ['ann@x.test'])
    const refusals = {
      'insert into "User" (id, email) values (3, \'ann@x.test\')': UNIQUE,
      'insert into "User" (id, email, nick) values (3, \'other\', \'ANN\')': UNIQUE,
      "insert into bookings (during) values ('[4,9)')": EXCLUSION,
      'insert into posts (author) values (1)': FOREIGN_KEY,
      "insert into events (day, name, author) values ('2026-01-02', 'x', 1)": FOREIGN_KEY,
      'insert into "Tag" (id, tenant_id) values (\'blue\', \'a\')': DENIED,
      'update "Tag" set tenant_id = \'a\'': DENIED,
      ...isolation === 'row' && { 'select from events_all': DENIED }
    }
    for (const [text, state] of Object.entries(refusals)) t.equal(await sqlState(b.query(text)), state, text)

    await b.query('delete from "User"')
    await b.query('delete from "Tag"')
    t.strictSame((await b.query('select tenant_id, author from posts')).rows, [{ tenant_id: 'b', author: null }])
    t.strictSame(await Promise.all([a, b].map((pg) => column(pg, 'select "B" from "_PostToTag"'))), [['red'], []])
    const problems = (await tenancy.doctor()).map(({ kind, subject }) => `${kind} ${subject}`)
    t.strictSame(problems, isolation === 'row' ? ['hidden-index User_nick'] : [])
    t.equal((await run(tenancy, '--all')).sql, '', 'a second run has nothing to change')
  })
}

t.test('the SQL makes the same columns, indexes and policies as tenantTable', async (t) => {
  const ours = await databaseWith(`
    create table plain (id serial primary key); create table keyless (body text);
    create table readable (org integer); create table writable (org uuid); create table tasks (p integer, q text)`)
  await ours.apply('plain', 'keyless')
  await ours.apply('readable', '--column', 'org', '--share', 'reads')
  await ours.apply('writable', '--column', 'org', '--share', 'writes')
  await ours.apply('tasks', '--required-context', 'project=p', '--context', 'myTeam=q')
  const drizzle = await databaseWith(await migrationOf({
    plain: tenantTable('plain', { id: serial().primaryKey() }),
    keyless: tenantTable('keyless', { body: text() }),
    readable: tenantTable('readable', { org: integer() }, { column: 'org', sharing: true }),
    writable: tenantTable('writable', { org: uuid() }, { column: 'org', sharing: true, sharedWrites: true }),
    tasks: tenantTable('tasks', { p: integer(), q: text() }, {
      contexts: { project: { column: 'p', required: true }, myTeam: 'q' }
    })
  }))
  for (const text of [
    `select table_name, column_name, data_type, is_nullable, column_default from information_schema.columns
      where table_schema = 'public' order by 1, 2`,
    "select indexdef from pg_indexes where schemaname = 'public' order by 1",
    'select * from pg_policies order by tablename, policyname',
    'select relname from pg_class where relrowsecurity order by 1'
  ]) t.strictSame(await ours.values(text), await drizzle.values(text))
  t.equal((await drizzle.print('--all')).sql, '', "Drizzle's tables count as converted")
  t.equal((await drizzle.print('tasks', '--required-context', 'project=p', '--context', 'myTeam=q')).sql, '')
})

t.test('keys keep their names, actions, deferrability and other settings', async (t) => {
  const { apply, values, url } = await databaseWith(`
    create table parents (
      a int, b int, c int, d int not null, constraint p primary key (a, b) with (fillfactor = 70),
      constraint u unique nulls not distinct (c) include (a) deferrable initially deferred
    );
    create unique index "i (" on parents (d desc); alter table parents replica identity using index "i (";
    comment on constraint u on parents is 'two\nlines, password=x';
    create table children (a int default 0, b int);
    alter table children add constraint full_match foreign key (a, b) references parents match full
      on update restrict on delete cascade deferrable;
    alter table children add constraint some_columns foreign key (a, b) references parents
      on delete set default (a) not valid`)
  await apply('--all')
  t.strictSame((await values(DEFINITIONS)).slice(1), [
    'full_match FOREIGN KEY (tenant_id, a, b) REFERENCES parents(tenant_id, a, b) ON UPDATE RESTRICT ' +
      'ON DELETE CASCADE DEFERRABLE',
    'p PRIMARY KEY (tenant_id, a, b)',
    'some_columns FOREIGN KEY (tenant_id, a, b) REFERENCES parents(tenant_id, a, b) ' +
      'ON DELETE SET DEFAULT (a) NOT VALID',
    'u UNIQUE NULLS NOT DISTINCT (tenant_id, c) INCLUDE (a) DEFERRABLE INITIALLY DEFERRED'
  ])
  t.strictSame(await values("select reloptions from pg_class where relname = 'p'"), ['fillfactor=70'])
  t.strictSame(await values('select pg_get_indexdef(indexrelid) from pg_index where indisreplident'), [
    'CREATE UNIQUE INDEX "i (" ON public.parents USING btree (tenant_id, d DESC)'
  ])
  t.strictSame(await values("select obj_description(oid) from pg_constraint where conname = 'u'"), [
    'two\nlines, password=x'
  ])
  t.equal(await sqlState(query(url, "insert into children values (null, null, 'a')")), 'no error')
  t.equal(await sqlState(query(url, "insert into children values (1, null, 'a')")), CHECK)
})

t.test("existing rows go to the first tenant, and in a tenant's own schema to that tenant", async (t) => {
  const notes = "create table notes (id text primary key); insert into notes values ('old')"
  const { url, print } = await databaseWith(notes)
  t.match((await print('notes')).warnings.join(), /rows in "notes".*--first-tenant/)
  const { sql, warnings } = await print('notes', '--first-tenant', "o'neil")
  t.strictSame(warnings, [])
  const { add } = await appWith(t, { '0000_notes': notes, '0001_tenants': sql }, { url })
  const first = await add("o'neil", { slug: 'first', database: { adopt: true, baseline: '0000_notes' } })
  const [other, own] = [await add('other'), await add('own', { database: { isolation: 'schema' } })]
  await other.query("insert into notes (id) values ('old')")
  for (const [pg, id] of [[first, "o'neil"], [other, 'other'], [own, 'own']]) {
    t.strictSame(await column(pg, 'select tenant_id from notes'), [id])
  }
})

t.test('an existing column becomes the tenant column, and tables that lack it get one of its type', async (t) => {
  const { print, apply, values } = await databaseWith(`
    create table orgs (id serial primary key); insert into orgs values (1), (2);
    create table users (id serial primary key, "orgId" integer references orgs deferrable initially deferred);
    create table notes (author integer references users);
    insert into users values (1, null), (2, 2); insert into notes values (1)`)
  await t.rejects(print('--all', '--column', 'orgId'), { message: /If "orgs" is the list of your tenants/ })
  for (const id of ['01', 'acme', '2147483648']) {
    await t.rejects(print('users', '--column', 'orgId', '--first-tenant', id), { message: /is of type integer/ })
  }
  const { warnings } = await apply('--all', '--except', 'orgs', '--column', 'orgid', '--first-tenant', '1')
  t.strictSame(warnings, ['The column "orgId" is added to the tables that lack it: "notes"'])
  t.strictSame(await values('select "orgId" from users order by id'), ['1', '2'])
  t.strictSame(await values('select "orgId", pg_typeof("orgId") from notes'), ['1 integer'])
})

t.test('a later run converts new tables and keys, and changes the sharing only when asked to', async (t) => {
  const { url, apply, print, values } = await databaseWith('create table users (id serial primary key)')
  await apply('users', '--share', 'reads')
  await query(url, `
    alter table users add email text constraint email unique;
    create table notes (author integer constraint author references users)`)
  await apply('notes')
  const { tables } = await apply('users')
  t.strictSame(tables, [{ name: 'users', column: 'tenant_id', sharing: 'reads' }])
  t.strictSame((await values(DEFINITIONS)).slice(0, 2), [
    'author FOREIGN KEY (tenant_id, author) REFERENCES users(tenant_id, id)',
    'email UNIQUE (tenant_id, email)'
  ])
  await query(url, 'alter table users disable row level security')
  t.strictSame((await apply('users')).tables, tables, 'a table that lost its row security gets it back')
  await apply('users', '--share', 'none')
  t.strictSame(await values("select policyname from pg_policies where tablename = 'users' order by 1"), [
    'tenancy_base', 'tenancy_isolation'
  ])
  t.strictSame((await print('--all')).warnings, ['There is nothing to change: these are tenant tables already'])
})

t.test('a new table that has the tenant column in its foreign key gets a delete action that spares it', async (t) => {
  const { url, apply, values } = await databaseWith('create table users (id text primary key)')
  await apply('users')
  await query(url, `create table notes (tenant_id text not null, author text,
    constraint author foreign key (author, tenant_id) references users (id, tenant_id) on delete set null)`)
  await apply('notes', '--column', 'tenant_id')
  t.equal(
    (await values(DEFINITIONS))[0],
    'author FOREIGN KEY (tenant_id, author) REFERENCES users(tenant_id, id) ON DELETE SET NULL (author)'
  )
})

t.test('sharing and contexts work on an app without Drizzle', async (t) => {
  const { app, tenancy, folder, add } = await appWith(t, {
    '0000_init': 'create table customers (name text); create table tasks (project_id integer, title text)'
  })
  await app.register(tenantContext, { contexts: { project: { key: () => 1, resolve: (id) => id, id: (id) => id } } })
  await folder.add('0001_customers', (await run(tenancy, 'customers', '--share', 'reads')).sql)
  await folder.add('0002_tasks', (await run(tenancy, 'tasks', '--required-context', 'project=project_id')).sql)
  const parent = await add('parent', { sharing: 'shared' })
  const [branch, stranger] = [await add('branch', { parentId: 'parent' }), await add('stranger')]
  await branch.query("insert into customers values ('branch')")
  await stranger.query("insert into customers values ('stranger')")
  t.strictSame(await column(parent, 'select name from customers'), ['branch'])
  t.equal((await parent.query('delete from customers')).rowCount, 0)

  const inProject = (project, text) =>
    tenancy.run('parent', () => tenancy.withContext({ project }, ({ pg }) => column(pg, text)))
  for (const id of [1, 2]) await inProject(id, `insert into tasks (title) values ('task ${id}')`)
  t.strictSame(await inProject(2, 'select title from tasks'), ['task 2'])
  await t.rejects(parent.query('select title from tasks'), code('NO_CONTEXT'))
})

t.test("--all leaves out shared and central tables, and other tools' ledgers", async (t) => {
  const centralMigrations = (await folderWith(t, {
    '0000_central': 'create table plans (name text primary key); create table operators (name text)'
  })).path
  const { tenancy, folder } = await appWith(t, {
    '0000_init': 'create table notes (plan text references plans); create table knex_migrations (id int)'
  }, { centralMigrations, sharedTables: { read: ['plans'] } })
  const { tables, sql } = await run(tenancy, '--all')
  t.strictSame(tables.map(({ name }) => name), ['notes'])
  t.equal(sql.includes('foreign key'), false)

  // Only row mode allows this, and there the central tables are in the same schema.
  await folder.add('0001_rows_only', 'create schema reports')
  t.equal((await run(tenancy, '--all')).sql, sql)
  await t.rejects(run(tenancy, 'plans'), { ...code('INVALID'), message: /is in sharedTables/ })
})

t.test('temporal keys and keys that are not enforced stay so', async (t) => {
  const [{ version }] = await query(server.url, "select current_setting('server_version_num')::int as version")
  if (version < 180_000) return t.pass('Postgres has them from version 18', { skip: true })
  const { apply, values } = await databaseWith(`
    create extension btree_gist;
    create table rooms (id int, valid daterange, constraint c primary key (id, valid without overlaps));
    create table stays (room int, valid daterange,
      constraint a foreign key (room, period valid) references rooms not enforced)`)
  await apply('--all')
  t.strictSame(await values(DEFINITIONS), [
    'a FOREIGN KEY (tenant_id, room, PERIOD valid) REFERENCES rooms(tenant_id, id, PERIOD valid) NOT ENFORCED',
    'c PRIMARY KEY (tenant_id, id, valid WITHOUT OVERLAPS)'
  ])
})

t.test('a foreign key to a partitioned table becomes per-tenant', async (t) => {
  const { apply, values } = await databaseWith(`
    create table logs (id serial, day date, primary key (id, day)) partition by range (day);
    create table logs_all partition of logs default;
    create table marks (log int, day date, constraint a foreign key (log, day) references logs)`)
  await apply('logs', 'marks')
  t.equal((await values(DEFINITIONS))[0], 'a FOREIGN KEY (tenant_id, log, day) REFERENCES logs(tenant_id, id, day)')
})

t.test('what cannot be converted is refused, with its cause', async (t) => {
  const { print } = await databaseWith(`
    create table tags (id text primary key, name text); create table tagged (tag text references tags);
    create table moved (tag text references tags on update set null);
    create table users (id serial primary key); create table notes (author int references users on delete cascade);
    create table grouped (id text primary key, n int); create view totals as select id, n from grouped group by id;
    create table leases (tenant_id text, day date) partition by range (day);
    create table leases_all partition of leases default;
    create table base (); create table derived () inherits (base);
    create table "Twin" (); create table "TWIN" ()`)
  const refusals = [
    [['nope'], /no table "nope".*Apply your migrations/],
    [['twin'], /no table "twin"/],
    [['totals'], /is a view/],
    [['leases_all'], /is a partition. Name its partitioned table, "leases"/],
    [['leases'], /pass --column tenant_id/],
    [['leases', '--column', 'day'], /is of type "date"/],
    [['users', '--column', 'id'], /has generated values/],
    [['derived'], /inherits/],
    [['tags'], /"moved" refers to a key of "tags" that becomes per-tenant/],
    [['tags', 'tagged', 'moved'], /on update set null/],
    [['grouped'], /the view "totals" groups by that key/],
    [['notes', '--context', 'project=nope'], /no named table has/],
    [['notes', '--schema', 'nope'], /no schema "nope"/]
  ]
  for (const [argv, message] of refusals) {
    await t.rejects(print(...argv), { code: /^FST_TENANCY_/, message }, argv.join(' '))
  }
})

t.test("a cascade from a table with shared writes into a tenant's own rows is refused", async (t) => {
  const { apply, print } = await databaseWith(`
    create table users (id serial primary key); create table notes (author int references users on delete cascade)`)
  await apply('--all')
  await t.rejects(print('users', '--share', 'writes'), { ...code('UNSUPPORTED'), message: /has the action cascade/ })
  t.match((await print('--all', '--share', 'writes')).sql, /tenancy_update/)
})

t.test('what the SQL leaves unsafe or changes in meaning gets a warning', async (t) => {
  const { print } = await databaseWith(`
    create table users (id serial primary key); create table notes (author int references users);
    create policy own on users using (id = 1); create materialized view counts as select count(*) from users`)
  const { warnings } = await print('users')
  t.equal(warnings.length, 3)
  t.match(warnings.join('\n'), /"notes" refers to "users".*\n.*permissive policy "own".*\n.*materialized view "counts"/)
})

t.test('any name and any text is printed so that Postgres reads it back unchanged', async (t) => {
  const piece = fc.constantFrom(...'aÉ"\'\\\n\x1b\u{e0001}; +', 'password=', '://u:p@')
  const texts = fc.sample(fc.array(piece, { minLength: 1, maxLength: 6 }).map((each) => each.join('')), {
    seed: 1, numRuns: 150
  })
  const items = texts.map((text, index) => `${literal(text)} as ${identifier(`${index} ${text}`)}`)
  const sql = toPrintableSql(`select ${items.join(', ')}`)
  t.equal(sanitize(sql), sql)
  const [row] = await query(server.url, sql)
  t.strictSame(Object.entries(row), texts.map((text, index) => [`${index} ${text}`, text]))
})

t.test('odd names and texts survive the migration runner', async (t) => {
  const init = `create table "a""; b\n" ("x)" text primary key, y text);
    create unique index "(" on "a""; b\n" (y) where y <> 'password=\\ --;'`
  const { tenancy, folder, add } = await appWith(t, { '0000_init': init }, { isolation: 'schema' })
  await folder.add('0001_tenants', (await run(tenancy, '--all')).sql)
  const pg = await add('a')
  await pg.query('insert into "a""; b\n" values (1, $1), (2, $1)', ['password=\\ --;'])
  t.strictSame(await column(pg, 'select tenant_id from "a""; b\n"'), ['a', 'a'])
})
