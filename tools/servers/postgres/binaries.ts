import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { readdir, readFile } from 'node:fs/promises'
import { delimiter, isAbsolute, join } from 'node:path'
import type { Cluster } from './cluster.js'
import type { Account } from './launch.js'
import { packagedBinaries } from './packaged.js'

const OLDEST = 15
/** Debian and Ubuntu keep a folder here for each version, off the PATH. */
const DEBIAN = '/usr/lib/postgresql'

/**
 * The folder of a Postgres that is installed. The third-party build from npm is for a machine that has none.
 * Data opens only in the major version that made it.
 */
export async function findBinaries (cluster: Cluster, scratch: string, account: Account | undefined): Promise<string> {
  const wanted = await readFile(join(cluster.folder, 'PG_VERSION'), 'utf8').then(Number, () => undefined)
  function suits (binDir: string): boolean {
    const major = majorOf(binDir, account)
    return wanted === undefined ? major >= OLDEST : major === wanted
  }

  const installed = (await installedFolders()).find(suits)
  if (installed !== undefined) return installed
  const packaged = await packagedBinaries(scratch, account)
  if (wanted === undefined || suits(packaged)) return packaged
  throw new Error(
    `The data in ${cluster.dataDir} needs Postgres ${wanted}. ` +
      'Install that version and put its programs on the PATH, or use another folder'
  )
}

async function installedFolders (): Promise<string[]> {
  const versions = (await readdir(DEBIAN).catch(() => [])).sort((a, b) => Number(b) - Number(a))
  return [
    ...(process.env.PATH ?? '').split(delimiter).filter(isAbsolute),
    ...versions.map((version) => join(DEBIAN, version, 'bin'))
  ].filter((folder) => existsSync(join(folder, process.platform === 'win32' ? 'initdb.exe' : 'initdb')))
}

/** NaN if the account cannot run it. */
function majorOf (binDir: string, account: Account | undefined): number {
  const { stdout } = spawnSync(join(binDir, 'postgres'), ['--version'], { ...account, cwd: '/', encoding: 'utf8' })
  return Number(/\(PostgreSQL\) (\d+)/.exec(stdout ?? '')?.[1])
}
