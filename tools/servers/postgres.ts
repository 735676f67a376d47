import { once } from 'node:events'
import { chmod, mkdir, mkdtemp, realpath, rm } from 'node:fs/promises'
import { createServer, type AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { findBinaries } from './postgres/binaries.js'
import { accountFor, clusterIn, prepareCluster, type Cluster } from './postgres/cluster.js'
import { launch, type Host, type Program } from './postgres/launch.js'
import { clearLeftovers, isReady, lock } from './postgres/ownership.js'

export interface PostgresOptions {
  /** Keeps the data across restarts. Without it the data is in a temporary folder that `stop()` removes. */
  dataDir?: string
  /** Where that temporary folder goes. By default, in the system's temporary folder. */
  temporaryDataIn?: string
  /** A free one by default. */
  port?: number
  /** Server settings, such as `{ max_connections: 20 }`. */
  settings?: Readonly<Record<string, string | number>>
}

export interface RunningPostgres {
  /** Of the superuser, with its password. */
  readonly url: string
  readonly port: number
  stop (): Promise<void>
}

/** For data that need not survive a power cut. */
export const NOT_DURABLE: Readonly<Record<string, string>> = {
  fsync: 'off',
  synchronous_commit: 'off',
  full_page_writes: 'off'
}

const ATTEMPTS = 10
const START_MS = 120_000

/**
 * Starts a real Postgres on 127.0.0.1. Ctrl-C does not reach it, and it ends when this process does, however that ends.
 */
export async function startPostgres (options: PostgresOptions = {}): Promise<RunningPostgres> {
  const scratch = await mkdtemp(join(tmpdir(), 'embedded-postgres-'))
  const temporaryFolders = [scratch]
  const undo: Array<() => Promise<void>> = [async () => {
    for (const folder of temporaryFolders) await rm(folder, { recursive: true, force: true })
  }]
  let stopped: Promise<void> | undefined
  const stop = async (): Promise<void> => await (stopped ??= (async () => { for (const step of undo) await step() })())

  try {
    const dataDir = options.dataDir ?? await mkdtemp(join(options.temporaryDataIn ?? scratch, 'postgres-data-'))
    if (options.dataDir === undefined) {
      temporaryFolders.push(dataDir)
      // Under root, Postgres runs as another account.
      await chmod(dataDir, 0o711)
    }
    await mkdir(dataDir, { recursive: true })
    const cluster = clusterIn(await realpath(dataDir))
    undo.unshift(await lock(cluster))
    await clearLeftovers(cluster)

    const account = await accountFor(cluster)
    const host = { account, scratch, temporaryFolders, binDir: await findBinaries(cluster, scratch, account) }
    const settings = { ...(options.dataDir === undefined ? NOT_DURABLE : {}), ...options.settings }
    const password = await prepareCluster(cluster, host, settings.fsync !== 'off')
    const { server, port } = await serve(cluster, host, settings, options.port)
    undo.unshift(server.stop)
    return { url: `postgres://postgres:${password}@127.0.0.1:${port}/postgres`, port, stop }
  } catch (error) {
    await stop()
    throw error
  }
}

async function serve (
  cluster: Cluster, host: Host, settings: PostgresOptions['settings'], wantedPort: number | undefined
): Promise<{ server: Program, port: number }> {
  for (let attempt = 1; ; attempt++) {
    const port = wantedPort ?? await freePort()
    const all = {
      ...settings,
      port,
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      cluster_name: cluster.name
    }
    const server = launch(
      host,
      'postgres',
      cluster.folder,
      Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`])
    )
    const deadline = Date.now() + START_MS
    while (server.running() && Date.now() < deadline) {
      if (await isReady(cluster)) {
        server.unref()
        return { server, port }
      }
      await sleep(20)
    }
    await server.stop()
    // A free port can be taken before Postgres binds it, and a crashed server's workers take a moment to leave.
    const mayPass =
      server.output().includes('is still in use') ||
      (wantedPort === undefined && server.output().includes('could not bind'))
    if (!mayPass || attempt === ATTEMPTS) {
      throw new Error(`Postgres did not start in ${cluster.dataDir}:\n${server.output()}`)
    }
    await sleep(300)
  }
}

export async function freePort (): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address() as AddressInfo
  await once(probe.close(), 'close')
  return port
}
