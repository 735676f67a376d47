import { cp, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { NOT_DURABLE, startPostgres, type PostgresOptions, type RunningPostgres } from './postgres.js'
import { startProxy, type TcpProxy } from './proxy.js'

export interface PostgresPair {
  /** The address that apps use. It leads to the primary, until `switchTo` is called on it. */
  readonly proxy: TcpProxy
  readonly primary: RunningPostgres
  readonly standby: RunningPostgres
  /** Waits until the standby has replayed all that the primary has written. */
  waitUntilSynced (): Promise<void>
  /** Makes the standby a primary. Its connections stay open. */
  promote (): Promise<void>
  close (): Promise<void>
}

const SYNC_WITHIN_MS = 30_000

async function queryValue (url: string, text: string): Promise<unknown> {
  const sql = postgres(url, { max: 1 })
  try {
    return (await sql.unsafe(text).values())[0]?.[0]
  } finally {
    await sql.end()
  }
}

/** A primary and a streaming standby on loopback, behind one address. The standby starts from a copy of the files. */
export async function startPostgresPair (given: PostgresOptions['settings'] = {}): Promise<PostgresPair> {
  const settings = { ...NOT_DURABLE, ...given }
  const undo: Array<() => unknown> = []
  const close = async (): Promise<void> => { for (const step of undo.splice(0).reverse()) await step() }
  async function createFolder (): Promise<string> {
    const folder = await mkdtemp(join(tmpdir(), 'postgres-pair-'))
    undo.push(async () => await rm(folder, { recursive: true, force: true }))
    return folder
  }

  try {
    const [primaryDir, standbyDir] = [await createFolder(), await createFolder()]
    await (await startPostgres({ dataDir: primaryDir, settings })).stop()
    await cp(primaryDir, standbyDir, { recursive: true })
    await writeFile(join(standbyDir, 'cluster', 'standby.signal'), '')
    const primary = await startPostgres({ dataDir: primaryDir, settings })
    undo.push(primary.stop)
    const standbySettings = { ...settings, primary_conninfo: primary.url }
    const standby = await startPostgres({ dataDir: standbyDir, settings: standbySettings })
    undo.push(standby.stop)
    const proxy = await startProxy(primary.url)
    undo.push(proxy.close)
    return {
      proxy,
      primary,
      standby,
      async waitUntilSynced () {
        // Only what has been flushed is sent, and this commit waits for a flush.
        await queryValue(primary.url, "select set_config('synchronous_commit', 'local', true), " +
          "pg_logical_emit_message(true, 'sync', '')")
        const position = await queryValue(primary.url, 'select pg_current_wal_flush_lsn()::text')
        for (const deadline = Date.now() + SYNC_WITHIN_MS; Date.now() < deadline; await sleep(20)) {
          if (await queryValue(standby.url, `select pg_last_wal_replay_lsn() >= '${position}'`) === true) return
        }
        throw new Error(`The standby did not catch up in ${SYNC_WITHIN_MS} ms`)
      },
      async promote () {
        if (await queryValue(standby.url, 'select pg_promote()') !== true) throw new Error('The promotion timed out')
      },
      close
    }
  } catch (error) {
    await close()
    throw error
  }
}
