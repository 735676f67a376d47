import t from 'tap'
import { code } from '../../helpers/app.js'
import { folderWith } from '../../helpers/database.js'
import { testPostgres } from '../../helpers/postgres.js'
import { collect, drizzleProject, VERSIONS } from './drizzle-project.js'

const server = await testPostgres(t)
const migrations = (await folderWith(t, {
  '0000_init': 'create table notes (id integer, parent integer, body text, at timestamptz default now())'
})).path

const LARGE_RESULT = `
  import { Fastify, orm, streamRows, tenancy, tenantDatabase } from './packages.js'

  const [url, how] = process.argv.slice(2)
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.register(tenantDatabase, { url })
  await app.tenancy.tenants.create({ id: 'A' })
  await app.tenancy.run('A', async ({ db }) => {
    const query = db.select({ body: orm.sql\`repeat('x', 1000)\` }).from(orm.sql\`generate_series(1, 200000)\`)
    let count = 0
    for await (const row of how === 'stream' ? streamRows(query) : await query) count++
    console.log(count)
  })
  await app.close()`

for (const version of VERSIONS) {
  t.test(`streamRows on Drizzle ${version}`, async (t) => {
    const project = await drizzleProject(t, version)
    const { orm, pg, driver, streamRows } = await project.loadPackages()
    const { eq, sql } = orm
    const notes = pg.pgTable('notes', {
      id: pg.integer(), parent: pg.integer(), body: pg.text(), at: pg.timestamp({ withTimezone: true })
    })
    const options = version === '1.0'
      ? {
          relations: orm.defineRelations({ notes }, (r) =>
            ({ notes: { above: r.one.notes({ from: r.notes.parent, to: r.notes.id }) } }))
        }
      : {
          schema: {
            notes,
            links: orm.relations(notes, ({ one }) =>
              ({ above: one(notes, { fields: [notes.parent], references: [notes.id] }) }))
          }
        }
    const { app } = await project.buildApp(t, await server.newDatabase(), { ...options, migrations })
    const { tenancy } = app
    for (const id of ['A', 'B']) {
      await tenancy.tenants.create({ id })
      const rows = [1, 2, 3, 4, 5].map((n) => ({ id: n, parent: n - 1, body: id }))
      await tenancy.run(id, ({ db }) => db.insert(notes).values(rows))
    }
    const countInUse = () => tenancy.stats().connections.default.inUse

    t.test('gives the rows of the awaited query, for joins and relational queries too', async (t) => {
      const above = pg.alias(notes, 'above')
      await tenancy.run('A', async ({ db }) => {
        for (const build of [
          () => db.select().from(notes).where(eq(notes.body, 'A')).orderBy(notes.id),
          () => db.select().from(notes).leftJoin(above, eq(above.id, notes.parent)).orderBy(notes.id),
          () => db.select({ id: notes.id }).from(notes).union(db.select({ id: notes.id }).from(notes)).orderBy(sql`1`),
          () => db.query.notes.findMany({ with: { above: true }, orderBy: (notes) => notes.id })
        ]) {
          const rows = await build()
          t.equal(rows.length, 5)
          for (const batchSize of [2, 5, undefined]) {
            t.strictSame(await collect(streamRows(build(), { batchSize })), rows)
          }
        }
      })
    })

    t.test('sees the writes of its transaction, and lets the loop use that transaction', async (t) => {
      await tenancy.run('A', ({ db }) => db.transaction(async (tx) => {
        await tx.insert(notes).values({ id: 6, body: 'new' })
        for await (const { id } of streamRows(tx.select().from(notes), { batchSize: 2 })) {
          if (id === 6) await tx.delete(notes).where(eq(notes.id, id))
        }
        t.equal(await tx.$count(notes), 5)
      }))
    })

    t.test('frees its connection when the loop ends early or the query fails', async (t) => {
      await tenancy.run('A', async ({ db }) => {
        const rows = streamRows(db.select().from(notes), { batchSize: 1 })
        await rows.next()
        t.equal(countInUse(), 1)
        await rows.return()
        t.equal(countInUse(), 0)
        const error = await collect(streamRows(db.select({ n: sql`1 / (id - 4)` }).from(notes), { batchSize: 1 }))
          .catch((error) => error)
        t.ok(error instanceof orm.DrizzleQueryError)
        t.strictSame([error.message, error.cause.code, countInUse()], ['A database query failed', '22012', 0])
      })
    })

    t.test('never reads as another tenant', async (t) => {
      const { query, rows } = await tenancy.run('A', () =>
        ({ query: tenancy.db.select().from(notes), rows: streamRows(tenancy.db.select().from(notes)) }))
      await t.rejects(tenancy.run('B', () => collect(streamRows(query))), code('WRONG_SCOPE'))
      await t.rejects(tenancy.run('B', () => collect(rows)), code('WRONG_SCOPE'))
      const atBoot = tenancy.db.select({ body: notes.body }).from(notes).limit(1)
      t.throws(() => streamRows(atBoot), code('NO_TENANT'))
      const found = await Promise.all(['A', 'B'].map((id) => tenancy.run(id, () => collect(streamRows(atBoot)))))
      t.strictSame(found, [[{ body: 'A' }], [{ body: 'B' }]])
    })

    t.test('refuses what it cannot stream, without running it', async (t) => {
      await tenancy.run('A', async ({ db }) => {
        const select = db.select().from(notes)
        for (const query of [
          undefined,
          await select,
          select.prepare('all'),
          db.execute('delete from notes'),
          db.query.notes.findFirst(),
          new pg.QueryBuilder().select().from(notes),
          driver.drizzle.mock().select().from(notes)
        ]) t.throws(() => streamRows(query), code('INVALID'))
        t.throws(() => streamRows(db.delete(notes).returning()), code('UNSAFE_STATEMENT'))
        await t.rejects(collect(streamRows(select, { batchSize: 0 })), code('INVALID'))
        t.equal(await db.$count(notes), 5)
      })
    })

    t.test('reads a result that the heap cannot hold', async (t) => {
      await project.write({ 'large.js': LARGE_RESULT })
      const run = async (how) =>
        await project.node(['--max-old-space-size=80', 'large.js', await server.newDatabase(), how])
      t.equal(await run('stream'), '200000\n')
      await t.rejects(run('await'), { stderr: /out of memory/ })
    })
  })
}
