import { execFile, spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { pinned } from '../cores.js'
import { hostOf, TENANTS } from './tenants.js'

const SCRIPT = fileURLToPath(new URL('hosts.lua', import.meta.url))
const CONNECTIONS = 50

export function assertWrk (): void {
  if (spawnSync('wrk', ['--version']).error === undefined) return
  throw new Error('It needs wrk. Install it with "apt install wrk" on Debian or Ubuntu, or "brew install wrk" on macOS')
}

/** Goes round all the tenants' hosts for that long, and resolves to the number of answers. */
export async function load (port: number, seconds: number): Promise<number> {
  const [program, ...args] = pinned('load', [
    'wrk',
    '--threads=1',
    `--connections=${CONNECTIONS}`,
    `--duration=${seconds}s`,
    '--timeout=10s',
    `--script=${SCRIPT}`,
    `http://127.0.0.1:${port}`,
    '--',
    String(TENANTS),
    hostOf(0).replace('0', '%d')
  ])
  const { stdout } = await promisify(execFile)(program, args, { timeout: (seconds + 30) * 1000 })
  const [, answered, failed] = /^answered (\d+) failed (\d+)$/m.exec(stdout) ?? []
  if (failed !== '0' || answered === '0') throw new Error(`Requests failed under load:\n${stdout}`)
  return Number(answered)
}
