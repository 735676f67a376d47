import { setTimeout as sleep } from 'node:timers/promises'
import { eq, is, sql } from 'drizzle-orm'
import { PgDatabase } from 'drizzle-orm/pg-core'
import t from 'tap'
import { code, gate, listen, overHttp } from '../helpers/app.js'
import { databaseApp, MODES, rowsOf, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { pgbouncer, testPgBouncer } from '../helpers/pgbouncer.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { plans, projects, tasks } from '../helpers/schema.js'

const server = await testPostgres(t)
const hosted = server.uniqueName('hosted')
await query(server.url, `create role ${hosted} login password 'pw' createdb createrole`)

const setups = {
  'a superuser': async () => ({ url: await server.newDatabase() }),
  'an owner with only CREATEDB and CREATEROLE': async () => ({
    url: Object.assign(new URL(await server.newDatabase(`owner ${hosted}`)), {
      username: hosted, password: 'pw'
    }).href
  }),
  PgBouncer: async (t) => ({ url: await testPgBouncer(t, await server.newDatabase(), 1), pooler: 'transaction' })
}
const names = async (db) => (await db.select().from(projects).orderBy(projects.name)).map(({ name }) => name)

for (const [setup, connect] of Object.entries(setups)) {
  for (const isolation of MODES) {
    t.test(`${isolation} mode, with ${setup}`, { skip: setup === 'PgBouncer' && pgbouncer.skip }, async (t) => {
      const { url, ...options } = await connect(t)
      // One connection, so that each tenant follows the other on it.
      const { app, tenancy, add } = await databaseApp(t, url, {
        isolation,
        maxConnections: isolation === 'database' ? 3 : 1,
        maxConnectionsPerTenant: 1,
        ...options
      })
      const { db } = tenancy
      const atBoot = db
        .select({ name: projects.name })
        .from(projects)
        .where(eq(projects.plan, sql.placeholder('plan')))
        .prepare('by_plan')
      const { projects: relational } = db.query
      app.get('/', async () => (await names(db)).join())
      const [a, b] = [await add('a'), await add('b')]
      const [ofA] = await a.insert(projects).values({ name: 'of a', plan: 'pro' }).returning()
      const [ofB] = await b.insert(projects).values({ id: 1000, name: 'of b', plan: 'pro' }).returning()

      t.test('builders, relational queries, raw SQL and joins see one tenant', async (t) => {
        t.ok(is(a, PgDatabase))
        t.equal(ofA.tenantId, 'a')
        t.strictSame([await names(a), await names(b), await a.$count(projects)], [['of a'], ['of b'], 1])
        t.strictSame(await valuesOf(b, sql`select name from projects where id > ${0}`), ['of b'])
        t.strictSame(
          await a.select({ seats: plans.seats }).from(projects).innerJoin(plans, eq(plans.name, projects.plan)),
          [
            { seats: 10 }
          ]
        )
        const recent = a.$with('recent').as(a.select().from(projects))
        t.strictSame(await a.with(recent).select({ name: recent.name }).from(recent), [{ name: 'of a' }])
        t.equal((await a.update(projects).set({ plan: null }).where(eq(projects.id, ofB.id))).count, 0)
        t.equal((await a.delete(projects).where(eq(projects.id, ofB.id))).count, 0)
      })

      t.test('values of every kind come back as they went in, for one tenant after another', async (t) => {
        const values = {
          priority: 'high',
          history: ['low', 'high'],
          details: { a: ['"', 1] },
          due: new Date(1e12),
          done: false,
          cost: '1.50',
          big: 2n ** 60n,
          file: Buffer.from([0, 92, 255])
        }
        for (const [own, project] of [[a, ofA], [b, ofB], [a, ofA]]) {
          const [{ id }] = await own.insert(tasks).values({ projectId: project.id, ...values }).returning()
          hasFields(t, (await own.select().from(tasks).where(eq(tasks.priority, 'high')))[0], values)
          hasFields(t, await own.query.projects.findMany({ with: { tasks: true } }), [
            { name: project.name, tasks: [{ id, history: values.history }] }
          ])
          await own.delete(tasks)
        }
      })

      t.test('what is made at boot serves each tenant, and what is made under one is refused under another', async (t) => {
        for (const id of ['a', 'b', 'a']) {
          t.strictSame(await tenancy.run(id, () => atBoot.execute({ plan: 'pro' })), [{ name: `of ${id}` }])
          t.equal((await tenancy.run(id, () => relational.findFirst())).name, `of ${id}`)
        }
        const made = await tenancy.run('a', () => [
          db.select().from(projects),
          relational.findMany(),
          db.execute('select 1'),
          db.$count(projects)
        ])
        for (const late of made) {
          hasFields(t, await t.rejects(tenancy.run('b', () => late), code('WRONG_SCOPE')), { statusCode: 500 })
        }
        await t.rejects(
          tenancy.run('a', () => db.transaction((tx) => tenancy.run('b', () => tx.select().from(projects)))),
          code('WRONG_SCOPE')
        )
        await t.rejects(async () => await db.select().from(projects), code('NO_TENANT'))
        await t.rejects(db.transaction(async () => {}), code('NO_TENANT'))
        t.strictSame(await tenancy.run('b', () => names(a)), ['of a'])
      })

      t.test('200 interleaved requests each see their own rows', async (t) => {
        const port = await listen(app)
        const ids = Array.from({ length: 200 }, (_, n) => 'ab'[n % 2])
        t.strictSame(
          await Promise.all(ids.map(async (id) => (await overHttp(port, `${id}.app.test`)).body)),
          ids.map((id) => `of ${id}`)
        )
        const [after] = await query(
          url,
          "select current_user = session_user as own, coalesce(current_setting('tenancy.tenant_id', " +
            "true), '') as tenant"
        )
        t.strictSame(after, { own: true, tenant: '' })
      })

      t.test('transactions commit, roll back, nest and take an isolation level', async (t) => {
        await t.rejects(
          a.transaction(async (tx) => {
            await tx.insert(projects).values({ name: 'lost' })
            tx.rollback()
          }),
          { message: /^Rollback$/ }
        )
        await a.transaction(async (tx) => {
          await tx.insert(projects).values({ name: 'kept' })
          t.equal(
            await sqlState(
              tx.transaction((inner) => inner.insert(projects).values([{ name: 'undone' }, { name: 'kept' }]))
            ),
            '23505'
          )
          await tx.transaction((inner) =>
            inner.transaction((innermost) => innermost.insert(projects).values({ name: 'nested' }))
          )
          t.strictSame(
            [await valuesOf(tx, 'show transaction_isolation'), (await tx.query.projects.findMany()).length],
            [['serializable'], 3]
          )
        }, { isolationLevel: 'serializable' })
        t.strictSame(await names(a), ['kept', 'nested', 'of a'])
        t.equal(await sqlState(a.transaction((tx) => tx.delete(projects), { accessMode: 'read only' })), '25006')
        const swallowed = a.transaction(async (tx) => {
          await tx.insert(projects).values({ name: 'lost' })
          await tx.execute('select 1 / 0').catch(() => {})
        })
        t.equal(await sqlState(swallowed), '22012', 'an aborted transaction is never reported as committed')
        await t.rejects(
          a.transaction((tx) => Promise.all([tx.transaction(() => sleep(5)), tx.transaction(async () => {})])),
          code('UNSAFE_STATEMENT')
        )
        await t.rejects(async () => await a.insert(projects).values({ name: 'kept' }), {
          message: /^A database query failed$/,
          query: /insert/,
          cause: { code: '23505' }
        })
        await a.delete(projects).where(sql`name <> 'of a'`)
      })

      t.test('a transaction that is kept past its end sends nothing', async (t) => {
        const kept = await a.transaction(async (tx) => tx)
        await b.transaction(async (tx) => {
          await t.rejects(async () => await kept.insert(projects).values({ name: 'late' }), code('TRANSACTION_ENDED'))
          await t.rejects(kept.transaction(async () => {}), code('TRANSACTION_ENDED'))
          t.strictSame(await names(tx), ['of b'])
        })
        t.strictSame(await names(a), ['of a'])
      })

      t.test('a tenant cannot label, point at or truncate another\'s rows, and may reuse its unique values', async (t) => {
        t.equal(await sqlState(a.insert(projects).values({ name: 'x', tenantId: 'b' })), '42501')
        t.equal(await sqlState(a.update(projects).set({ tenantId: 'b' })), '42501')
        t.equal(await sqlState(a.insert(tasks).values({ projectId: ofB.id })), '23503')
        t.equal(await sqlState(a.execute('truncate projects cascade')), '42501')
        t.equal(await sqlState(a.update(plans).set({ seats: 0 })), '42501')
        t.equal(await sqlState(a.execute('select * from tenancy.migrations')), '42501')
        t.equal(await sqlState(a.execute('create table mine ()')), '42501')
        await a.insert(projects).values({ name: 'of b' })
        await a.delete(projects).where(eq(projects.name, 'of b'))
      })

      t.test('nothing that a tenant leaves in the session reaches the next', async (t) => {
        await a.execute(
          'create temp table projects as select * from projects; create temp table copy as select * from projects'
        )
        t.strictSame(await names(b), ['of b'])
        await a.execute('create temp table copy as select * from projects')
        t.equal(await sqlState(b.execute('select 1 / 0')), '22012')
        t.equal(
          await sqlState(b.execute('select * from copy')),
          '42P01',
          'even after a failure has undone one cleaning'
        )
        await a.execute('create temp table copy as select * from projects')
        t.equal(await sqlState(tenancy.central.db.execute('select * from copy')), '42P01')
        await a.execute('declare kept cursor with hold for select * from projects')
        t.equal(await sqlState(b.execute('fetch all from kept')), '34000')
        await a.execute(
          "select set_config('app.secret', 'of a', false), nextval(pg_get_serial_sequence('projects', 'id'))"
        )
        t.strictNotSame(await valuesOf(b, "select current_setting('app.secret', true)"), ['of a'])
        t.equal(await sqlState(b.execute('select lastval()')), '55000')
      })

      t.test('raw SQL that would undo the binding is refused', async (t) => {
        for (const text of [
          'commit',
          'select 1; END; select * from projects',
          '/* x */ begin',
          'set role postgres',
          'reset role',
          'set local role none',
          'set local "tenancy.tenant_id" = b',
          'set timezone = utc',
          'listen x'
        ]) {
          await t.rejects(async () => await a.execute(text), code('UNSAFE_STATEMENT'), text)
          await t.rejects(
            a.transaction((tx) => tx.execute(text)),
            code('UNSAFE_STATEMENT'),
            `${text}, in a transaction`
          )
        }
        t.equal(await sqlState(a.execute('do $$ begin commit; delete from projects; end $$')), '2D000')
        t.strictSame(
          await a.transaction(async (tx) => {
            await tx.execute("set local work_mem = '7MB'")
            return await valuesOf(tx, 'show work_mem')
          }),
          ['7MB']
        )
        t.strictSame(await valuesOf(a, "select 'a; commit'"), ['a; commit'])
      })

      t.test('a killed transaction fails, and its connection serves the next tenant alone', async (t) => {
        const [killed, carryOn] = [gate(), gate()]
        const failing = t.rejects(a.transaction(async (tx) => {
          await tx.insert(projects).values({ name: 'before' })
          await query(server.url, 'select pg_terminate_backend($1)', await valuesOf(tx, 'select pg_backend_pid()'))
          killed.open()
          await carryOn.opened
          await tx.insert(projects).values({ name: 'after' })
        }), code('DATABASE_UNAVAILABLE'))
        await killed.opened
        await b.transaction(async (tx) => {
          await tx.insert(projects).values({ name: 'of b too' })
          carryOn.open()
          await sleep(20)
        })
        t.equal((await failing).statusCode, 503)
        t.strictSame([await names(a), await names(b)], [['of a'], ['of b', 'of b too']])
      })

      t.test('the central database is the owner\'s', async (t) => {
        const { db: central } = tenancy.central
        await central.execute('create table audit (n int); insert into audit values (1)')
        await central.execute('vacuum audit')
        t.strictSame(await rowsOf(central, 'select * from audit'), [{ n: 1 }])
        t.match(await sqlState(a.execute('select * from audit')), /^(42501|42P01)$/)
        if (isolation === 'row') t.strictSame(await names(central), ['of a', 'of b', 'of b too'])
      })
    })
  }
}
