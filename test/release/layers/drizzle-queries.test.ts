// scope.db on Drizzle 1.0. The tests in test/database/ run on 0.45.
import t from 'tap'
import { code } from '../../helpers/app.js'
import { folderWith, MODES, sqlState } from '../../helpers/database.js'
import { testPostgres } from '../../helpers/postgres.js'
import { drizzleProject } from './drizzle-project.js'

const server = await testPostgres(t)
const project = await drizzleProject(t, '1.0')
await project.write({
  'schema.js': `
    import { integer, serial, text } from 'drizzle-orm/pg-core'
    import { tenantForeignKey, tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

    export const users = tenantTable('users', { id: integer(), fullName: text(), plan: text() }, {
      casing: 'snake_case', extra: (t) => [tenantPrimaryKey(t.id)]
    })
    export const notes = tenantTable('notes', { id: serial().primaryKey(), userId: integer(), body: text() }, {
      casing: 'snake_case',
      extra: (t) => [tenantForeignKey({ columns: [t.userId], foreignColumns: [users.id], onDelete: 'set null' })]
    })
    export const customers = tenantTable('customers', { name: text() }, { sharing: true })
    export const tasks = tenantTable('tasks', { teamId: text(), title: text() }, {
      casing: 'snake_case', contexts: { team: 'teamId' }
    })`
})
await project.generate()
const { orm, pg, tenantContext, tenantForeignKey, tenantTable } = await project.loadPackages()
const { defineRelations, eq, sql, DrizzleQueryError, TransactionRollbackError } = orm
const schema = await project.load<any>('schema.js')
const { users, notes, customers, tasks } = schema
const plans = pg.pgTable('plans', { name: pg.text().primaryKey(), seats: pg.integer() })
const relations = defineRelations({ ...schema, plans }, (r) => ({
  users: {
    notes: r.many.notes({ from: r.users.id, to: r.notes.userId }),
    limits: r.one.plans({ from: r.users.plan, to: r.plans.name })
  }
}))
const SHARED = "create table plans (name text primary key, seats integer); insert into plans values ('pro', 10)"
const CONTEXTS = { team: { key: () => null, resolve: (key) => key, id: (team) => team } }

const logged = []
const { app } = await project.buildApp(t, server.url, {
  relations,
  centralRelations: defineRelations({ plans }),
  migrations: project.migrations,
  sharedMigrations: (await folderWith(t, { '0000_plans': SHARED })).path,
  sharedTables: { read: [plans] },
  logger: { logQuery: (text, params) => logged.push([text, params]) }
})
await app.register(tenantContext, { contexts: CONTEXTS })
await app.ready()
const { tenancy } = app
const IDS = MODES.flatMap((isolation) => [`${isolation}-a`, `${isolation}-b`])
for (const id of IDS) {
  await tenancy.tenants.create({ id, database: { isolation: id.split('-')[0] } })
  await tenancy.run(id, async ({ db }) => {
    await db.insert(users).values({ id: 1, fullName: id, plan: 'pro' })
    await db.insert(notes).values({ userId: 1, body: `by ${id}` })
  })
}
const asA = (work) => tenancy.run('row-a', work)
const asB = (work) => tenancy.run('row-b', work)

t.test("a relational query joins the tenant's own tables and a shared table, in every mode", async (t) => {
  const found = await Promise.all(IDS.map((id) => tenancy.run(id, ({ db }) => db.query.users.findMany({
    columns: { fullName: true }, where: { id: 1 }, with: { notes: { columns: { body: true } }, limits: true }
  }))))
  const limits = { name: 'pro', seats: 10 }
  t.strictSame(found, IDS.map((id) => [{ fullName: id, notes: [{ body: `by ${id}` }], limits }]))
  t.equal(await asA(({ db }) => sqlState(db.delete(plans))), '42501')
})

t.test("onDelete: 'set null' leaves the tenant column alone, in every mode", async (t) => {
  for (const id of IDS) {
    await tenancy.run(id, async ({ db }) => {
      await db.insert(users).values({ id: 2 })
      await db.insert(notes).values({ userId: 2, body: 'orphan' })
      await db.delete(users).where(eq(users.id, 2))
      const [{ userId, tenantId }] = await db.delete(notes).where(eq(notes.body, 'orphan')).returning()
      t.strictSame([userId, tenantId], [null, id])
    })
  }
})

t.test('central.db has the central relations', async (t) => {
  t.strictSame(Object.getOwnPropertyNames(Object.getPrototypeOf(tenancy.central.db.query)), ['plans'])
  t.strictSame(await tenancy.central.db.query.plans.findFirst(), { name: 'pro', seats: 10 })
})

t.test('a query that is prepared at boot follows the current tenant', async (t) => {
  const id = sql.placeholder('id')
  const select = tenancy.db.select({ fullName: users.fullName }).from(users).where(eq(users.id, id)).prepare()
  const find = tenancy.db.query.users.findMany({ columns: { fullName: true }, where: { id } }).prepare('find')
  for (const prepared of [select, find]) {
    const found = await Promise.all(IDS.map((id) => tenancy.run(id, () => prepared.execute({ id: 1 }))))
    t.strictSame(found, IDS.map((fullName) => [{ fullName }]))
    await t.rejects(prepared.execute({ id: 1 }), code('NO_TENANT'))
  }
})

t.test('a builder that was made under one tenant never runs as another', async (t) => {
  const BUILDERS = {
    select: (db) => db.select().from(users),
    distinct: (db) => db.selectDistinct().from(users),
    with: (db) => {
      const all = db.$with('all_users').as(db.select().from(users))
      return db.with(all).select().from(all)
    },
    update: (db) => db.update(users).set({ plan: 'pro' }).returning(),
    insert: (db) => db.insert(users).values({ id: 1 })
      .onConflictDoUpdate({ target: [users.tenantId, users.id], set: { plan: 'pro' } }).returning(),
    relational: (db) => db.query.users.findMany(),
    prepared: (db) => db.select().from(users).prepare(),
    raw: (db) => db.execute(sql`select tenant_id as "tenantId" from users`)
  }
  for (const [name, build] of Object.entries(BUILDERS)) {
    const { own, current } = await asA(({ db }) => ({ own: build(db), current: build(tenancy.db) }))
    t.strictSame([...await asB(() => own.execute())].map(({ tenantId }) => tenantId), ['row-a'], name)
    await t.rejects(asB(() => current.execute()), code('WRONG_SCOPE'), name)
  }
  const { count } = await asA(() => ({ count: tenancy.db.$count(users) }))
  await t.rejects(asB(() => count), code('WRONG_SCOPE'))
  t.equal(await asA(() => count), 1)
  await t.rejects(
    asA(() => tenancy.db.transaction((tx) => asB(() => tx.query.users.findMany()))),
    code('WRONG_SCOPE')
  )
})

t.test('a nested transaction rolls back alone, and has relational queries', async (t) => {
  await asB(async ({ db }) => {
    const list = async (tx) => (await tx.query.customers.findMany({ orderBy: { name: 'asc' } })).map(({ name }) => name)
    await t.rejects(db.transaction(async (tx) => {
      t.strictSame(await tx.execute('show transaction_isolation', 'arrays'), [['serializable']])
      await tx.insert(customers).values({ name: 'outer' })
      await t.rejects(tx.transaction(async (nested) => {
        await nested.insert(customers).values({ name: 'undone' })
        t.strictSame(await list(nested), ['outer', 'undone'])
        nested.rollback()
      }), TransactionRollbackError)
      await tx.transaction((nested) => nested.insert(customers).values({ name: 'kept' }))
      t.strictSame(await list(tx), ['kept', 'outer'])
      tx.rollback()
    }, { isolationLevel: 'serializable' }), TransactionRollbackError)
    t.strictSame(await list(db), [])
    await t.rejects(db.transaction(async () => {}, { snapshot: '00000003-0000001B-1' }), code('UNSUPPORTED'))
  })
})

t.test('sharing and contexts limit what a relational query finds', async (t) => {
  await tenancy.tenants.create({ id: 'parent', sharing: 'shared', database: { isolation: 'row' } })
  await tenancy.tenants.create({ id: 'child', parentId: 'parent', sharing: 'inherit', database: { isolation: 'row' } })
  await tenancy.run('parent', ({ db }) => db.insert(customers).values({ name: 'Ann' }))
  const findCustomers = ({ db }) => db.query.customers.findMany()
  t.strictSame(await tenancy.run('child', findCustomers), [{ name: 'Ann', tenantId: 'parent' }])
  t.strictSame(await asA(findCustomers), [])

  await asA(async ({ db }) => {
    for (const team of ['red', 'blue']) {
      await tenancy.withContext({ team }, () => db.insert(tasks).values({ title: team }))
    }
    const { query } = await tenancy.withContext({ team: 'red' }, () => ({ query: db.query.tasks.findMany() }))
    t.strictSame(await query, [{ teamId: 'red', title: 'red', tenantId: 'row-a' }])
    t.equal(await db.$count(tasks), 2)
  })
})

t.test('the logger gets each statement, with the names that casing gives', async (t) => {
  await asA(({ db }) => db.select({ name: users.fullName }).from(users).where(eq(users.id, 7)))
  t.strictSame(logged.at(-1), ['select "full_name" from "users" where "users"."id" = $1', [7]])
})

t.test("a failed statement throws Drizzle's error, without its SQL in the message", async (t) => {
  const error = await asA(({ db }) => db.insert(users).values({ id: 1, fullName: 'secret' })).catch((error) => error)
  t.ok(error instanceof DrizzleQueryError)
  t.strictSame([error.message, error.params, error.cause.code], ['A database query failed', undefined, '23505'])
  t.match(error.query, 'insert into "users"')
  await t.rejects(asA(({ db }) => db.execute('set role none')), code('UNSAFE_STATEMENT'))
})

t.test('the tables in relations are checked at boot, as those in schema are', async (t) => {
  const { app } = await project.buildApp(t, await server.newDatabase(), { relations })
  const boot = async () => await app.register(tenantContext, { contexts: { other: CONTEXTS.team } }).ready()
  await t.rejects(boot, { ...code('BAD_OPTION'), message: /The table tasks/ })
})

t.test('an option of the other version is refused with its cure', async (t) => {
  const old = await drizzleProject(t, '0.45')
  for (const [from, options, message] of [
    [project, { schema }, /relations: defineRelations\(schema\)/],
    [project, { centralSchema: schema }, /centralRelations: defineRelations/],
    [project, { casing: 'snake_case' }, /snakeCase\.table/],
    [project, { cache: {} }, /cache/],
    [project, { relations: schema }, /what Drizzle's defineRelations/],
    [old, { relations }, /is for drizzle-orm 1.* as schema/],
    [old, { centralRelations: relations }, /as centralSchema/]
  ]) await t.rejects(from.buildApp(t, server.url, options), { ...code('BAD_OPTION'), message })
  const packages = await old.loadPackages()
  t.throws(
    () => packages.tenantTable('a', {}, { casing: 'snake_case' }),
    { ...code('BAD_OPTION'), message: /Pass casing to the database plugin/ }
  )
  const named = { columns: [notes.userId], foreignColumns: [users.id], name: 'author', onDelete: 'set null' }
  t.throws(() => tenantForeignKey(named), { ...code('BAD_OPTION'), message: /Remove the name/ })
  t.throws(() => tenantTable('a', {}, { casing: 'snake' }), code('BAD_OPTION'))
  t.throws(() => tenantTable('a', { org: pg.text().array() }, { column: 'org' }), { message: /text\[\]/ })
})

t.test("a Drizzle 1 whose builders ignore the tenant's session stops the boot", async (t) => {
  const { buildSelect } = pg.PgDatabase.prototype
  t.capture(pg.PgDatabase.prototype, 'select', function (fields) {
    return buildSelect.call(Object.create(this, { session: { value: { prepareQuery () {} } } }), fields)
  })
  await t.rejects(project.buildApp(t, server.url), { ...code('UNSUPPORTED'), message: /drizzle-orm/ })
})

t.test('require() loads both entry points, and the one for schemas loads no Fastify', async (t) => {
  const output = await project.node(['--input-type=commonjs', '-e', `
    const { tenantTable } = require('fastify-tenancy/drizzle')
    const hasFastify = () =>
      Object.keys(require.cache).some((path) => /node_modules.fastify(-plugin)?\\b(?!-)/.test(path))
    console.log(typeof tenantTable, hasFastify(), typeof require('fastify-tenancy/database').default, hasFastify())`])
  t.equal(output, 'function false function true\n')
})
