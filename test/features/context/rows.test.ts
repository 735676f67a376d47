import { eq } from 'drizzle-orm'
import { bigint, getTableConfig, index, integer, serial, text, uuid } from 'drizzle-orm/pg-core'
import t from 'tap'
import tenantCache from '../../../plugins/cache.js'
import tenantContext, { useContext } from '../../../plugins/context.js'
import { tenantTable } from '../../../plugins/drizzle.js'
import { ask, code } from '../../helpers/app.js'
import { databaseApp, migrationOf, MODES, sqlState, valuesOf } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { testProxy } from '../../helpers/proxy.js'

const server = await testPostgres(t)
const title = text().notNull()
const tasks = tenantTable(
  'tasks',
  { title, projectId: integer('project_id').notNull() },
  { contexts: { project: 'projectId' }, sharing: true }
)
const secrets = tenantTable(
  'secrets',
  { title, projectId: integer('project_id').notNull() },
  { contexts: { project: { column: 'projectId', required: true } } }
)
const mixed = tenantTable(
  'mixed',
  { title, big: bigint({ mode: 'bigint' }), uid: uuid(), word: text() },
  { contexts: { big: 'big', uid: 'uid', someWord: 'word' } }
)
const schema = { tasks, secrets, mixed }
const files = { '0000_init': await migrationOf(schema) }
const asIs = (name) => ({
  key: (request) => request.query[name],
  resolve: (key) => ({ key }),
  id: ({ key }) => key,
  dependsOn: []
})
const contexts = Object.fromEntries(['project', 'big', 'uid', 'someWord'].map((name) => [name, asIs(name)]))
const titles = async (db, table = 'tasks') => (await valuesOf(db, `select title from ${table} order by 1`)).join()

/** A and B each have a task and a secret in the projects 1 and 2, with titles such as A1. */
async function rowsApp (t, options = {}, url?) {
  const built = await databaseApp(t, url ?? (await server.newDatabase()), {
    files,
    schema,
    isolation: 'row',
    maxConnections: 2,
    ...options
  })
  const { app, tenancy } = built
  await app.register(tenantContext, { contexts })
  const within = (id, keys, work) => tenancy.run(id, (scope) => scope.withContext(keys, ({ db }) => work(db)))
  for (const id of ['A', 'B']) {
    await built.tenants.create({ id })
    for (const project of [1, 2]) {
      for (const table of [tasks, secrets]) {
        await within(id, { project }, (db) => db.insert(table).values({ title: id + project }))
      }
    }
  }
  return { ...built, within }
}

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a context limits reads and writes, and fills in inserts`, async (t) => {
    const { tenancy, within } = await rowsApp(t, { isolation })
    const cases = Array.from({ length: 60 }, (_, n) => [n % 2 ? 'A' : 'B', [1, 2, null][n % 3]])
    t.strictSame(
      await Promise.all(cases.map(([id, project]) => within(id, { project }, titles))),
      cases.map(([id, project]) => (project ? id + project : `${id}1,${id}2`))
    )
    await within('A', { project: 1 }, async (db) => {
      t.strictSame(await valuesOf(db, 'select t.title || s.title from tasks t cross join secrets s'), ['A1A1'])
      for (const table of [tasks, secrets]) {
        t.equal(await sqlState(db.insert(table).values({ title: 'x', projectId: 2 })), '42501')
        t.equal(await sqlState(db.update(table).set({ projectId: 2 })), '42501')
        t.equal((await db.delete(table).where(eq(table.projectId, 2))).count, 0)
        t.equal((await db.update(table).set({ title: 'new' })).count, 1)
      }
      t.equal((await db.delete(tasks)).count, 1)
    })
    await tenancy.run('A', async ({ db }) => {
      await db.insert(tasks).values({ title: 'A3', projectId: 3 })
      t.equal(await titles(db), 'A2,A3')
      // Often enough that Postgres has settled on a plan.
      for (let n = 0; n < 12; n++) await within('A', { project: 2 }, (db) => db.select().from(secrets))
      for (const statement of [
        () => db.select().from(secrets),
        () => db.delete(secrets),
        () => db.insert(secrets).values({ title: 'x', projectId: 1 }),
        () => db.transaction((tx) => titles(tx, 'secrets'))
      ]) {
        await t.rejects(statement(), { ...code('NO_CONTEXT'), message: /needs the context project\./ })
      }
    })
    t.strictSame([await within('A', { project: 2 }, (db) => titles(db, 'secrets')), await tenancy.doctor()], ['A2', []])
  })
}

t.test('a table may have several contexts, of any type of id', async (t) => {
  const { within } = await rowsApp(t)
  const first = { big: 9007199254740993n, uid: 'abcdef00-0000-4000-8000-000000000001', someWord: "it's \\ {é}" }
  const second = { big: 9007199254740992n, uid: 'abcdef00-0000-4000-8000-000000000002', someWord: 'null' }
  hasFields(t, await within('A', first, (db) => db.insert(mixed).values({ title: 'first' }).returning()), [
    { big: first.big, uid: first.uid, word: first.someWord }
  ])
  await within('A', second, (db) => db.insert(mixed).values({ title: 'second' }))
  await within('A', {}, (db) => db.insert(mixed).values({ title: 'loose' }))
  for (const [keys, expected] of [
    [{}, 'first,loose,second'],
    [{ ...first, uid: second.uid }, ''],
    ...Object.keys(first).flatMap((name) => [
      [{ [name]: first[name] }, 'first'],
      [{ [name]: second[name] }, 'second']
    ])
  ]) {
    t.equal(await within('A', keys, (db) => titles(db, 'mixed')), expected)
  }
})

t.test('a context and a sharing model both apply', async (t) => {
  const { within, tenants } = await rowsApp(t)
  await tenants.update('B', { parentId: 'A', sharing: 'shared' })
  t.strictSame(
    [
      await within('B', { project: 1 }, titles),
      await within('B', {}, titles),
      await within('A', { project: 1 }, titles)
    ],
    ['A1,B1', 'A1,A2,B1,B2', 'A1']
  )
})

t.test('each statement of a transaction has the contexts of its own moment', async (t) => {
  const { tenancy, within } = await rowsApp(t)
  const { withContext, withoutContext } = tenancy
  for (const dbOf of [(db) => db, () => tenancy.db]) {
    t.strictSame(
      await within('A', { project: 1 }, (db) =>
        dbOf(db).transaction(async (tx) => [
          await titles(tx),
          await withContext({ project: 2 }, () => titles(tx)),
          await titles(tx),
          await tx
            .transaction(() =>
              withoutContext(async () => {
                throw new Error(await titles(tx))
              })
            )
            .catch(({ message }) => message),
          await titles(tx),
          ...(await Promise.all([
            withContext({ project: 2 }, () => titles(tx)),
            titles(tx),
            withoutContext(() => titles(tx))
          ]))
        ])
      ),
      ['A1', 'A2', 'A1', 'A1,A2', 'A1', 'A2', 'A1', 'A1,A2']
    )
  }
  t.strictSame(
    await within('A', {}, (db) =>
      db.transaction(async (tx) => [await withContext({ project: 2 }, () => titles(tx)), await titles(tx)])
    ),
    ['A2', 'A1,A2']
  )
})

t.test('the context reaches queries by every road', async (t) => {
  const { app, tenancy, tenants } = await rowsApp(t, {
    seed: (scope) => scope.withContext({ project: 9 }, ({ db }) => db.insert(mixed).values({ title: 'seeded' }))
  })
  await app.register(tenantCache)
  tenancy.addResource('service', { open: (_tenant, { db }) => ({ list: () => titles(db) }) })
  const prepared = tenancy.db.select({ title: tasks.title }).from(tasks).prepare('all')
  app.get(
    '/',
    {
      onRequest: async (request) => { request.early = request.tenancy.db },
      preHandler: useContext({ project: 'require' })
    },
    async (request) => {
      const roads = async (key) =>
        [
          await titles(request.early),
          await request.tenancy.service.list(),
          (await prepared.execute())[0].title,
          await request.tenancy.cache.getOrSet(key, () => titles(tenancy.db))
        ].join()
      return [await roads('one'), await tenancy.withContext({ project: 1 }, () => roads('two'))]
    }
  )
  t.strictSame(JSON.parse(await ask(app, 'a.app.test', '/?project=2')), ['A2,A2,A2,A2', 'A1,A1,A1,A1'])
  t.equal(await tenancy.run(await tenants.get('A'), ({ db }) => titles(db, 'mixed')), 'seeded')
})

t.test('nothing that is begun inside withContext widens to all projects', async (t) => {
  const { tenancy } = await rowsApp(t)
  tenancy.addResource('service', { open: (_tenant, { db }) => () => titles(db) })
  await tenancy.run('A', async ({ db, service, withContext }) => {
    const roads = async () => `${await titles(db)} ${await service()}`
    t.strictSame(
      await withContext({ project: 1 }, async () => [
        await tenancy.run('B', roads),
        await tenancy.runWithoutTenant(roads)
      ]),
      ['A1 A1', 'A1 A1']
    )
    t.equal(
      await db.transaction((tx) => tenancy.run('A', (scope) => scope.withContext({ project: 2 }, () => titles(tx)))),
      'A2'
    )
    const [lazy] = await withContext({ project: 1 }, () => [db.select({ title: tasks.title }).from(tasks)])
    t.strictSame(await lazy, [{ title: 'A1' }])
  })
})

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a table without its policy, and a view that bypasses one, are refused`, async (t) => {
    const { tenancy, folder, within } = await rowsApp(t, { isolation })
    await folder.add(
      '0001_gaps',
      `drop policy tenancy_context_big on mixed; create view wide as select * from tasks; create view open_secrets as select * from secrets;
      create view narrow with (security_invoker) as select * from tasks`
    )
    await tenancy.migrations.run()
    await t.rejects(
      within('A', { big: 1 }, (db) => db.delete(mixed)),
      { ...code('NOT_PROVISIONED'), message: /"mixed" lacks the policy of the context big/ }
    )
    await t.rejects(
      within('A', {}, (db) => db.transaction((tx) => tenancy.withContext({ big: 1 }, () => titles(tx, 'mixed')))),
      code('NOT_PROVISIONED')
    )
    t.strictSame(
      [
        await within('A', { project: 1, uid: null }, (db) => titles(db, 'mixed')),
        await within('A', { project: 1, big: 1 }, (db) => titles(db, 'narrow'))
      ],
      ['', 'A1']
    )
    for (const [keys, statement] of [
      [{ project: 1 }, 'select * from wide'],
      [{ project: 1 }, 'delete from wide'],
      [{}, 'select * from open_secrets']
    ]) {
      await t.rejects(
        within('A', keys, (db) => db.execute(statement)),
        isolation === 'row' ? { cause: { code: '42501' } } : { message: /would bypass the context project/ }
      )
    }
    t.equal(await within('A', {}, titles), 'A1,A2')
    t.match((await tenancy.doctor()).map(({ message }) => message).join(), /"mixed" lacks/)
  })
}

t.test('a key that is no value of its column\'s type names nothing', async (t) => {
  const { app } = await databaseApp(t, await server.newDatabase(), { files, isolation: 'row' })
  await app.register(tenantContext, {
    contexts: {
      project: {
        ...asIs('project'),
        resolve: async (key, { db }) => (await db.select().from(tasks).where(eq(tasks.projectId, key)))[0]
      }
    }
  })
  await app.tenancy.tenants.create({ id: 'a' })
  app.get('/', { preHandler: useContext({ project: 'accept' }) }, async () => 'ran')
  for (const key of ['abc', '99999999999', '5']) {
    t.equal(await ask(app, 'a.app.test', `/?project=${key}`), '404 CONTEXT_NOT_FOUND', key)
  }
})

t.test('a context adds no round trip, and uses an index', async (t) => {
  const url = await server.newDatabase()
  const proxy = await testProxy(t, url)
  const { within } = await rowsApp(t, { maxConnections: 1 }, proxy.url)
  const trips = async (keys, work) => {
    for (let n = 0; n < 3; n++) await within('A', keys, work)
    const before = proxy.roundTrips()
    await within('A', keys, work)
    return proxy.roundTrips() - before
  }
  const inTransaction = (db) => db.transaction((tx) => titles(tx))
  t.strictSame(
    [await trips({ project: 1 }, titles), await trips({ project: 1 }, inTransaction)],
    [1, await trips({}, inTransaction)]
  )
  await query(
    url,
    "insert into secrets select n, n % 500, 'A' from generate_series(1, 20000) n; insert into mixed (title, big, " +
      'tenant_id) select n, 1, n % 500 from generate_series(1, 20000) n; analyze'
  )
  const plan = async (table) =>
    (await within('A', { project: 1, big: 1 }, (db) => valuesOf(db, `explain select * from ${table}`))).join('\n')
  t.match(await plan('secrets'), /Index Cond: .*tenant_id = .*project_id = /)
  t.match(await plan('mixed'), /Index Cond: \(tenant_id = /)
})

t.test('mistakes in a table fail early', async (t) => {
  const columns = { id: serial(), a: integer(), b: integer().default(1) }
  for (const given of [
    ['a'],
    { project: 'c' },
    { project: 'id' },
    { project: 'b' },
    { 'a b': 'a' },
    { one: 'a', two: 'a' },
    { project: { column: 'a', mandatory: true } }
  ]) {
    t.throws(() => tenantTable('x', columns, { contexts: given }), code('BAD_OPTION'), JSON.stringify(given))
  }
  const own = tenantTable(
    'x',
    { id: serial().primaryKey(), a: integer() },
    {
      contexts: { project: { column: 'a', required: true } },
      extra: (table) => [index().on(table.tenantId, table.a, table.id)]
    }
  )
  t.equal(getTableConfig(own).indexes.length, 1, 'an index of the app\'s own is not doubled')

  const { app } = await databaseApp(t, await server.newDatabase(), { files, schema })
  await app.register(tenantContext, { contexts: { projcet: contexts.project } })
  await t.rejects(app.ready(), { ...code('BAD_OPTION'), message: /The table \w+ names the context "project"/ })
})
