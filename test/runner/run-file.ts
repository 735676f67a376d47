import { spawn } from 'node:child_process'
import { once } from 'node:events'

interface RunOptions {
  cwd: string
  env?: object
  signal: AbortSignal
}

export interface FileResult {
  passed: number
  failed: number
  /** The reasons that skipped tests give. */
  skips: string[]
  /** The failed assertions in full, and whatever the file wrote to its standard error. */
  details: string
}

/** For a whole file, and only there to end a hang. */
const TIMEOUT_SECONDS = 900

function findFailures (tap: string): string[] {
  let isFailure = false
  return tap.split('\n').filter((line) => {
    if (/^ *(?:not ok|Bail out!)/.test(line)) isFailure = true
    if (/^ *(?:ok |# Subtest|1\.\.)/.test(line)) isFailure = false
    return isFailure
  })
}

/** Runs Node with these arguments. A file that crashes or runs no test counts as at least one failure. */
export async function runFile (args: string[], { cwd, env, signal }: RunOptions): Promise<FileResult> {
  const child = spawn(process.execPath, args, {
    cwd,
    env: { TAP_TIMEOUT: String(TIMEOUT_SECONDS), ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
    // In a process group of its own, so that an interruption also reaches the servers that it has started.
    detached: true,
    // Tap's timeout cannot end a process that is stuck in a loop, or that stays open after its last test.
    timeout: (TIMEOUT_SECONDS + 30) * 1000,
    killSignal: 'SIGKILL'
  })
  const interrupt = () => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGINT')
  }
  signal.addEventListener('abort', interrupt)
  let stdout = ''
  let stderr = ''
  child.stdout.setEncoding('utf8').on('data', (text) => { stdout += text })
  child.stderr.setEncoding('utf8').on('data', (text) => { stderr += text })
  // A server that outlives a crashed file may hold these pipes open.
  child.on('exit', () => setTimeout(() => { child.stdout.destroy(); child.stderr.destroy() }, 5000).unref())
  const [code, endedBy] = await once(child, 'close')
  signal.removeEventListener('abort', interrupt)

  const summary = /^# \{ total: .*/m.exec(stdout)?.[0] ?? ''
  const count = (name: string) => Number(new RegExp(` ${name}: (\\d+)`).exec(summary)?.[1] ?? 0)
  const details = [...findFailures(stdout), stderr]
  let failed = count('fail')
  if (failed === 0 && (code !== 0 || count('total') === 0)) {
    failed = 1
    details.push(code === 0 ? 'It ran no test' : `It ended with ${endedBy ?? `the code ${code}`}`)
  }
  const skips = [...stdout.matchAll(/^ *ok .* # SKIP (.+)/gm)].map(([, reason]) => reason)
  return { passed: count('pass'), failed, skips, details: details.join('\n').trimEnd() }
}
