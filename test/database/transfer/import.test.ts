import t from 'tap'
import { execFileSync } from 'node:child_process'
import { rm } from 'node:fs/promises'
import { code } from '../../helpers/app.js'
import { MODES } from '../../helpers/database.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql as table } from '../migrations/folders.js'
import { listLeftovers, refusal, SHARED_NOTES, transferApp, values } from './fixture.js'

const server = await testPostgres(t)

t.test('an archive of any mode imports into any mode, on either server', async (t) => {
  const { add, read, pgOf, transfer, tenancy, archive } = await transferApp(t, server)
  await add('neighbour', { isolation: 'row' })
  const neighbour = await read('neighbour')
  for (const [index, from] of MODES.entries()) {
    await add(from, { isolation: from })
    const original = await read(from)
    await transfer.export(from, archive)
    for (const [at, to] of MODES.entries()) {
      const database = { isolation: to, server: (index + at) % 2 === 0 ? 'default' : 'eu' }
      const { id } = await transfer.import(archive, { id: `${from}-${to}`, slug: `${from}-${to}`, database })
      const { isolation, server } = await tenancy.placement(id)
      t.strictSame({ isolation, server }, database)
      t.strictSame(await read(id), original, `${from} to ${to} has the same rows, and no trigger has added any`)

      const pg = await pgOf(id)
      const [team] = await values(pg, 'insert into teams default values returning id')
      const [person] = await values(pg, "insert into people (team, email) values (1, 'new') returning id")
      const [invoice] = await values(pg, "select nextval('invoice_numbers')::int")
      t.ok(team > 2 && person > 2 && invoice > 100, 'the next ids are free')
      t.equal((await read(id)).audit.length, original.audit.length + 2, 'the triggers fire again')
      await t.rejects(pg.query("insert into people (team, email) values (99, 'x')"), { code: '23503' })
    }
  }
  t.strictSame(await read('neighbour'), neighbour)
  t.strictSame(await tenancy.doctor(), [])
})

t.test('the load leaves the keys, indexes and triggers of the tables as they were', async (t) => {
  const sql = `${table('notes', 'id integer, parent integer, body text, primary key (tenant_id, id)')}
    alter table notes add constraint up foreign key (tenant_id, parent) references notes deferrable initially deferred;
    comment on constraint up on notes is 'it''s the parent';
    create unique index by_body on notes (tenant_id, body) with (fillfactor = 50) where body <> '';
    create index described on notes (parent); comment on index described is 'kept';
    create view parents with (security_invoker) as select tenant_id, id, body from notes group by tenant_id, id;
    create function fail () returns trigger language plpgsql as $$ begin raise exception 'fired'; end $$;
    create trigger "for each row execute function" before insert on notes for each row
      when (new.body <> ') execute function ') execute function fail('execute function');
    alter table notes enable always trigger "for each row execute function";
    create trigger off before insert on notes for each row execute function fail();
    alter table notes disable trigger off`
  const { add, transfer, tenancy, owner, pgOf } = await transferApp(t, server, { files: { '0000_notes.sql': sql } })
  const pg = await add('a', { isolation: 'schema' })
  await pg.query("insert into notes (id, parent, body) values (1, 2, ') execute function '), (2, 1, null)")
  await pg.query("update notes set body = 'x' where id = 2")
  await add('rows', { isolation: 'row' })
  const describe = async (id) => await query(owner.url, `set search_path = "${(await tenancy.placement(id)).schema}";
    select concat(conname, pg_get_constraintdef(oid), obj_description(oid)) from pg_constraint
      where conrelid = 'notes'::regclass
    union all select concat(pg_get_indexdef(indexrelid, 0, true), obj_description(indexrelid)) from pg_index
      where indrelid = 'notes'::regclass
    union all select concat(tgname, tgenabled) from pg_trigger where tgrelid = 'notes'::regclass and not tgisinternal
    order by 1`).then(([, rows]) => [...rows])
  const before = await describe('a')
  for (const isolation of ['schema', 'row']) {
    await transfer.clone('a', { id: `copy-${isolation}`, database: { isolation } })
    t.strictSame(await describe(`copy-${isolation}`), before)
    const copy = await pgOf(`copy-${isolation}`)
    t.strictSame(await values(copy, 'select body from notes order by id'), [') execute function ', 'x'])
    await t.rejects(copy.query("insert into notes (id, body) values (3, 'y')"), { message: /^fired$/ })
    await copy.query("delete from notes; insert into notes (id, body) values (3, ') execute function ')")
  }
})

t.test("an archive holds no other tenant's rows, not even those that a sibling shares", async (t) => {
  const { tenancy, tenants, transfer, pgOf, archive } = await transferApp(t, server, {
    files: { '0000_notes.sql': SHARED_NOTES }, isolation: 'row'
  })
  await tenants.create({ id: 'parent', sharing: 'shared' })
  await tenants.create({ id: 'child', parentId: 'parent', sharing: 'shared' })
  for (const id of ['parent', 'child']) await (await pgOf(id)).query(`insert into notes (body) values ('of ${id}')`)
  await tenancy.central.pg.query("insert into notes (tenant_id, body) values (' common', 'of all')")
  t.equal((await values(await pgOf('child'), 'select body from notes')).length, 2)
  await tenants.delete('child')
  await transfer.export('child', archive)
  t.strictSame(String(execFileSync('tar', ['-xzOf', archive, '--wildcards', '*.csv'])), 'body\nof child\n')
})

t.test('keys that would collide in shared rows are refused beforehand, and are never renumbered', async (t) => {
  const files = {
    '0000_notes.sql': `${table('notes', 'id serial primary key')} ${table('tags', 'name text')}
      create unique index tag_names on tags (lower(name))`
  }
  const { add, transfer, tenancy, tenants, pgOf, owner, archive } = await transferApp(t, server, { files })
  const [a, b] = [await add('a', { isolation: 'schema' }), await add('b', { isolation: 'row' })]
  for (const pg of [a, b]) await pg.query('insert into notes default values')
  await transfer.export('a', archive)
  const created = []
  tenancy.addProvisioner('billing', { provision: ({ tenant }) => created.push(tenant.id) })
  const collision = refusal(/"notes_pkey" of the table "notes".*tenantPrimaryKey/)
  const toRows = { id: 'c', slug: 'c', database: { isolation: 'row' } }
  for (const dryRun of [true, false]) {
    await t.rejects(transfer.import(archive, toRows, { dryRun }), collision)
    await t.rejects(transfer.clone('b', toRows, { dryRun }), collision)
    await t.rejects(transfer.move('a', { isolation: 'row' }, { dryRun }), collision)
  }
  t.strictSame(created, [])

  await a.query("update notes set id = 500; insert into tags (name) values ('Red')")
  await b.query("insert into tags (name) values ('red')")
  await t.rejects(transfer.clone('a', toRows), refusal(/"tag_names" of the table "tags"/))
  await t.rejects(transfer.move('a', { isolation: 'row' }), refusal(/"tag_names" of the table "tags"/))
  t.equal(await tenants.get('c'), null)
  t.strictSame(await query(owner.url, 'select tenant_id, id from notes'), [{ tenant_id: 'b', id: 1 }])
  t.strictSame(await listLeftovers(owner), [])

  await b.query('delete from tags')
  await transfer.clone('a', toRows)
  t.strictSame(await values(await pgOf('c'), 'select id from notes'), [500])
  t.ok((await values(b, 'insert into notes default values returning id'))[0] > 500)
})

t.test("rows that would refer to another tenant's, or use up a shared sequence, are refused", async (t) => {
  const sql = `${table('notes', 'id serial primary key')} ${table('links', 'note integer references notes')}`
  const { add, transfer, tenancy, owner } = await transferApp(t, server, { files: { '0000_notes.sql': sql } })
  const [a, b] = [await add('a', { isolation: 'schema' }), await add('b', { isolation: 'row' })]
  await b.query('insert into notes default values')
  const { schema } = await tenancy.placement('a')
  await query(owner.url, `alter table "${schema}".links drop constraint links_note_fkey`)
  await a.query('insert into links (note) values (1)')
  const toRows = { database: { isolation: 'row' } }
  await t.rejects(transfer.clone('a', toRows), refusal(/"links" would refer to another tenant's rows in "notes"/))
  await a.query("delete from links; select setval('notes_id_seq', 2147483000)")
  await t.rejects(transfer.clone('a', toRows), refusal(/sequence "notes_id_seq".*bigint/))
  t.strictSame(await values(b, 'insert into notes default values returning id'), [2])
})

t.test('tables that differ from their migrations are refused, with the name of the difference', async (t) => {
  const files = { '0000_notes.sql': `${table('notes', 'body text')} create table plain (n integer)` }
  const { add, transfer, tenancy, owner } = await transferApp(t, server, { files })
  const pg = await add('a', { isolation: 'schema' })
  const alter = async (text) =>
    await query(owner.url, `set search_path = "${(await tenancy.placement('a')).schema}"; ${text}`)
  await pg.query('insert into plain values (1)')
  await t.rejects(transfer.move('a', { isolation: 'row' }), refusal(/"plain" has rows, and is no tenant table/))
  await alter('create table "x""; drop table notes; --" as select 1 as n')
  await t.rejects(transfer.clone('a'), refusal(/drop table notes; --" has rows, and the migrations do not create it/))
  await alter('delete from "x""; drop table notes; --"; alter table notes add "y""); select (1" text')
  await t.rejects(transfer.move('a', { isolation: 'database' }), refusal(/select \(1" of the table "notes" is only at/))
  t.strictSame(await values(pg, 'select n from plain'), [1])
  t.strictSame(await listLeftovers(owner), [])
})

t.test("a tenant column of the app's own gets the new id, if its type can hold that id", async (t) => {
  const id = "nullif(current_setting('tenancy.tenant_id', true), '')::integer"
  const sql = `create table notes (org integer not null, body text); alter table notes enable row level security;
    create policy base on notes using (true); create policy own on notes as restrictive using (org = ${id});
    alter table notes force row level security`
  const { add, transfer, pgOf } = await transferApp(t, server, { files: { '0000_notes.sql': sql }, isolation: 'row' })
  await (await add('1')).query("insert into notes values (1, 'one')")
  for (const [index, isolation] of MODES.entries()) {
    await transfer.clone('1', { id: index + 2, database: { isolation } })
    t.strictSame(await values(await pgOf(index + 2), 'select org || body from notes'), [`${index + 2}one`])
  }
  await transfer.move('3', { isolation: 'row' })
  t.strictSame(await values(await pgOf('3'), 'select org || body from notes'), ['3one'])
  for (const bad of ['01', 'acme']) await t.rejects(transfer.clone('1', { id: bad }), refusal(/cannot hold the id/))
  t.strictSame(await values(await pgOf('1'), 'select body from notes'), ['one'])
})

t.test('an older archive is migrated forward, and neither the seed nor a data migration runs twice', async (t) => {
  const files = {
    '0000_notes.sql': table('notes', 'title text'),
    '0001_welcome.sql': "-- tenancy:per-tenant\ninsert into notes (title) values ('welcome')"
  }
  const seed = ({ pg }) => pg.query('insert into notes default values')
  const built = await transferApp(t, server, { files, seed })
  const { add, transfer, tenancy, pgOf, owner, eu, archive, write } = built
  for (const isolation of MODES) await add(isolation, { isolation })
  await transfer.export('row', archive)
  await write({
    '0002_rename.sql': 'alter table notes rename title to heading; alter table notes add size integer',
    '0003_sizes.mjs': "export const up = ({ pg }) => pg.query('update notes set size = coalesce(size, 0) + 1')",
    '0004_required.sql': 'alter table notes alter size set default 0, alter size set not null'
  })
  await t.rejects(transfer.import(archive, { slug: 'x', database: { isolation: 'row' } }), refusal(/Run migrate first/))
  await tenancy.migrations.run()
  const read = async (id) => await values(await pgOf(id), 'select concat(heading, size) from notes order by 1')
  const forward = ['0002_rename', '0003_sizes', '0004_required']
  for (const isolation of MODES) {
    const input = { id: `new-${isolation}`, slug: `new-${isolation}`, database: { isolation, server: 'eu' } }
    t.strictSame((await transfer.import(archive, input, { dryRun: true })).migrations, forward)
    await transfer.import(archive, input)
    t.strictSame(await read(input.id), ['1', 'welcome1'])
    await (await pgOf(isolation)).query('delete from notes')
    t.strictSame((await transfer.restore(isolation, archive, { allowOtherTenant: true })).migrations, forward)
    t.strictSame(await read(isolation), ['1', 'welcome1'])
  }
  await transfer.move('schema', { isolation: 'row' })
  await transfer.move('row', { isolation: 'database' })
  t.strictSame([...new Set((await tenancy.migrations.run()).map(({ status }) => status))], ['current'])
  t.strictSame([await read('schema'), await read('row')], [['1', 'welcome1'], ['1', 'welcome1']])
  t.strictSame(await listLeftovers(owner, eu), [])

  await write({ '0005_check.sql': "alter table notes add check (heading <> 'welcome')" })
  await t.rejects(transfer.import(archive, { id: 'x', slug: 'x' }), refusal(/"0005_check" failed.*release of the app/))
  t.equal(await tenancy.tenants.get('x'), null)
  t.strictSame(await listLeftovers(owner, eu), [])

  await transfer.export('database', archive)
  await rm(`${built.options.migrations}/0004_required.sql`)
  await t.rejects(transfer.import(archive, { slug: 'x' }), refusal(/"0004_required", which this app lacks/))
})

t.test('a pool that is too small for a transfer is named, and many transfers at once all finish', async (t) => {
  const { add, transfer, start, read } = await transferApp(t, server, { maxConnections: 4 })
  await add('a', { isolation: 'database' })
  const copies = await Promise.all([1, 2, 3, 4].map(() => transfer.clone('a', { database: { isolation: 'row' } })))
  await Promise.all([transfer.move('a', { isolation: 'row' }), transfer.move(copies[0].id, { isolation: 'schema' })])
  for (const { id } of copies) t.strictSame(await read(id), await read('a'))
  const small = await start({ maxConnections: 3 })
  await t.rejects(small.transfer.clone('a'), { ...code('BAD_OPTION'), message: /4 connections.*maxConnections/ })
})

t.test("a clone stays on the original's server, and plain tables need no tenant role", async (t) => {
  const files = { '0000.sql': 'create table notes (body text)' }
  const { add, transfer, tenancy, pgOf } = await transferApp(t, server, { files, role: false })
  await (await add('a', { server: 'eu' })).query("insert into notes values ('one')")
  for (const [database, expected] of [[undefined, 'eu'], [{ isolation: 'database' }, 'eu'], [{ server: 'default' }]]) {
    const { id } = await transfer.clone('a', { database })
    t.equal((await tenancy.placement(id)).server, expected ?? 'default')
    t.strictSame(await values(await pgOf(id), 'select body from notes'), ['one'])
  }
  await t.rejects(transfer.move('a', { isolation: 'row' }), { ...code('BAD_OPTION'), message: /needs a role/ })
})
