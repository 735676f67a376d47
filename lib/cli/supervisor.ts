// The supervisor is the process that owns the terminal. It runs the app in a worker process, outside the terminal's
// process group, for two reasons. A logger that writes straight to file descriptor 1 cannot corrupt the command's
// output. And Ctrl-C does not reach the app's own signal handlers, which might exit in the middle of a migration.
import { spawn } from 'node:child_process'
import { extname, join } from 'node:path'
import { CliError, EXIT, toErrorOutcome } from './failure.js'
import type { Terminal } from './terminal.js'
import type { Outcome, SupervisorMessage, WorkerMessage } from './types.js'

export interface WorkerOptions {
  readonly args: readonly string[]
  /** Flags for the worker's `node`. */
  readonly flags: readonly string[]
  /** Whether the worker reads stdin. If that is a terminal, the worker takes it over, and handles Ctrl-C itself. */
  readonly sharesStdin: boolean
  /** Whether the worker may write to stdout. Otherwise what the app prints goes to stderr. */
  readonly sharesStdout: boolean
  /** Whether `--yes` was given. */
  readonly isConfirmed: boolean
  /** What the first Ctrl-C does. */
  readonly onInterrupt?: string
}

const WORKER = join(import.meta.dirname, `worker${extname(import.meta.filename)}`)
/** npm forwards a Ctrl-C that the terminal has also sent here, so a second signal this soon is the same key press. */
const DUPLICATE_SIGNAL_MS = 300

/** Runs a command in the worker, and relays its warnings, progress and questions to the terminal. */
export async function supervise (terminal: Terminal, options: WorkerOptions): Promise<Outcome> {
  const { args, flags, sharesStdin, sharesStdout, isConfirmed } = options
  const { onInterrupt = 'the tenants under way will finish' } = options
  const isInteractive = sharesStdin && process.stdin.isTTY
  const child = spawn(process.execPath, [...process.execArgv, ...flags, WORKER, ...args], {
    stdio: [sharesStdin ? 0 : 'ignore', sharesStdout ? 1 : 2, 2, 'ipc'],
    env: { ...process.env, FASTIFY_TENANCY_CLI: '1' },
    detached: !isInteractive,
    windowsHide: true
  })
  const send = (message: SupervisorMessage): void => { child.send(message, () => {}) }
  const stopping = new AbortController()
  let interruption: { code: number, at: number } | undefined
  let outcome: Outcome | undefined
  let isAsking = false

  function interrupt (code: number): void {
    if (isInteractive && code === EXIT.SIGINT) return
    if (interruption === undefined) {
      interruption = { code, at: performance.now() }
      send('abort')
      if (!isAsking) terminal.printToStderr([`Stopping: ${onInterrupt}. Press Ctrl-C again to exit at once.`])
      stopping.abort()
    } else if (performance.now() - interruption.at > DUPLICATE_SIGNAL_MS) {
      outcome ??= toErrorOutcome(
        new CliError('INTERRUPTED', 'Stopped at once. Run status or doctor to see where the tenants stand')
      )
      child.kill('SIGKILL')
    }
  }

  async function answer (plan: readonly string[]): Promise<SupervisorMessage> {
    if (stopping.signal.aborted) return 'no'
    terminal.printToStderr(plan)
    if (isConfirmed || !terminal.canAsk) return isConfirmed ? 'yes' : 'no-terminal'
    isAsking = true
    const isYes = await terminal.ask(stopping.signal)
    isAsking = false
    return isYes ? 'yes' : 'no'
  }

  const listeners = (['SIGINT', 'SIGTERM'] as const).map((signal) => [signal, () => interrupt(EXIT[signal])] as const)
  for (const [signal, listener] of listeners) process.on(signal, listener)
  // The worker wraps its messages in `tenancyReport`, because the app may send messages of its own, for example to tell
  // a process manager that it is ready.
  child.on('message', (message) => {
    const report = (message as { tenancyReport?: WorkerMessage } | null)?.tenancyReport
    if (report?.type === 'warning') terminal.printToStderr([`warning: ${report.text}`])
    else if (report?.type === 'progress') terminal.showProgress(report.done, report.total)
    else if (report?.type === 'activity') terminal.showActivity(report.step, report.amount)
    else if (report?.type === 'plan') answer(report.lines).then(send, () => send('no'))
    else if (report?.type === 'outcome') outcome ??= report.outcome
  })

  const ending = await new Promise((resolve, reject) =>
    child.on('error', reject).on('close', (code, signal) => resolve(signal ?? `code ${code}`))
  )
  for (const [signal, listener] of listeners) process.off(signal, listener)
  outcome ??= toErrorOutcome(
    new CliError('APP_EXITED', `The app's process ended with ${ending} before the command had finished`)
  )
  return { ...outcome, code: interruption?.code ?? outcome.code }
}
