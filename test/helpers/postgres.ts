import { randomBytes } from 'node:crypto'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { NOT_DURABLE, startPostgres } from '../../tools/servers/postgres.js'

const withParts = (url: string, parts: Partial<URL>): string => Object.assign(new URL(url), parts).href

/** Returns a function that creates an empty database and resolves to its URL. `clauses` follow the database's name. */
function buildNewDatabase (url: string, prefix: string) {
  let count = 0
  return async (clauses = ''): Promise<string> => {
    const name = `${prefix}_${++count}`
    await query(url, `create database ${name} ${clauses}`)
    return withParts(url, { pathname: name })
  }
}

/**
 * A new superuser and a database of its own, on the server that test/run.ts shares between files. A file that is run
 * without the runner starts a server. `settings` apply to that user's sessions.
 *
 * Other files use the server at the same time. So name roles with `uniqueName()`, give a database no fixed name that
 * another file uses, and limit a query of pg_stat_activity, pg_locks or pg_database to this user or its databases.
 * When `t` ends, every database that belongs to the user, or to a role named with `uniqueName()`, is dropped.
 */
export async function testPostgres (t, { settings = {} }: { settings?: Record<string, string> } = {}) {
  const user = `test_${randomBytes(3).toString('hex')}`
  const sharedUrl = process.env.TEST_POSTGRES_URL
  if (sharedUrl !== undefined) t.teardown(() => dropDatabases(sharedUrl, user))
  const adminUrl = sharedUrl ?? (await dedicatedPostgres(t)).url

  await query(adminUrl, [
    `create role ${user} superuser login password '${new URL(adminUrl).password}'`,
    ...Object.entries(settings).map(([name, value]) => `alter role ${user} set ${name} = '${value}'`)
  ].join('; '))
  const newDatabase = buildNewDatabase(withParts(adminUrl, { username: user }), user)
  return { url: await newDatabase(), user, newDatabase, uniqueName: (name: string): string => `${user}_${name}` }
}

async function dropDatabases (adminUrl: string, ownerPrefix: string): Promise<void> {
  const sql = postgres(adminUrl, { max: 1, onnotice: () => {} })
  try {
    const owned = await sql`select datname from pg_database where starts_with(pg_get_userbyid(datdba), ${ownerPrefix})`
    for (const { datname } of owned) await sql`drop database if exists ${sql(datname)} with (force)`
  } finally {
    await sql.end()
  }
}

/**
 * A whole server that ends with `t`, with the superuser `postgres`. It takes seconds to start, so use it only to stop
 * a server, to have a second one, or where the state of the whole server matters.
 */
export async function dedicatedPostgres (t) {
  const dataDir = await mkdtemp(join(tmpdir(), 'test-postgres-'))
  const config = { dataDir, settings: NOT_DURABLE }
  let server
  t.teardown(async () => {
    await server?.stop()
    await rm(dataDir, { recursive: true, force: true })
  })
  server = await startPostgres(config)
  const url: string = server.url
  const port: number = server.port

  return {
    url,
    newDatabase: buildNewDatabase(url, 'test'),
    /** Keeps the data, for `restart()`. */
    async stop (): Promise<void> {
      await server.stop()
    },
    /** Stops the server if it runs, and starts it at the same URL with the same data. */
    async restart (): Promise<void> {
      await server.stop()
      server = await startPostgres({ ...config, port })
    }
  }
}

/** Runs SQL on a connection of its own, and resolves to plain rows. */
export async function query (url: string, text: string, parameters: any[] = []): Promise<any[]> {
  const sql = postgres(url, { max: 1, onnotice: () => {} })
  try {
    return [...await sql.unsafe(text, parameters)]
  } finally {
    await sql.end()
  }
}
