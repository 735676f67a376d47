import { Readable } from 'node:stream'
import fc from 'fast-check'
import t from 'tap'
import { toFenceName } from '../../../lib/database/sql/fences.js'
import { identifier } from '../../../lib/shared/postgres/quote.js'
import tenantHandoff from '../../../plugins/handoff.js'
import tenantQueue from '../../../plugins/queue.js'
import tenantStorage from '../../../plugins/storage.js'
import { ask, code, until } from '../../helpers/app.js'
import { MODES, sqlState } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { applyCure, failureOf, inDatabase } from '../../helpers/hosted.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { dedicatedPostgres, query, testPostgres } from '../../helpers/postgres.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { folderOf, tenantTableSql } from '../migrations/folders.js'
import { at, fill, refusal, SHARED_NOTES, tempFolder, transferApp, values } from './fixture.js'
import { startWriter } from './writer.js'

const server = await testPostgres(t)

t.test('a tenant that is writing moves between all modes, within a server and across two', async (t) => {
  const { add, read, transfer, tenancy, start } = await transferApp(t, server, { other: await dedicatedPostgres(t) })
  await add('neighbour', { isolation: 'row' })
  await add('neighbour-eu', { isolation: 'row', server: 'eu' })
  const untouched = [await read('neighbour'), await read('neighbour-eu')]
  await fill(await add('moving', { isolation: 'row' }, false), 'same')
  await fill(await add('staying', { isolation: 'schema' }, false), 'same')
  // The writes come from a process that has no transfer plugin, and that also inserts in parallel transactions.
  const other = await start({ transfer: false })
  const [moving, staying] = [await other.pgOf('moving'), await other.pgOf('staying')]

  const across = ['row', 'schema', 'schema', 'database', 'database', 'row', 'database', 'schema', 'row']
    .map((isolation, at) => ({ isolation, server: at % 2 === 0 ? 'eu' : 'default' }))
  const within = ['schema', 'schema', 'database', 'database', 'row', 'database', 'schema', 'row'].map((isolation, at) =>
    ({ isolation, ...[1, 3].includes(at) && { name: server.uniqueName(`renamed${at}`) } }))
  for (const [seed, target] of [...across, ...within].entries()) {
    const writer = startWriter(moving, staying, seed)
    const { status, from, to, tables } = await transfer.move('moving', target)
    const title = `${from.isolation} on ${from.server} to ${to.isolation} on ${to.server}`
    t.ok(await writer.stop() > 0 && status === 'moved' && tables.length === 7, title)
    t.strictSame(await tenancy.placement('moving'), to)
    t.equal(to.isolation, target.isolation)
    t.strictSame(await read('moving'), await read('staying'), 'no write is lost or doubled')
  }
  t.strictSame([await read('neighbour'), await read('neighbour-eu')], untouched)
  t.ok((await values(moving, 'insert into teams default values returning id'))[0] > 2)
  t.strictSame(await tenancy.doctor(), [])
})

for (const isolation of MODES) {
  t.test(`a process that missed a move out of ${isolation} mode cannot use the old place, and follows`, async (t) => {
    const { add, transfer, tenancy, start, owner } = await transferApp(t, server)
    await add('a', { isolation })
    // A read-only store of its own gives each of these processes no notifications.
    const deaf = async () => {
      const pg = await (await start({ transfer: false, core: { store: { find: () => ({ id: 'a' }) } } })).pgOf('a')
      await pg.query('select')
      return pg
    }
    const [reader, writer, streamer, late] = [await deaf(), await deaf(), await deaf(), await deaf()]
    const { from, sourceKeptUntil } = await transfer.move('a', { isolation: isolation === 'row' ? 'schema' : 'row' })
    const old = inDatabase(owner.url, from.database)
    const countOld = async () => (await query(old, `select count(*)::int from "${from.schema}".seats`))[0].count

    // This is all that a released version does to enter a tenant.
    const enter = 'select tenancy.enter(null, $1, $2, $1, $3)'
    await t.rejects(query(old, enter, [`"${from.schema}"`, 'a', '0']), { code: 'TN003' })
    const client = await writer.connect()
    await client.query('begin isolation level serializable; insert into seats (id) values (3); commit')
    client.release()
    t.strictSame(await values(reader, 'select count(*)::int from seats'), [3])
    t.equal((await Readable.from(streamer.stream('select id from seats')).toArray()).length, 3)
    t.equal(await countOld(), 2, 'the source is kept as it was')
    t.ok(Date.parse(sourceKeptUntil) > Date.now() + 6 * 86_400_000)

    t.strictSame(await transfer.dropSource('a', { dryRun: true }), { status: 'planned', placements: [from] })
    t.strictSame(await transfer.dropSource('a'), { status: 'dropped', placements: [from] })
    t.match(String(await countOld().catch((error) => error.code)), /^(0|42P01|3D000)$/)
    if (isolation === 'database') {
      const database = { isolation, name: from.database }
      await t.rejects(tenancy.tenants.create({ id: 'b', database }), { ...code('CONFLICT'), message: /before a move/ })
    }
    t.strictSame(await values(late, 'select count(*)::int from seats'), [3])
    await transfer.move('a', { isolation })
    t.strictSame(await values(reader, 'select count(*)::int from seats'), [3])
  })
}

t.test("a move waits for the tenant's transaction and for nobody else's, and holds up no one meanwhile", async (t) => {
  const { add, transfer, tenancy } = await transferApp(t, server)
  const [a, b] = [await add('a'), await add('b')]
  const [own, other] = [await a.connect(), await b.connect()]
  await other.query('begin; update seats set visits = 1')
  await own.query('begin isolation level repeatable read; select')
  const verified = at('verifying', () => true)
  const moving = transfer.move('a', { isolation: 'row' }, verified)
  await until(() => verified.result, 30_000)
  await own.query('select pg_sleep(0.3); insert into seats (id) values (3)')
  await a.query('insert into seats (id) values (4)')
  t.equal((await tenancy.placement('a')).isolation, 'schema')
  await own.query('commit')
  t.equal((await moving).tables.find(({ name }) => name === 'seats').rows, 4)
  t.strictSame(await values(a, 'select id from seats order by id'), [1, 2, 3, 4])
  await other.query('commit')
  for (const client of [own, other]) client.release()
})

t.test('a migration, a purge and a second move wait for a move', async (t) => {
  const { add, transfer, tenancy, tenants, start, write, owner, eu } = await transferApp(t, server)
  const other = await start()
  for (const [index, isolation] of ['schema', 'row'].entries()) {
    const pg = await add(isolation, { isolation })
    const migrating = at('copying', async () => {
      await write({
        [`000${index + 1}_a.sql`]: `alter table seats add c${index} integer`,
        [`000${index + 1}_b.sql`]: '-- tenancy:per-tenant existing-only\nupdate seats set visits = visits + 1'
      })
      return await other.tenancy.migrations.run({ tenants: [isolation] })
    })
    await transfer.move(isolation, { isolation: 'database', server: 'eu' }, migrating)
    t.strictSame((await migrating.result).map(({ status }) => status), ['changed'])
    t.strictSame(await values(pg, `select concat(visits, c${index}) from seats`), ['1', '1'], 'it reaches the new place')
  }

  const second = at('copying', () => other.transfer.move('row', { isolation: 'row', server: 'eu' }))
  await transfer.move('row', { isolation: 'schema' }, second)
  t.equal((await second.result).from.isolation, 'schema')

  const purging = at('copying', async () => {
    await other.tenants.delete('row')
    await other.tenants.purge('row')
  })
  await transfer.move('row', { isolation: 'schema', server: 'default' }, purging)
  await purging.result
  t.equal(await tenancy.placement('row'), null)
  await t.rejects(transfer.move('row', { isolation: 'row' }), code('NOT_FOUND'))
  await tenants.delete('schema')
  await tenants.purge('schema')
  for (const { url, user } of [owner, eu]) {
    t.strictSame(await query(url, `select
      (select count(*)::int from seats) as rows, (select count(*)::int from pg_class where relname = 'seats') as tables,
      (select count(*)::int from pg_database where datdba = '${user}'::regrole) as databases`
    ), [{ rows: 0, tables: 1, databases: 1 }], 'a purge removes every source too')
  }
})

t.test('a source is dropped after the stated time', async (t) => {
  const { add, transfer, owner, read } = await transferApp(t, server, { transfer: { keepSourceFor: 1000 } })
  await Promise.all([add('a', { isolation: 'row' }), add('b', { isolation: 'row' })])
  const before = await read('b')
  await transfer.move('a', { isolation: 'schema' })
  await until(async () => (await query(owner.url, 'select from tenancy.tenant_copies')).length === 0, 20_000)
  t.strictSame(await query(owner.url, 'select distinct tenant_id from audit'), [{ tenant_id: 'b' }])
  t.strictSame(await read('b'), before)
})

t.test('a move that would split a family that shares rows is refused', async (t) => {
  const files = { '0000_notes.sql': SHARED_NOTES }
  const { tenants, transfer } = await transferApp(t, server, { files, isolation: 'row' })
  await tenants.create({ id: 'parent', sharing: 'shared' })
  await tenants.create({ id: 'child', parentId: 'parent' })
  await tenants.create({ id: 'alone', sharing: 'shared' })
  await t.rejects(transfer.move('child', { isolation: 'schema' }), refusal(/shares rows with "parent"/))
  await t.rejects(transfer.move('parent', { server: 'eu' }), refusal(/shares rows with "child"/))
  t.equal((await transfer.move('alone', { isolation: 'schema' })).status, 'moved')
  await tenants.update('parent', { sharing: 'closed' })
  await transfer.move('child', { isolation: 'schema' })
  await tenants.update('parent', { sharing: 'shared' })
  t.equal((await transfer.move('child', { isolation: 'row' })).status, 'moved', 'a move may join a family')
})

t.test('shared rows are replicated to the target, and none that the tenant wrote is left behind unasked', async (t) => {
  const sharedMigrations = await folderOf(t, {
    '0000.sql': 'create table plans (name text primary key); create table feedback (body text)'
  })
  const files = { '0000_notes.sql': tenantTableSql('notes', 'plan text references plans') }
  const sharedTables = { replicate: ['plans'], write: ['feedback'] }
  const config = { files, sharedMigrations, sharedTables, replicationInterval: 0 }
  const { add, transfer, tenancy } = await transferApp(t, server, config)
  await add('neighbour', { isolation: 'row', server: 'eu' })
  const pg = await add('a', { isolation: 'row' })
  await tenancy.central.pg.query("insert into plans values ('pro')")
  await pg.query("insert into notes (plan) values ('pro')")
  await transfer.move('a', { server: 'eu' })
  await transfer.move('a', { isolation: 'database' })
  await pg.query("insert into feedback values ('fine')")
  await transfer.move('a', { server: 'default', name: server.uniqueName('back') })
  t.strictSame(await values(pg, 'select plan || body from notes, feedback'), ['profine'])
  await t.rejects(transfer.move('a', { isolation: 'schema' }), refusal(/"feedback".*leaveSharedRows/))
  const { leftOut } = await transfer.move('a', { isolation: 'schema' }, { leaveSharedRows: true })
  t.match(leftOut.join(), /"feedback" is left out/)
})

t.test('a bad target changes nothing', async (t) => {
  const { add, start, owner, read, write } = await transferApp(t, server)
  await Promise.all([add('a', { isolation: 'row' }), add('b', { name: 'taken' })])
  const before = await read('a')
  const { transfer } = await start({ servers: { alias: { url: owner.url } } })
  for (const target of [{}, { isolation: 'rows' }, { server: 'asia' }, { name: 'x' }, { adopt: true }, null]) {
    await t.rejects(transfer.move('a', target), code('INVALID'))
  }
  await t.rejects(transfer.move('a', { isolation: 'schema', name: 'public' }), code('INVALID'))
  await t.rejects(transfer.move('a', { isolation: 'schema', name: 'taken' }), code('CONFLICT'))
  await t.rejects(transfer.move('a', { isolation: 'schema', name: 'taken', server: 'alias' }), code('CONFLICT'))
  await t.rejects(transfer.move('a', { server: 'alias' }), refusal(/one database/))
  t.equal((await transfer.move('a', { isolation: ' ROW ' })).status, 'unchanged')
  hasFields(t, await transfer.move('a', { isolation: 'database' }, { dryRun: true }), { status: 'planned', pauseMs: 0 })
  await write({ '0001_more.sql': 'alter table seats add more integer' })
  await t.rejects(transfer.move('a', { isolation: 'schema' }), refusal(/"0001_more". Run migrate first/))
  t.strictSame(await query(owner.url, 'select from tenancy.tenant_copies'), [])
  t.strictSame(await read('a'), before)
})

t.test('dropping a source spares a tenant that has come back to it under another name for the server', async (t) => {
  const { start, owner } = await transferApp(t, server)
  const { add, transfer, read } = await start({ servers: { alias: { url: owner.url } } })
  const pg = await add('a', { isolation: 'row' }, false)
  await transfer.move('a', { isolation: 'schema' })
  await fill(pg, 'a')
  const before = await read('a')
  await transfer.move('a', { isolation: 'row', server: 'alias' })
  await transfer.dropSource('a')
  t.strictSame(await read('a'), before)
})

t.test('a tenant moves and is restored behind PgBouncer', { skip: pgbouncer.skip }, async (t) => {
  const { start, owner, archive } = await transferApp(t, server)
  const url = await testPgBouncer(t, owner.url, 10)
  const { add, transfer, read } = await start({ url, adminUrl: owner.url, pooler: 'transaction' })
  const [moving, staying] = [await add('moving', { isolation: 'row' }, false), await add('staying', {}, false)]
  for (const pg of [moving, staying]) await fill(pg, 'same')
  const before = await read('moving')
  await transfer.export('moving', archive)
  const writer = startWriter(moving, staying, 1)
  for (const isolation of ['schema', 'database', 'row']) await transfer.move('moving', { isolation })
  await writer.stop()
  t.strictSame(await read('moving'), await read('staying'))
  await transfer.restore('moving', archive)
  t.strictSame(await read('moving'), before)
})

t.test('files, jobs, schedules, tokens and signed links outlast a move', { skip: redisServer.skip }, async (t) => {
  const { app, tenancy, transfer, add } = await transferApp(t, server, { isolation: 'row' })
  await app.register(tenantStorage, { root: await tempFolder(t), secret: 'x'.repeat(32) })
  await app.register(tenantQueue, { connection: (await testRedis(t)).client() })
  await app.register(tenantHandoff, { onLogin: ({ userId }, _request, reply) => reply.send(`Hello ${userId}`) })
  const pg = await add('a')
  const { link, carried } = await tenancy.run('a', async ({ storage, queue }) => {
    await storage.put('report.txt', 'Figures')
    await queue('work').add('once', {})
    await queue('work').upsertJobScheduler('regular', { every: 100, limit: 1 }, { name: 'regular' })
    return { link: await storage.signedUrl('report.txt', { expiresIn: 600_000 }), carried: tenancy.serialize() }
  })
  const login = await tenancy.handoff('a', { userId: 'ann' })
  await transfer.move('a', { isolation: 'database', server: 'eu' })
  await transfer.dropSource('a')

  const note = (scope, line) => scope.pg.query('insert into audit (line) values ($1)', [`job ${line}`])
  tenancy.work('work', (job, scope) => note(scope, job.name))
  await tenancy.runSerialized(carried, (scope) => note(scope, 'carried'))
  const visit = (address) => ask(app, new URL(address).host, address.replace(new URL(address).origin, ''))
  t.strictSame([await visit(link), await visit(login)], ['Figures', 'Hello ann'])
  const listDone = () => values(pg, "select line from audit where line like 'job %' order by 1")
  await until(async () => (await listDone()).length === 3)
  t.strictSame(await listDone(), ['job carried', 'job once', 'job regular'])
  await app.close()
})

t.test('data that the migrations do not know is never left behind in silence', async (t) => {
  const parts = tenantTableSql('parts', 'n integer').replace(/\);/, ') partition by list (n);')
  const files = { '0000.sql': `${tenantTableSql('logs', 'file oid')} ${parts}` }
  const { add, transfer, owner, archive } = await transferApp(t, server, { files })
  await add('a', { isolation: 'row' })
  await query(owner.url, "create table old_logs () inherits (logs); insert into old_logs values ('a')")
  await t.rejects(transfer.export('a', archive), refusal(/old_logs inherits from "logs"/))
  await t.rejects(transfer.move('a', { isolation: 'schema' }), refusal(/old_logs inherits from "logs"/))

  await add('b', { name: 'b' })
  for (const [change, undo, message] of [
    ["insert into b.logs values ('b', lo_from_bytea(0, 'x'))", 'delete from b.logs', /large objects/],
    ['create sequence b.invoices', 'drop sequence b.invoices', /sequence "invoices"/],
    [
      "create table b.one partition of b.parts for values in (1); insert into b.parts values ('b', 1)",
      'drop table b.one',
      /no partition of "parts"/
    ]
  ]) {
    await query(owner.url, change)
    await t.rejects(transfer.move('b', { server: 'eu' }), refusal(message))
    await query(owner.url, undo)
  }
  await query(owner.asSuperuser, 'create table b.reports as select 1')
  const { leftOut, sourceKeptUntil } = await transfer.move('b', { server: 'eu' })
  hasFields(t, [leftOut, sourceKeptUntil], [[/"reports".*another Postgres user/, /Large objects.*"file"/], null])
})

t.test("a source on a server that is gone stops neither a move nor the purge of the tenant's data", async (t) => {
  const { add, transfer, start, owner } = await transferApp(t, server)
  await add('a', { server: 'eu' })
  await transfer.move('a', { server: 'default' })
  const { tenancy } = await start({ servers: {} })
  await tenancy.transfer.move('a', { isolation: 'row' })
  await tenancy.tenants.delete('a')
  const failure = await failureOf(tenancy.tenants.purge('a'))
  t.strictSame(await query(owner.url, 'select from seats'), [])
  await applyCure(owner.url, failure)
  await tenancy.tenants.purge('a')
  t.strictSame(await query(owner.url, 'select from tenancy.tenant_copies'), [])
})

t.test("a policy that asks for more than the tenant's id hides no row from a move or a purge", async (t) => {
  const sql = tenantTableSql('notes', 'hidden boolean').replace(/\);$/, ' and not hidden);')
  const files = { '0000.sql': sql }
  const { add, transfer, tenants, owner } = await transferApp(t, server, { files, isolation: 'row' })
  await Promise.all([add('a'), add('b')])
  await query(owner.url, "insert into notes values ('a', true), ('a', false), ('b', true)")
  t.strictSame((await transfer.move('a', { server: 'eu' })).tables, [{ name: 'notes', rows: 2 }])
  await transfer.dropSource('a')
  await tenants.delete('b')
  await tenants.purge('b')
  t.strictSame(await query(owner.url, 'select from notes'), [])
})

t.test("a column's sequence follows it under another name, whatever the tables and columns are called", async (t) => {
  const sql = tenantTableSql('s', 'id serial, _action integer, _0 integer, primary key (tenant_id, id)')
  const { add, transfer, owner } = await transferApp(t, server, { files: { '0000.sql': sql } })
  const pg = await add('a', { name: 'a' })
  await query(owner.url, 'alter sequence a.s_id_seq rename to legacy_id_seq')
  const state = { isDone: false, rows: 0 }
  const writing = (async () => {
    for (; !state.isDone; state.rows++) await pg.query('insert into s default values; update s set _0 = id + _action')
  })()
  await pg.query('select')
  const updating = at('verifying', () => pg.query('update s set _action = 1'))
  await transfer.move('a', { isolation: 'database' }, updating).finally(() => { state.isDone = true })
  await writing
  t.strictSame(await values(pg, 'insert into s default values returning id'), [state.rows + 1])
})

t.test('of two moves to one name, one succeeds whole', async (t) => {
  const { add, transfer, read } = await transferApp(t, server, { isolation: 'row' })
  await Promise.all([add('a'), add('b')])
  const before = [await read('a'), await read('b')]
  const results = await Promise.all(['a', 'b'].map((id) =>
    transfer.move(id, { isolation: 'schema', name: 'big' }).then(({ status }) => status, (error) => error.code)))
  t.strictSame(results.sort(), ['FST_TENANCY_CONFLICT', 'moved'])
  t.strictSame([await read('a'), await read('b')], before)
})

t.test("a rollback that waits for one tenant's move into row mode does not reach the other row tenants", async (t) => {
  const files = {
    '0000_notes.up.sql': tenantTableSql('notes', 'id integer'),
    '0001_body.up.sql': 'alter table notes add body text',
    '0001_body.down.sql': 'alter table notes drop body'
  }
  const { add, transfer, tenancy } = await transferApp(t, server, { files })
  const [, b] = [await add('a'), await add('b', { isolation: 'row' })]
  await b.query("insert into notes (body) values ('kept')")
  const rollback = at('creating', () => tenancy.migrations.rollback({ tenants: ['a'] }))
  await transfer.move('a', { isolation: 'row' }, rollback)
  hasFields(t, await rollback.result, [{ status: 'failed', error: { message: /was moved in the meantime/ } }])
  t.strictSame(await values(b, 'select body from notes'), ['kept'])
})

t.test('Postgres finds the fence of any tenant id and schema name, and of no other', async (t) => {
  const { owner } = await transferApp(t, server)
  const name = fc.string({ unit: fc.constantFrom(...'a A"\'\\$é😀'), minLength: 1, maxLength: 8 })
  const pairs = fc.sample(fc.tuple(name, name), { seed: 1, numRuns: 15 })
  const enter = (schema, id) =>
    sqlState(query(owner.url, 'select tenancy.enter(null, $1, $2, $1, $3)', [schema, id, '0']))
  for (const [id, schema] of pairs) {
    const fence = toFenceName('tenancy', id, schema)
    await query(owner.url, `create sequence ${fence} start 7`)
    t.strictSame([await enter(identifier(schema), id), await enter(identifier(schema), `${id}x`)], ['TN003', 'TN001'])
    await query(owner.url, `drop sequence ${fence}`)
  }
})
