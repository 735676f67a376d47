import { eq, sql } from 'drizzle-orm'
import postgres from 'postgres'
import t from 'tap'
import { code } from '../helpers/app.js'
import { databaseApp, MODES, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { projects, tasks } from '../helpers/schema.js'

const server = await testPostgres(t)
const files = {
  '0000_init':
    "create type mood as enum ('calm', 'glad'); create table moods (id integer, mood mood); insert into moods " +
    "values (1, 'calm')"
}
const read = async (db, id = 1) =>
  JSON.stringify([...(await db.execute(sql`select * from moods where mood = ${'calm'} and id = ${id}`))])
const CALM = '[{"id":1,"mood":"calm"}]'

for (const isolation of MODES) {
  t.test(`in ${isolation} mode prepared statements survive migrations that change or replace their types`, async (t) => {
    const { add, folder, tenancy } = await databaseApp(t, await server.newDatabase(), { isolation, maxConnections: 1 })
    const db = await add('a')
    const query = async (id) => [
      ...(await db.execute(sql`select * from projects where id = ${id}`)),
      ...(await db.select({ priority: tasks.priority }).from(tasks).where(eq(tasks.priority, 'low')))
    ]
    for (let n = 0; n < 7; n++) await query(1)
    await folder.add(
      '0001_change',
      `alter table tasks drop column priority, drop column history; drop type priority; create type priority as enum ('low');
      alter table tasks add column priority priority; alter table projects add column extra text, alter column id type bigint`
    )
    hasFields(t, await tenancy.migrations.run({ tenants: ['a'] }), [{ status: 'changed' }])
    t.strictSame([await query(1), await query(2 ** 40), await query(1)], [[], [], []])
  })
}

t.test('a prepared statement survives a column that stops being JSON', async (t) => {
  const options = { files: { '0000_t': 'create table t (body jsonb)' }, maxConnections: 1 }
  const { add, folder, tenancy } = await databaseApp(t, await server.newDatabase(), options)
  const db = await add('a')
  const insert = (body) => valuesOf(db, sql`insert into t values (${body}) returning 1`)
  await insert('{}')
  await folder.add('0001_text', 'alter table t alter body type text')
  await tenancy.migrations.run()
  t.strictSame(await insert('no JSON'), [1])
})

t.test('schemas on one connection each have their own plan, at their own level of migrations', async (t) => {
  const { add, folder, tenancy, tenants } = await databaseApp(t, await server.newDatabase(), {
    files,
    maxConnections: 1
  })
  const [a, b] = [await add('a'), await add('b')]
  for (let n = 0; n < 7; n++) t.strictSame([await read(a), await read(b)], [CALM, CALM])
  t.strictSame(
    await valuesOf(
      a,
      "select count(*)::int from pg_prepared_statements where statement like 'select * from moods%' and " +
        'generic_plans + custom_plans = 7'
    ),
    [2]
  )

  await folder.add('0001_note', "alter table moods add column note text default 'new'")
  await tenancy.migrations.run({ tenants: ['a'] })
  t.strictSame(
    [await read(a), await read(b), await read(a)],
    [CALM.replace('}', ',"note":"new"}'), CALM, CALM.replace('}', ',"note":"new"}')]
  )
  await tenants.delete('b')
  await tenants.purge('b', { releaseId: true })
  t.equal(await read(await add('b')), CALM.replace('}', ',"note":"new"}'), 'a new schema under an old name')
  await t.rejects(read(b), code('NOT_FOUND'))
  t.strictSame(await valuesOf(a, 'select 1 -- a comment at the end'), [1])
})

t.test('a connection keeps a bounded number of plans, and lets a much used statement in at last', async (t) => {
  const { add } = await databaseApp(t, await server.newDatabase(), { files, maxConnections: 1 })
  const db = await add('a')
  const count = async (pattern) =>
    (
      await db.transaction((tx) =>
        valuesOf(tx, `select count(*)::int from pg_prepared_statements where statement like '${pattern}'`)
      )
    )[0]
  for (let n = 0; n < 1140; n++) await db.execute(`select ${n} as once`)
  t.equal(await count('select % as once%'), 510)
  for (let n = 0; n < 64; n++) await read(db)
  t.equal(await count('select * from moods%'), 1)
})

t.test('a slow statement holds up no tenant whose plans are on its connection', async (t) => {
  const url = await server.newDatabase()
  const { add } = await databaseApp(t, url, { files, maxConnections: 3 })
  const [a, b] = [await add('a'), await add('b')]
  const backendOf = async (db) => (await valuesOf(db, 'select pg_backend_pid()'))[0]
  const home = await backendOf(a)
  t.equal(await backendOf(b), home)
  const gate = postgres(url, { max: 1 })
  t.teardown(() => gate.end())
  await gate`select pg_advisory_lock(7)`
  const slow = a.execute('select pg_advisory_xact_lock(7)').execute()
  t.not(await backendOf(b), home)
  await gate`select pg_advisory_unlock(7)`
  await slow
  t.equal(await backendOf(b), home, 'and it goes back to them afterwards')
})

t.test('rows come out as Drizzle makes them, flat, nested and from joins', async (t) => {
  const db = await (await databaseApp(t, await server.newDatabase())).add('a')
  await db.insert(projects).values({ name: 'p' })
  const joined = (columns) => db.select(columns).from(projects).leftJoin(tasks, eq(tasks.projectId, projects.id))
  t.strictSame(await joined({ name: projects.name, due: tasks.due, two: sql`'2'`.mapWith(Number) }), [
    { name: 'p', due: null, two: 2 }
  ])
  t.strictSame(
    await joined({ name: projects.name, task: { id: tasks.id }, two: sql`'2'`.mapWith(Number).as('two') }),
    [{ name: 'p', task: null, two: 2 }]
  )
})
