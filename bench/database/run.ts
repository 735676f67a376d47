import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type * as DrizzleKit from 'drizzle-kit/api'
import type { FastifyInstance } from 'fastify'
import postgres from 'postgres'
import { startPostgres } from '../../example-app/embedded-postgres.js'
import { figure, spread, table } from '../report.js'
import { createTenants, openFleet, TENANTS, urlOf, type Mode } from './fleet.js'
import { compareMigrations } from './migrations.js'
import { compareQueries } from './queries.js'
import * as schema from './schema.js'

const TIME_LIMIT_MS = 480_000
/** One creation is too noisy a sample, so a figure covers this many, up to the one named. */
const WINDOW = 20

async function firstMigration (): Promise<string> {
  // Its ES module build calls require(), and fails to load.
  const kit: typeof DrizzleKit = createRequire(import.meta.url)('drizzle-kit/api')
  return (await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(schema))).join('--> statement-breakpoint\n')
}

async function execute (url: string, statement: string): Promise<string | undefined> {
  const sql = postgres(url, { max: 1 })
  try {
    return (await sql.unsafe(statement).values())[0]?.[0]
  } finally {
    await sql.end()
  }
}

export async function run (): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'bench-migrations-'))
  // Autovacuum would work through the new tables during some contender's round.
  const server = await startPostgres({ settings: { autovacuum: 'off' } })
  // Without Postgres, whatever is under way fails.
  const timer = setTimeout(() => {
    console.error(`Stopping Postgres, because the benchmark took over ${TIME_LIMIT_MS / 1000} s`)
    server.stop().catch(console.error)
  }, TIME_LIMIT_MS)
  const apps: FastifyInstance[] = []
  const creations: string[][] = []

  async function build (mode: Mode): Promise<FastifyInstance> {
    const url = urlOf(server.url, mode)
    await execute(server.url, `create database ${new URL(url).pathname.slice(1)}`)
    const app = await openFleet(server.url, mode, folder)
    apps.push(app)
    const times = await createTenants(app)
    creations.push([mode, ...[100, TENANTS].map((nth) => spread(times.slice(nth - WINDOW, nth), 1))])
    await execute(url, 'vacuum analyze')
    return app
  }

  try {
    console.log(`Postgres ${await execute(server.url, 'show server_version')}, without fsync\n`)
    await writeFile(join(folder, '0000_items.sql'), await firstMigration())
    await build('row')
    const schemaApp = await build('schema')
    console.log(`${table(['Mode', 'Creating the 100th tenant, ms', `Creating the ${figure(TENANTS)}th, ms`], creations)}\n`)
    await compareQueries(server.url, folder)
    await compareMigrations(schemaApp, urlOf(server.url, 'schema'), folder)
  } finally {
    clearTimeout(timer)
    await Promise.allSettled(apps.map(async (app) => await app.close()))
    await server.stop()
    await rm(folder, { recursive: true, force: true })
  }
}
