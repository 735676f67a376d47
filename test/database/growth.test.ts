import t from 'tap'
import { until } from '../helpers/app.js'
import { databaseApp } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)
const APP_SESSIONS =
  "select from pg_stat_activity where usename = current_user and application_name like 'fastify-tenancy%'"

/**
 * How many entries of the table and its indexes the work reads. A session reports its counts as it ends, so the work
 * must close its app.
 */
async function readsOf (url: string, table: string, work: () => Promise<void>): Promise<number> {
  const count = async () => {
    await until(async () => (await query(url, APP_SESSIONS)).length === 0)
    const [{ reads }] = await query(
      url,
      `select (seq_tup_read + (select sum(idx_tup_read) from pg_stat_all_indexes where relid = s.relid))::int as reads
      from pg_stat_all_tables s where relid = '${table}'::regclass`
    )
    return reads
  }
  const before = await count()
  await work()
  return await count() - before
}

t.test('a boot finds every site of shared rows without reading every placement', async (t) => {
  const url = await server.newDatabase()
  const files = { '0000_a': 'create table bare (id integer)' }
  for (const rowSchema of ['north', 'south', 'west']) {
    const { app, add } = await databaseApp(t, url, { isolation: 'row', rowSchema, files })
    await add(rowSchema)
    await app.close()
  }
  await query(
    url,
    `alter table tenancy.placements set (autovacuum_enabled = off);
    insert into tenancy.placements (tenant_id, isolation, server, schema, state, adopted, attempt)
    select tenant_id || n, isolation, server, schema, state, adopted, attempt from tenancy.placements, generate_series(1, 5000) as n; analyze`
  )

  const warned = []
  const logger = { level: 'warn', stream: { write: (line) => warned.push(JSON.parse(line).subject) } }
  const reads = await readsOf(
    url,
    'tenancy.placements',
    async () => await (await databaseApp(t, url, { isolation: 'schema', files, server: { logger } })).app.close()
  )
  t.strictSame(warned.sort(), ['north.bare', 'south.bare', 'west.bare'])
  t.ok(reads < 100, `${reads} entries`)
})
