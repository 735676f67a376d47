// Compares scope.db on Drizzle 1.0 with Drizzle's own driver for postgres.js.
import postgres from 'postgres'
import t from 'tap'
import { MODES } from '../../helpers/database.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { collect, drizzleProject } from './drizzle-project.js'

const server = await testPostgres(t)
const project = await drizzleProject(t, '1.0')
await project.write({
  'schema.js': `
    import * as pg from 'drizzle-orm/pg-core'
    import { tenantTable } from 'fastify-tenancy/drizzle'

    export const mood = pg.pgEnum('mood', ['ok', 'so, "so"'])
    const at = new Date('2024-02-29T23:59:58.123Z')
    const document = pg.customType({ dataType: () => 'jsonb' })
    export const TYPES = {
      text: [pg.text, ['', 'NULL', 'a "b", {c} \\\\ é😀']],
      varchar: [pg.varchar, ['x']],
      char: [() => pg.char({ length: 3 }), ['ab']],
      boolean: [pg.boolean, [true, false]],
      smallint: [pg.smallint, [-3]],
      integer: [pg.integer, [0, 2147483647]],
      real: [pg.real, [1.5]],
      double: [pg.doublePrecision, [0.1, 1e300]],
      bigint: [() => pg.bigint({ mode: 'bigint' }), [9007199254740993n]],
      bigintNumber: [() => pg.bigint({ mode: 'number' }), [2 ** 40]],
      bigintString: [() => pg.bigint({ mode: 'string' }), ['9007199254740993']],
      numeric: [pg.numeric, ['12345678901234567890.50']],
      numericNumber: [() => pg.numeric({ mode: 'number' }), [1.25]],
      numericBigint: [() => pg.numeric({ mode: 'bigint' }), [10n ** 25n]],
      uuid: [pg.uuid, ['abcdef00-0000-4000-8000-000000000001']],
      json: [pg.json, [{ a: [1, null, '"'] }, 'text', '{"a":1}', 5, false]],
      jsonb: [pg.jsonb, [{ a: { b: '\\\\' } }, [1, [2]], [], '5', true]],
      bytea: [pg.bytea, [Buffer.from([0, 92, 255]), Buffer.alloc(0)]],
      date: [pg.date, ['2024-02-29']],
      dateDate: [() => pg.date({ mode: 'date' }), [at]],
      time: [pg.time, ['23:59:58.5']],
      timestamp: [pg.timestamp, [at]],
      timestampString: [() => pg.timestamp({ mode: 'string' }), ['2024-02-29 23:59:58.123456']],
      timestamptz: [() => pg.timestamp({ withTimezone: true }), [at]],
      timestamptzString: [() => pg.timestamp({ withTimezone: true, mode: 'string' }), ['2024-02-29 23:59:58+02']],
      interval: [pg.interval, ['1 day 02:03:04']],
      inet: [pg.inet, ['10.0.0.1']],
      point: [pg.point, [[1, 2.5]]],
      pointXy: [() => pg.point({ mode: 'xy' }), [{ x: 1, y: 2 }]],
      line: [pg.line, [[1, 2, 3]]],
      mood: [mood, ['ok', 'so, "so"']]
    }
    export const samples = tenantTable('samples', {
      id: pg.integer(),
      custom: document(),
      grid: pg.integer().array('[][]'),
      ...Object.fromEntries(Object.entries(TYPES).flatMap(([key, [make]]) =>
        [[key, make()], [key + 's', make().array()]]))
    })`
})
await project.generate()
await project.write({
  'migrations/99999999999999_procedure/migration.sql':
    "create procedure next_day (day date, out result date) language sql as 'select day + 1'"
})
const { orm: { defineRelations, eq, sql }, driver, streamRows } = await project.loadPackages()
const { samples, TYPES } = await project.load<any>('schema.js')
const relations = defineRelations({ samples }, (r) => ({
  samples: { same: r.many.samples({ from: r.samples.id, to: r.samples.id }) }
}))
const ROWS = [0, 1, 2, 3, 4].map((id) => ({
  id,
  custom: { id },
  grid: [[1, 2], [3, null]],
  ...Object.fromEntries(Object.entries<any>(TYPES).flatMap(([key, [, values]]) =>
    [[key, values[id] ?? null], [`${key}s`, [values, [], [null, values[0]]][id] ?? null]])),
  // Drizzle's codec writes each buffer of an array as UTF-8 text.
  byteas: [Buffer.from('ab'), null]
}))
const at = new Date('2024-02-29T23:59:58.123Z')
const toPlain = (result) => ({ rows: [...result], count: result.count, command: result.command })

/** Writes the rows, and reads them in each way that has conversions of its own. */
async function exercise (db) {
  const placeholders = Object.fromEntries(Object.keys(ROWS[0]).map((key) => [key, sql.placeholder(key)]))
  const insert = db.insert(samples).values(placeholders).returning().prepare('insert')
  const results = { inserted: await db.insert(samples).values(ROWS).returning(), prepared: [] }
  for (const row of ROWS) results.prepared.push(await insert.execute({ ...row, id: row.id + 10 }))
  // In raw SQL, the plugin returns an array of an enum as text, because it never fetches the app's types.
  const columns = Object.keys(ROWS[0]).filter((key) => key !== 'moods').map((key) => samples[key])
  const raw = sql`select ${sql.join(columns, sql`, `)} from ${samples} order by id`
  return {
    ...results,
    selected: await db.select().from(samples).orderBy(samples.id),
    again: await db.select().from(samples).orderBy(samples.id),
    related: await db.query.samples.findMany({ with: { same: true }, orderBy: { id: 'asc' } }),
    filtered: await db.select({ id: samples.id }).from(samples).where(eq(samples.jsonb, [1, [2]])).orderBy(samples.id),
    expressions: await db.select({ at: sql`max(${samples.timestamptz})`, count: sql`count(*)` }).from(samples),
    raw: toPlain(await db.execute(raw)),
    rawArrays: await db.execute(raw, 'arrays'),
    rawObjects: await db.execute(raw, 'objects'),
    sameNames: await db.execute(sql`select now() as a, 'text' as a`, 'objects'),
    parameters: await db.execute(sql`select ${at} as at, ${{ a: 1 }}::jsonb as json, ${5n}::bigint as big,
      ${Buffer.from([1])}::bytea as bytes, ${true}::boolean as flag,
      ${sql.param([1, 2])}::integer[] as list`, 'objects'),
    called: await db.call({ getCallSQL: () => sql`call next_day(${at}, null)` }),
    updated: toPlain(await db.update(samples).set({ text: 'new' }).where(eq(samples.id, 4)))
  }
}

const url = await server.newDatabase()
for (const migration of await project.readMigrations()) await query(url, migration)
const client = postgres(url, { max: 1, connection: { 'tenancy.tenant_id': 'A' } })
const expected = await exercise(driver.drizzle({ client, relations })).finally(() => client.end())

for (const isolation of MODES) {
  t.test(`values convert as they do with Drizzle's own driver, in ${isolation} mode`, async (t) => {
    const options = { isolation, relations, migrations: project.migrations }
    const { app } = await project.buildApp(t, await server.newDatabase(), options)
    await app.tenancy.tenants.create({ id: 'A' })
    await app.tenancy.run('A', async ({ db }) => {
      await db.transaction(async (tx) => {
        t.strictSame(await exercise(tx), expected, 'in a transaction')
        await tx.delete(samples)
      })
      const found = await exercise(db)
      for (const key of Object.keys(expected)) t.strictSame(found[key], expected[key], key)
      const select = () => db.select().from(samples).orderBy(samples.id)
      t.strictSame(await collect(streamRows(select(), { batchSize: 3 })), await select(), 'streamed')
    })
  })
}
