// Makes and promotes a streaming standby. The build of Postgres from npm has no pg_basebackup, so the files are copied.
import { copyFile, mkdir, readdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'

const SYNC_WITHIN_MS = 30_000
/** These belong to the running server. The standby streams the log that it needs. */
const NOT_COPIED = /^(?:postmaster\.(?:pid|opts)|pg_internal\.init.*|[0-9A-F]{24}(?:\..*)?)$/

async function queryValue (url: string, text: string): Promise<unknown> {
  const sql = postgres(url, { max: 1 })
  try {
    return (await sql.unsafe(text).values())[0]?.[0]
  } finally {
    await sql.end()
  }
}

/** A running server removes files meanwhile, and the log makes up for those. */
async function copyFolder (from: string, to: string): Promise<void> {
  await mkdir(to, { mode: 0o700 })
  const entries = (await readdir(from, { withFileTypes: true })).filter(({ name }) => !NOT_COPIED.test(name))
  await Promise.all(entries.map(async (entry) => {
    const copy = entry.isDirectory() ? copyFolder : copyFile
    await copy(join(from, entry.name), join(to, entry.name)).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'ENOENT') throw error
    })
  }))
}

/**
 * Fills a new `dataDir` from a primary that is running, and may be taking writes. The primary needs a `wal_keep_size`
 * that holds the log until the standby has started.
 */
export async function copyForStandby (primary: { url: string, dataDir: string }, dataDir: string): Promise<void> {
  const cluster = join(dataDir, 'cluster')
  await mkdir(dataDir)
  await copyFile(join(primary.dataDir, 'password'), join(dataDir, 'password'))
  // A backup lasts as long as its session.
  const sql = postgres(primary.url, { max: 1, onnotice: () => {} })
  try {
    await sql`select pg_backup_start('standby', fast => true)`
    await copyFolder(join(primary.dataDir, 'cluster'), cluster)
    const [{ labelfile }] = await sql<[{ labelfile: string }]>`select labelfile from pg_backup_stop(false)`
    await writeFile(join(cluster, 'backup_label'), labelfile)
    await writeFile(join(cluster, 'standby.signal'), '')
  } finally {
    await sql.end()
  }
}

/** Waits until the standby has replayed all that the primary has written. */
export async function waitUntilSynced (primaryUrl: string, standbyUrl: string): Promise<void> {
  // Only what has been flushed is sent, and this commit waits for a flush.
  await queryValue(primaryUrl, "select set_config('synchronous_commit', 'local', true), " +
    "pg_logical_emit_message(true, 'sync', '')")
  const position = await queryValue(primaryUrl, 'select pg_current_wal_flush_lsn()::text')
  for (const deadline = Date.now() + SYNC_WITHIN_MS; Date.now() < deadline; await sleep(20)) {
    if (await queryValue(standbyUrl, `select pg_last_wal_replay_lsn() >= '${position}'`) === true) return
  }
  throw new Error(`The standby did not catch up in ${SYNC_WITHIN_MS} ms`)
}

/** Makes a standby a primary. Its connections stay open. */
export async function promote (standbyUrl: string): Promise<void> {
  if (await queryValue(standbyUrl, 'select pg_promote()') !== true) throw new Error('The promotion timed out')
}
