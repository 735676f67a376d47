import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { FastifyInstance } from 'fastify'
import postgres, { type Sql } from 'postgres'
import { loadPeers } from '../peers.js'
import { figure, median, ratios, spread, table, verdict } from '../report.js'
import { idOf, peerConfigOf, TENANTS, urlOf } from './fleet.js'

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
  if (wrong !== undefined) {
    throw new Error(`The migration of ${wrong.slug} ended as ${wrong.status}: ${wrong.error?.message}`)
  }
}

async function assertEverywhere (sql: Sql, column: string): Promise<void> {
  const [{ count }] = await sql<[{ count: number }]>`select count(*)::int from pg_attribute where attname = ${column}`
  if (count !== TENANTS) throw new Error(`The column ${column} is in ${count} schemas, not ${TENANTS}`)
}

export async function compareMigrations (app: FastifyInstance, serverUrl: string, folder: string): Promise<void> {
  console.log(`\nOne new column in ${figure(TENANTS)} schemas, ${CONCURRENCY} at once, ${ROUNDS} rounds\n`)
  const ids = Array.from({ length: TENANTS }, (_, index) => idOf(index))
  const schemas: string[] = []
  for (const id of ids) schemas.push((await app.tenancy.placement(id))?.schema ?? '')
  const { createMigrator, defineConfig } = await loadPeers()
  const peerFolder = join(folder, 'peer')
  await mkdir(peerFolder)
  const peer = createMigrator(defineConfig(peerConfigOf(serverUrl)), {
    migrationsFolder: peerFolder,
    tenantDiscovery: async () => ids
  })

  const sql = postgres(urlOf(serverUrl, 'schema'), { max: CONCURRENCY })
  const runners = {
    bare: async (column: string) => await bare(sql, schemas, column),
    ours: async () => await migrate(app),
    peer: async () => await peer.migrateAll({ concurrency: CONCURRENCY })
  }
  const times: Record<keyof typeof runners, number[]> = { bare: [], ours: [], peer: [] }
  try {
    // Round 0 is not counted. It opens the connections, has each side read the catalogue, and makes the peer's ledgers.
    for (let round = 0; round <= ROUNDS; round++) {
      await writeFile(join(folder, `000${round + 1}_column.sql`), addColumn('"items"', `ours_${round}`))
      await writeFile(join(peerFolder, `000${round + 1}_column.sql`), addColumn('"items"', `peer_${round}`))
      for (const name of round % 2 === 0 ? ['bare', 'ours', 'peer'] as const : ['ours', 'bare', 'peer'] as const) {
        const start = performance.now()
        await runners[name](`${name}_${round}`)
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
    ['migrations.run()', spread(times.ours), spread(against, 1)],
    ['drizzle-multitenant', spread(times.peer), spread(ratios(times.peer, times.bare), 1)]
  ]))
  console.log(
    `\nEvery schema got every column.\nTimes the bare DDL: ${figure(median(against), 2)}. ` +
      `The target of at most ${TARGET} is ${median(against) <= TARGET ? 'met' : 'missed'}.`
  )
  console.log(verdict('Times as fast as drizzle-multitenant', times.peer, times.ours, 10))
}
