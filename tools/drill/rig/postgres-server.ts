import { rm } from 'node:fs/promises'
import postgres from 'postgres'
import { copyForStandby } from '../../servers/postgres-replication.js'
import { startPostgres } from '../../servers/postgres.js'

/**
 * A commit reaches the kernel before it is acknowledged. That survives the death of Postgres, and the drill cuts no
 * power. The log is kept for a standby that starts from a copy of the files. `max_connections` is raised so that the
 * checks can still connect when the sabotage `budget` doubles the app's connections.
 */
const SETTINGS = { synchronous_commit: 'on', fsync: 'off', wal_keep_size: '256MB', max_connections: 200 }

export interface PostgresServer {
  readonly url: string
  readonly dataDir: string
  /** As the superuser, past the proxies and the package. */
  query<Row> (text: string, parameters?: string[], database?: string): Promise<Row[]>
  /** Ends it without a checkpoint, so that the next start replays the log. */
  crash (): Promise<void>
  stop (): Promise<void>
  start (): Promise<void>
  /** Stops it for good, and removes its data. */
  close (): Promise<void>
}

/** With a `primary`, the server starts as its streaming standby. */
export async function startPostgresServer (dataDir: string, primary?: PostgresServer): Promise<PostgresServer> {
  if (primary !== undefined) await copyForStandby(primary, dataDir)
  const settings = { ...SETTINGS, primary_conninfo: primary?.url ?? '' }
  let running = Promise.resolve(await startPostgres({ dataDir, settings }))
  const { url, port } = await running
  const open = (database?: string): postgres.Sql =>
    postgres(url, {
      database,
      max: 1,
      connect_timeout: 5,
      backoff: () => 0.05,
      fetch_types: false,
      onnotice: () => {}
    })
  const central = open()
  const stop = async (): Promise<void> => await (await running).stop()

  return {
    url,
    dataDir,
    stop,
    async query<Row> (text: string, parameters: string[] = [], database?: string) {
      const sql = database === undefined ? central : open(database)
      try {
        return [...await sql.unsafe(text, parameters)] as Row[]
      } finally {
        if (sql !== central) await sql.end()
      }
    },
    async crash () {
      const [row] = await central<[{ lock: string }]>`select pg_read_file('postmaster.pid') as lock`
      process.kill(Number.parseInt(row.lock), 'SIGQUIT')
      await stop()
    },
    async start () {
      running = startPostgres({ dataDir, settings: SETTINGS, port })
      await running
    },
    async close () {
      await stop()
      await central.end({ timeout: 0 })
      await rm(dataDir, { recursive: true, force: true })
    }
  }
}
