// The app runs in a process of its own, outside the terminal's process group. Only so does stdout stay clean of a
// logger that writes to the descriptor, and Ctrl-C not reach a handler of the app's that would exit in the middle of a
// migration.
import { spawn } from 'node:child_process'
import { extname, join } from 'node:path'
import { CliError, EXIT, failed } from './failure.js'
import type { Terminal } from './terminal.js'
import type { Order, Outcome, Report } from './types.js'

export interface Launch {
  readonly args: readonly string[]
  /** For Node. */
  readonly flags: readonly string[]
  /** Otherwise what the app prints goes to stderr. */
  readonly sharesStdout: boolean
  readonly isAgreed: boolean
}

const WORKER = join(import.meta.dirname, `worker${extname(import.meta.filename)}`)
/** npm passes on a Ctrl-C that the terminal has sent here too, so one key press can arrive twice. */
const ECHO_MS = 300

export async function supervise (
  terminal: Terminal,
  { args, flags, sharesStdout, isAgreed }: Launch
): Promise<Outcome> {
  const child = spawn(process.execPath, [...process.execArgv, ...flags, WORKER, ...args], {
    stdio: ['ignore', sharesStdout ? 1 : 2, 2, 'ipc'],
    env: { ...process.env, FASTIFY_TENANCY_CLI: '1' },
    detached: true,
    windowsHide: true
  })
  const order = (message: Order): void => { child.send(message, () => {}) }
  const stopping = new AbortController()
  let interruption: { code: number, at: number } | undefined
  let outcome: Outcome | undefined
  let isAsking = false

  function interrupt (code: number): void {
    if (interruption === undefined) {
      interruption = { code, at: performance.now() }
      order('abort')
      if (!isAsking) terminal.say(['Stopping: the tenants under way will finish. Press Ctrl-C again to exit at once.'])
      stopping.abort()
    } else if (performance.now() - interruption.at > ECHO_MS) {
      outcome ??= failed(
        new CliError('INTERRUPTED', 'Stopped at once. Run status or doctor to see where the tenants stand')
      )
      child.kill('SIGKILL')
    }
  }

  async function answer (plan: readonly string[]): Promise<Order> {
    if (stopping.signal.aborted) return 'no'
    terminal.say(plan)
    if (isAgreed || !terminal.canAsk) return isAgreed ? 'yes' : 'no-terminal'
    isAsking = true
    const isYes = await terminal.ask(stopping.signal)
    isAsking = false
    return isYes ? 'yes' : 'no'
  }

  const listeners = (['SIGINT', 'SIGTERM'] as const).map((signal) => [signal, () => interrupt(EXIT[signal])] as const)
  for (const [signal, listener] of listeners) process.on(signal, listener)
  // In an envelope, because an app may send messages of its own, as it does to tell a process manager that it is ready.
  child.on('message', (message) => {
    const report = (message as { tenancyReport?: Report } | null)?.tenancyReport
    if (report?.type === 'warning') terminal.say([`warning: ${report.text}`])
    else if (report?.type === 'progress') terminal.progress(report.done, report.total)
    else if (report?.type === 'plan') answer(report.lines).then(order, () => order('no'))
    else if (report?.type === 'outcome') outcome ??= report.outcome
  })

  const ending = await new Promise((resolve, reject) =>
    child.on('error', reject).on('close', (code, signal) => resolve(signal ?? `code ${code}`))
  )
  for (const [signal, listener] of listeners) process.off(signal, listener)
  outcome ??= failed(
    new CliError('APP_EXITED', `The app's process ended with ${ending} before the command had finished`)
  )
  return { ...outcome, code: interruption?.code ?? outcome.code }
}
