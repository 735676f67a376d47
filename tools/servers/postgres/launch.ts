import { spawn } from 'node:child_process'
import type { Socket } from 'node:net'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export interface Account {
  readonly uid: number
  readonly gid: number
}

export interface Host {
  readonly binDir: string
  /** Who runs Postgres when we are root. */
  readonly account: Account | undefined
  /** A temporary folder. */
  readonly scratch: string
  /** These are removed even if this process is killed. `scratch` is among them. */
  readonly temporaryFolders: readonly string[]
}

export interface Program {
  readonly succeeded: Promise<boolean>
  running (): boolean
  /** The end of what it has logged. */
  output (): string
  /** Lets this process exit while the program runs. */
  unref (): void
  stop (): Promise<void>
}

const KEEPER = fileURLToPath(new URL('keeper.js', import.meta.url))
const KEPT_OUTPUT = 4000

/** Runs `initdb` or `postgres` on a folder, under a keeper in a session of its own, where Ctrl-C does not reach. */
export function launch (
  { binDir, account, temporaryFolders }: Host,
  name: string,
  folder: string,
  args: readonly string[]
): Program {
  const job = { file: join(binDir, name), args, folder, account, temporaryFolders }
  const env = {
    PATH: process.env.PATH,
    SystemRoot: process.env.SystemRoot,
    LC_ALL: 'C',
    KEEPER_JOB: JSON.stringify(job)
  }
  // Test runners put their slow loaders into NODE_OPTIONS at every spawn.
  const [command, ...prefix] =
    process.platform === 'win32' ? [process.execPath] : ['/usr/bin/env', '-u', 'NODE_OPTIONS', process.execPath]
  const keeper = spawn(command, [...prefix, KEEPER], {
    env,
    detached: true,
    windowsHide: true,
    stdio: ['pipe', 'ignore', 'pipe']
  })
  const handles = [keeper, keeper.stdin as Socket, keeper.stderr as Socket]

  let output = ''
  let running = true
  keeper.stderr.setEncoding('utf8').on('data', (text: string) => { output = (output + text).slice(-KEPT_OUTPUT) })
  keeper.stdin.on('error', () => {})
  keeper.on('error', (error) => { output += error.message })
  const succeeded = new Promise<boolean>((resolve) => keeper.on('close', (code) => {
    running = false
    resolve(code === 0)
  }))
  // A server that has lost its keeper would hold this pipe open for good.
  keeper.on('exit', () => setTimeout(() => keeper.stderr.destroy(), 1000).unref())

  return {
    succeeded,
    running: () => running,
    output: () => output.trim(),
    unref: () => handles.forEach((handle) => handle.unref()),
    async stop () {
      handles.forEach((handle) => handle.ref())
      keeper.stdin.end('stop')
      await succeeded
    }
  }
}
