import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFile, rm } from 'node:fs/promises'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Cluster } from './cluster.js'

const ORPHAN_MS = 30_000

/** The lock is a listening socket, because the system frees one when its process dies. Resolves to the unlocking. */
export async function lock ({ dataDir, name }: Cluster): Promise<() => Promise<void>> {
  const address =
    process.platform === 'linux'
      ? `\0${name}`
      : process.platform === 'win32'
        ? `\\\\.\\pipe\\${name}`
        : `/tmp/${name}.sock`
  if (address.startsWith('/') && !await answers(address)) await rm(address, { force: true })
  const server = createServer((socket) => socket.destroy()).listen(address)
  try {
    await once(server, 'listening')
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error
    throw new Error(
      `Another running copy is using the Postgres data in ${dataDir}. Stop it first, or use another folder`
    )
  }
  server.unref()
  return async () => { await once(server.close(), 'close') }
}

/** For the holder of the lock: stops a server whose owner has died, and removes the pid file of a dead one. */
export async function clearLeftovers (cluster: Cluster): Promise<void> {
  const pid = Number((await pidFileOf(cluster))[0])
  if (pid > 0) {
    const isOrphan = async (): Promise<boolean> => (await commandOf(pid)).includes(`cluster_name=${cluster.name}`)
    if (await isOrphan()) signal(pid, 'SIGINT')
    const deadline = Date.now() + ORPHAN_MS
    while (await isOrphan() && Date.now() < deadline) await sleep(50)
    // After a reboot the number may belong to any program.
    if (/(?:^|\/)postgres(?:\s|$)/.test(await commandOf(pid))) {
      throw new Error(`A Postgres server with the process id ${pid} is using ${cluster.folder}. Stop it first`)
    }
  }
  await rm(join(cluster.folder, 'postmaster.pid'), { force: true })
}

export async function isReady (cluster: Cluster): Promise<boolean> {
  return (await pidFileOf(cluster))[7]?.trim() === 'ready'
}

async function pidFileOf ({ folder }: Cluster): Promise<string[]> {
  return (await readFile(join(folder, 'postmaster.pid'), 'utf8').catch(() => '')).split('\n')
}

/** Empty when there is no such process. */
async function commandOf (pid: number): Promise<string> {
  if (process.platform === 'linux') {
    return (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).replaceAll('\0', ' ')
  }
  if (process.platform === 'win32') return signal(pid, 0) ? 'postgres' : ''
  return spawnSync('ps', ['-ww', '-o', 'command=', '-p', String(pid)], { encoding: 'utf8' }).stdout ?? ''
}

function signal (pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name)
  } catch {
    return false
  }
}

async function answers (address: string): Promise<boolean> {
  const socket = connect(address)
  return await once(socket, 'connect').then(() => true, () => false).finally(() => socket.destroy())
}
