import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { FastifyInstance } from 'fastify'
import postgres, { type Sql } from 'postgres'
import { figure, median, ratios, spread, table } from '../report.js'
import { idOf, TENANTS } from './fleet.js'

const ROUNDS = 5
/** The default of `migrations.run()`. */
const CONCURRENCY = 4
const TARGET = 4

const addColumn = (target: string, column: string): string => `ALTER TABLE ${target} ADD COLUMN "${column}" text;`

async function bare (sql: Sql, schemas: readonly string[], column: string): Promise<void> {
  const left = schemas.values()
  await Promise.all(Array.from({ length: CONCURRENCY }, async () => {
    for (const schema of left) await sql.unsafe(addColumn(`"${schema}"."items"`, column))
  }))
}

async function migrate (app: FastifyInstance): Promise<void> {
  const results = await app.tenancy.migrations.run({ concurrency: CONCURRENCY })
  const wrong = results.find(({ status, migrations }) => status !== 'changed' || migrations.length !== 1)
  if (wrong !== undefined) throw new Error(`The migration of ${wrong.slug} ended as ${wrong.status}: ${wrong.error?.message}`)
}

async function assertEverywhere (sql: Sql, column: string): Promise<void> {
  const [{ count }] = await sql<[{ count: number }]>`select count(*)::int from pg_attribute where attname = ${column}`
  if (count !== TENANTS) throw new Error(`The column ${column} is in ${count} schemas, not ${TENANTS}`)
}

export async function compareMigrations (app: FastifyInstance, url: string, folder: string): Promise<void> {
  console.log(`\nOne new column in ${figure(TENANTS)} schemas, ${CONCURRENCY} at once, ${ROUNDS} rounds\n`)
  const schemas: string[] = []
  for (let index = 0; index < TENANTS; index++) schemas.push((await app.tenancy.placement(idOf(index)))?.schema ?? '')

  const sql = postgres(url, { max: CONCURRENCY })
  const times: Record<'bare' | 'ours', number[]> = { bare: [], ours: [] }
  try {
    // Round 0 is not counted. It opens the connections, and has each side read the catalogue.
    for (let round = 0; round <= ROUNDS; round++) {
      await writeFile(join(folder, `000${round + 1}_column.sql`), addColumn('"items"', `ours_${round}`))
      for (const name of round % 2 === 0 ? ['bare', 'ours'] as const : ['ours', 'bare'] as const) {
        const start = performance.now()
        await (name === 'bare' ? bare(sql, schemas, `bare_${round}`) : migrate(app))
        if (round > 0) times[name].push(performance.now() - start)
        await assertEverywhere(sql, `${name}_${round}`)
      }
    }
  } finally {
    await sql.end()
  }

  const against = ratios(times.ours, times.bare)
  console.log(table(['Runner', 'Milliseconds', 'Times the bare DDL'], [
    ['bare DDL', spread(times.bare), '1'],
    ['migrations.run()', spread(times.ours), spread(against, 1)]
  ]))
  console.log(`\nEvery schema got every column. ${figure(median(against), 2)} times the bare DDL; the target is at most ${TARGET}.`)
}
