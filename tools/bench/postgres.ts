import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type * as DrizzleKit from 'drizzle-kit/api'
import postgres from 'postgres'
import { startPostgres } from '../servers/postgres.js'

const TIME_LIMIT_MS = 900_000

export async function migrationOf (schema: Record<string, unknown>): Promise<string> {
  // Its ES module build calls require(), and fails to load.
  const kit: typeof DrizzleKit = createRequire(import.meta.url)('drizzle-kit/api')
  return (await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(schema))).join(
    '--> statement-breakpoint\n'
  )
}

/** Resolves to the first value of the answer. */
export async function execute (url: string, statement: string): Promise<string | undefined> {
  const sql = postgres(url, { max: 1 })
  try {
    return (await sql.unsafe(statement).values())[0]?.[0]
  } finally {
    await sql.end()
  }
}

/** Gives the work a server of its own, and a folder with the schema's first migration. */
export async function withPostgres (
  schema: Record<string, unknown>,
  work: (url: string, migrations: string) => Promise<void>,
  settings: Record<string, string | number> = {}
): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'bench-migrations-'))
  // Autovacuum would work through the new tables during some contender's round.
  const server = await startPostgres({ settings: { autovacuum: 'off', ...settings } })
  // Without Postgres, whatever is under way fails.
  const timer = setTimeout(() => {
    console.error(`Stopping Postgres, because the benchmark took over ${TIME_LIMIT_MS / 1000} s`)
    server.stop().catch(console.error)
  }, TIME_LIMIT_MS)
  try {
    console.log(`Postgres ${await execute(server.url, 'show server_version')}, without fsync\n`)
    await writeFile(join(folder, '0000_first.sql'), await migrationOf(schema))
    await work(server.url, folder)
  } finally {
    clearTimeout(timer)
    await server.stop()
    await rm(folder, { recursive: true, force: true })
  }
}
