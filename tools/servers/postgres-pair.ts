import { cp, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promote, waitUntilSynced } from './postgres-replication.js'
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
      waitUntilSynced: async () => await waitUntilSynced(primary.url, standby.url),
      promote: async () => await promote(standby.url),
      close
    }
  } catch (error) {
    await close()
    throw error
  }
}
