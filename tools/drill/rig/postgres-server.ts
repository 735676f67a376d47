import postgres from 'postgres'
import { startPostgres } from '../../servers/postgres.js'

/**
 * A commit reaches the kernel before it is acknowledged. That survives the death of Postgres, and the drill cuts no
 * power.
 */
const SETTINGS = { synchronous_commit: 'on', fsync: 'off' }

export interface PostgresServer {
  readonly url: string
  /** As the superuser, past the proxies and the package. */
  query<Row> (text: string, parameters?: string[], database?: string): Promise<Row[]>
  /** Ends it without a checkpoint, so that the next start replays the log. */
  crash (): Promise<void>
  stop (): Promise<void>
  start (): Promise<void>
}

export async function startPostgresServer (dataDir: string): Promise<PostgresServer> {
  let running = Promise.resolve(await startPostgres({ dataDir, settings: SETTINGS }))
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
    }
  }
}
