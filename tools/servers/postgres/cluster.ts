import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { chmod, lchown, mkdir, readdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { launch, type Account, type Host } from './launch.js'

export interface Cluster {
  readonly dataDir: string
  /** Postgres's own files. Only this folder is handed to another account. */
  readonly folder: string
  /** Tells this cluster's lock and server from any other's. */
  readonly name: string
}

export function clusterIn (dataDir: string): Cluster {
  const hash = createHash('sha256').update(dataDir).digest('hex').slice(0, 16)
  return { dataDir, folder: join(dataDir, 'cluster'), name: `embedded-${hash}` }
}

/** Postgres refuses to run as root, so root runs it as whoever has the data, or else as `nobody`. */
export async function accountFor ({ folder }: Cluster): Promise<Account | undefined> {
  if (process.getuid?.() !== 0) return undefined
  const owner = await stat(folder).catch(() => undefined)
  if (owner !== undefined && owner.uid !== 0) return { uid: owner.uid, gid: owner.gid }
  const idOfNobody = (flag: string): number => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' })) | 0
  return { uid: idOfNobody('-u'), gid: idOfNobody('-g') }
}

/** Makes the cluster unless it is there, and returns its password. */
export async function prepareCluster ({ dataDir, folder }: Cluster, host: Host, durable: boolean): Promise<string> {
  const passwordFile = join(dataDir, 'password')
  if (existsSync(folder)) {
    await handOver(folder, host.account)
    return (await readFile(passwordFile, 'utf8')).trim()
  }

  const password = randomBytes(18).toString('hex')
  await writeFile(passwordFile, password, { mode: 0o600, flush: durable })
  const readable = join(host.scratch, 'password')
  await writeFile(readable, password, { mode: 0o600 })
  if (host.account !== undefined) {
    await lchown(readable, host.account.uid, host.account.gid)
    await chmod(host.scratch, 0o711)
  }

  // It gets its name once it is whole, so an interrupted first start is simply done again.
  const draft = `${folder}.new`
  await rm(draft, { recursive: true, force: true, maxRetries: 5 })
  await mkdir(draft, { mode: 0o700 })
  await handOver(draft, host.account)
  const initdb = launch(host, 'initdb', draft, [
    '--username=postgres',
    `--pwfile=${readable}`,
    '--auth=scram-sha-256',
    '--encoding=UTF8',
    '--locale=C',
    ...(durable ? [] : ['--no-sync'])
  ])
  if (!await initdb.succeeded) throw new Error(`Postgres could not set up ${dataDir}:\n${initdb.output()}`)
  await rm(readable)
  await rename(draft, folder)
  return password
}

async function handOver (folder: string, account: Account | undefined): Promise<void> {
  if (account === undefined || (await stat(folder)).uid === account.uid) return
  for (const entry of [...(await readdir(folder, { recursive: true })), '.']) {
    await lchown(join(folder, entry), account.uid, account.gid)
  }
}
