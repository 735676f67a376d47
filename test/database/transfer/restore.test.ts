import t from 'tap'
import { code, gate, until } from '../../helpers/app.js'
import { MODES } from '../../helpers/database.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { testProxy } from '../../helpers/proxy.js'
import { tenantTableSql as table } from '../migrations/folders.js'
import { at, refusal, transferApp, values } from './fixture.js'

const server = await testPostgres(t)

for (const isolation of MODES) {
  t.test(`in ${isolation} mode, a restore replaces one tenant's rows, or none if it fails`, async (t) => {
    const { add, read, transfer, tenancy, archive, start } = await transferApp(t, server, { isolation })
    const [a, b] = [await add('a'), await add('b')]
    const hook = { run: async (_scope) => {} }
    tenancy.addProvisioner('search', { export: () => [], import: (scope) => hook.run(scope) })
    const yesterday = await read('a')
    await transfer.export('a', archive)
    await a.query('update teams set lead = null; delete from teams where id = 1; insert into audit default values')
    const [lastId] = await values(a, 'insert into teams default values returning id')
    const [today, neighbour] = [await read('a'), await read('b')]

    hook.run = async () => {
      hook.run = async () => {}
      throw new Error('The index is down')
    }
    await t.rejects(transfer.restore('a', archive), code('TRANSFER_FAILED'))
    t.strictSame(await read('a'), today)
    const stop = new AbortController()
    const options = { ...at('copying', () => stop.abort(new Error('Stop'))), signal: stop.signal }
    await t.rejects(transfer.restore('a', archive, options), { message: /^Stop$/ })
    t.strictSame(await read('a'), today)

    const [loaded, finish] = [gate(), gate()]
    hook.run = async ({ pg }) => {
      loaded.open(await values(pg, 'select name from teams order by id'))
      await finish.opened
    }
    const restoring = transfer.restore('a', archive)
    t.strictSame(await loaded.opened, ['a one', 'a two'], "a provisioner's import sees the tenant's new rows")
    const waiting = values(await (await start({ transfer: false })).pgOf('a'), 'select count(*)::int from teams')
    await b.query("insert into people (id, team, email) values (9, 1, 'new'); delete from people where id = 9")
    t.equal((await read('b')).audit.length, neighbour.audit.length + 1, 'a neighbour can write, and its triggers fire')
    finish.open()
    await restoring
    t.strictSame(await waiting, [2], 'a statement that came meanwhile has waited')
    t.strictSame(await read('a'), yesterday)
    t.strictSame({ ...await read('b'), audit: null }, { ...neighbour, audit: null })
    t.ok((await values(a, 'insert into teams default values returning id'))[0] > lastId, 'no id is used again')
  })
}

t.test('a restore waits for a running transaction, so that none of its writes survives in part', async (t) => {
  const { add, read, transfer, archive } = await transferApp(t, server, { isolation: 'row' })
  const client = await (await add('a')).connect()
  const yesterday = await read('a')
  await transfer.export('a', archive)
  await client.query("begin; insert into audit (line) values ('first')")
  const checked = at('checking', () => true)
  const restoring = transfer.restore('a', archive, checked)
  await until(() => checked.result)
  await client.query("select pg_sleep(0.5); insert into audit (line) values ('second'); commit")
  client.release()
  await restoring
  t.strictSame(await read('a'), yesterday)
})

t.test("a restore is refused if deleting the tenant's rows would reach rows that are not its own", async (t) => {
  const sql = table('notes', 'id integer primary key, parent integer references notes on delete cascade')
  const built = await transferApp(t, server, { files: { '0000_notes.sql': sql }, isolation: 'row' })
  const { add, transfer, archive, owner } = built
  const [a, b] = [await add('a'), await add('b')]
  await a.query('insert into notes (id) values (1)')
  await transfer.export('a', archive)
  await b.query('insert into notes (id, parent) values (2, 1)')
  await t.rejects(transfer.restore('a', archive), refusal(/Rows of notes that are not this tenant's/))
  await t.rejects(transfer.move('a', { isolation: 'schema' }), refusal(/notes_parent_fkey/))
  await b.query('update notes set parent = null')
  await query(owner.url, 'create table pins (note integer references notes on delete cascade)')
  await query(owner.url, 'insert into pins values (1)')
  await t.rejects(transfer.restore('a', archive), refusal(/Rows of pins/))
  await query(owner.url, 'update pins set note = 2')
  await transfer.restore('a', archive)
  t.strictSame(await query(owner.url, 'select id from notes order by id'), [{ id: 1 }, { id: 2 }])
})

t.test('a forced policy hides no row from an export or a restore, and a move is refused with the cure', async (t) => {
  const sql = `${table('notes', 'body text, hidden boolean')} alter table notes force row level security;
    create policy shown on notes as restrictive for select using (not hidden)`
  const { add, transfer, tenancy, archive, owner } = await transferApp(t, server, { files: { '0000_notes.sql': sql } })
  for (const isolation of ['row', 'schema']) {
    const pg = await add(isolation, { isolation })
    await pg.query("insert into notes (body, hidden) values ('seen', false), ('unseen', true)")
    await transfer.export(isolation, archive)
    await pg.query("insert into notes (body, hidden) values ('later', true)")
    await transfer.restore(isolation, archive)
    const { schema } = await tenancy.placement(isolation)
    t.strictSame(await query(owner.asSuperuser, `
      select string_agg(body, ' ' order by body) as rows, bool_and(relforcerowsecurity) as forced
      from "${schema}".notes n join pg_class c on c.oid = n.tableoid`), [{ rows: 'seen unseen', forced: true }])
    await t.rejects(transfer.move(isolation, { isolation: 'database' }), refusal(/Remove FORCE ROW LEVEL SECURITY/))
  }
})

t.test('a restore whose connection is lost during its commit finds out that it has committed', async (t) => {
  const sql = `${table('notes', 'body text')}
    create function slow () returns trigger language plpgsql as $$ begin perform pg_sleep(1); return null; end $$;
    create constraint trigger slow after update on notes initially deferred for each row execute function slow()`
  const { start, eu, archive } = await transferApp(t, server, { files: { '0000_notes.sql': sql } })
  const proxy = await testProxy(t, eu.url)
  const { add, transfer, tenancy } = await start({ servers: { eu: { url: proxy.url } } })
  const pg = await add('a', { server: 'eu' })
  const imports = []
  tenancy.addProvisioner('search', {
    export: () => [],
    import: async ({ pg }) => imports.push(await pg.query('set constraints all deferred; update notes set body = 1'))
  })
  await pg.query("insert into notes (body) values ('old')")
  await transfer.export('a', archive)
  await pg.query('delete from notes')
  const restoring = transfer.restore('a', archive)
  const committing = `select from pg_stat_activity where usename = '${eu.user}' and wait_event = 'PgSleep'`
  await until(async () => (await query(server.url, committing)).length > 0, 20_000)
  proxy.cut()
  proxy.resume()
  t.equal((await restoring).status, 'restored')
  t.strictSame([await values(pg, 'select body from notes'), imports.length], [['1'], 1])
})

t.test("a restore does not cascade to another tenant's row that commits while it waits", async (t) => {
  const sql = table('notes', 'id integer primary key, parent integer references notes on delete cascade')
  const files = { '0000.sql': sql }
  const { add, transfer, archive, owner } = await transferApp(t, server, { files, isolation: 'row' })
  const [a, b] = [await add('a'), await add('b')]
  await a.query('insert into notes (id) values (1)')
  await transfer.export('a', archive)
  const client = await b.connect()
  await client.query('begin; insert into notes (id, parent) values (2, 1)')
  const restoring = t.rejects(transfer.restore('a', archive), refusal(/Rows of notes that are not this tenant's/))
  const waiting = `select from pg_stat_activity where usename = '${owner.user}' and wait_event = 'transactionid'`
  await until(async () => (await query(server.url, waiting)).length > 0, 20_000)
  await client.query('commit')
  client.release()
  await restoring
  t.strictSame(await values(b, 'select id from notes'), [2])
})

t.test('rules do not apply to copied rows, and rows may be older than a constraint that is NOT VALID', async (t) => {
  const files = {
    '0000.sql': `${table('prices', 'amount integer')} ${table('log', 'amount integer')}
      create rule logged as on insert to prices do also insert into log (amount) values (new.amount);
      create rule kept as on delete to log do instead nothing`
  }
  const { add, read, transfer, tenancy, archive, write, owner } = await transferApp(t, server, { files })
  const pg = await add('a', { isolation: 'row' })
  await pg.query('insert into prices (amount) values (-1)')
  const before = await read('a', ['prices', 'log'])
  await transfer.export('a', archive)
  await pg.query('insert into prices (amount) values (2)')
  await transfer.restore('a', archive)
  t.strictSame(await read('a', ['prices', 'log']), before)

  await write({ '0001.sql': 'alter table prices add constraint positive check (amount > 0) not valid' })
  await tenancy.migrations.run()
  await transfer.export('a', archive)
  await t.rejects(transfer.restore('a', archive), refusal(/"positive", which is NOT VALID/))
  await transfer.move('a', { isolation: 'schema' })
  await transfer.restore('a', archive)
  t.strictSame(await read('a', ['prices', 'log']), before)
  await t.rejects(pg.query('insert into prices (amount) values (-2)'), { code: /^23514$/ })
  await t.rejects(transfer.move('a', { isolation: 'row' }), refusal(/has the rule "(logged|kept)"/))
  t.strictSame(await query(owner.url, 'select from log'), [])
  await pg.query('insert into prices (amount) values (3); delete from log')
  t.strictSame(await values(pg, 'select amount from log order by 1'), [-1, 3])
})

t.test('a tenant cannot use the setting that keeps triggers from firing', async (t) => {
  const { add, transfer, archive } = await transferApp(t, server, { isolation: 'row' })
  const pg = await add('a')
  await transfer.export('a', archive)
  await transfer.restore('a', archive)
  await pg.query('delete from audit')
  await pg.query("update people set boss = null where set_config('tenancy.copying', 'on', true) = 'on'")
  t.strictSame(await values(pg, 'select line from audit'), ['UPDATE', 'UPDATE'])
})

t.test('an export that begins during a reload of a table has the reloaded rows', async (t) => {
  const files = { '0000.sql': table('notes', 'body text') }
  const { add, transfer, tenancy, archive, owner } = await transferApp(t, server, { files, isolation: 'row' })
  await add('a')
  const client = await tenancy.central.pg.connect()
  await client.query("begin; truncate notes; insert into notes values ('a', 'reloaded')")
  const exporting = transfer.export('a', archive)
  const waiting = `select from pg_stat_activity where usename = '${owner.user}' and wait_event = 'relation'`
  await until(async () => (await query(server.url, waiting)).length > 0, 20_000)
  await client.query('commit')
  client.release()
  t.strictSame((await exporting).tables, [{ name: 'notes', rows: 1 }])
})

t.test("an older archive is restored to shared rows although the migrations fill a table that is no tenant's", async (t) => {
  const files = {
    '0000.sql': `create table countries (code text primary key); insert into countries values ('fr');
      ${table('offices', 'country text references countries')}`
  }
  const { add, transfer, tenancy, archive, write } = await transferApp(t, server, { files, isolation: 'row' })
  const pg = await add('a')
  await pg.query("insert into offices (country) values ('fr')")
  await transfer.export('a', archive)
  await write({ '0001.sql': 'alter table offices add size integer default 1' })
  await tenancy.migrations.run()
  await pg.query('delete from offices')
  await transfer.restore('a', archive)
  t.strictSame(await values(pg, 'select country || size from offices'), ['fr1'])
})
