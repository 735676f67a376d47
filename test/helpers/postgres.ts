import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import postgres from 'postgres'
import { NOT_DURABLE, startPostgres } from '../../tools/servers/postgres.js'

/** A real server that ends with `t`. */
export async function testPostgres (t, options: { settings?: Record<string, string | number> } = {}) {
  const dataDir = await mkdtemp(join(tmpdir(), 'test-postgres-'))
  const config = { dataDir, settings: { ...NOT_DURABLE, ...options.settings } }
  let server
  let databases = 0
  t.teardown(async () => {
    await server?.stop()
    await rm(dataDir, { recursive: true, force: true })
  })
  server = await startPostgres(config)
  const url: string = server.url
  const port: number = server.port

  return {
    url,
    port,
    /** Resolves to the URL of an empty database. `clauses` follow `create database name`. */
    async newDatabase (clauses = ''): Promise<string> {
      const name = `test_${++databases}`
      await query(url, `create database ${name} ${clauses}`)
      return Object.assign(new URL(url), { pathname: name }).href
    },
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
