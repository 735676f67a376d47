// The entry point of the worker process, which loads the app and runs one command. Its arguments are the app file, and
// then the command line as it was typed.
import { withDeadline } from '../shared/time.js'
import { parseArguments } from './arguments.js'
import { CliError, EXIT, formatFailure, toErrorOutcome, toFailure, usageError } from './failure.js'
import { loadApp } from './load-app.js'
import { SecretValues } from './secrets/values.js'
import { write } from './terminal.js'
import type { Command, CommandContext, Outcome, SupervisorMessage, WorkerMessage } from './types.js'

const CLOSE_MS = 15_000
/** How long the process may stay alive after the command, so that async event listeners can finish. */
const LINGER_MS = 1000

const stopping = new AbortController()
const secretValues = new SecretValues()
let onAnswer: ((message: SupervisorMessage) => void) | undefined

const send = async (tenancyReport: WorkerMessage): Promise<unknown> =>
  await new Promise((resolve) => process.send?.({ tenancyReport }, undefined, undefined, resolve))
const warn = (text: string): void => { send({ type: 'warning', text: secretValues.mask(text) }) }
const interruptedError = (): CliError => new CliError('INTERRUPTED', 'Interrupted. Nothing was changed')

async function confirm (lines: readonly string[]): Promise<void> {
  const answer = new Promise<SupervisorMessage>((resolve) => { onAnswer = resolve })
  await send({ type: 'plan', lines })
  const message = await answer
  if (stopping.signal.aborted) throw interruptedError()
  if (message === 'no-terminal') {
    throw usageError('There is no terminal to ask on, so nothing was changed. Pass --yes to go on')
  }
  if (message !== 'yes') throw new CliError('CANCELLED', 'Cancelled. Nothing was changed')
}

async function runCommand (file: string, argv: string[]): Promise<Outcome> {
  const invocation = parseArguments(argv)
  const command = invocation.command as Command
  secretValues.watch()
  const app = await loadApp(file, warn)
  const context: CommandContext = {
    ...invocation,
    app: app.instance,
    tenancy: app.tenancy,
    listRoutes: app.listRoutes,
    signal: stopping.signal,
    warn,
    mask: (text) => secretValues.mask(text),
    confirm,
    progress: (done, total) => { send({ type: 'progress', done, total }) },
    activity: (step, amount) => { send({ type: 'activity', step, amount }) }
  }
  if (command.writes === true && app.hasMemoryStore) {
    warn(
      'The app keeps its tenants in memory, so it forgets this change when the command ends, though any ' +
        'database, schema or files stay. Give it a store, such as postgresStore'
    )
  }
  const outcome = stopping.signal.aborted
    ? toErrorOutcome(interruptedError())
    : await command.run(context).catch((error: unknown) => toErrorOutcome(error, context.options.data))
  try {
    await withDeadline(app.close(), CLOSE_MS, () => new Error('An onClose hook did not return'))
    return outcome
  } catch (error) {
    warn(`The command ran, but the app did not close cleanly: ${formatFailure(toFailure(error))}`)
    return { ...outcome, code: outcome.code || EXIT.failed }
  }
}

async function end (outcome: Outcome, lingerMs: number): Promise<void> {
  await send({ type: 'outcome', outcome: secretValues.maskOutcome(outcome) })
  await Promise.all([write(process.stdout, ''), write(process.stderr, '')])
  process.channel?.unref()
  setTimeout(() => process.exit(), lingerMs).unref()
}

const [file = '', ...argv] = process.argv.splice(2)
process.on('message', (message: SupervisorMessage) => message === 'abort' ? stopping.abort() : onAnswer?.(message))
// The supervisor has gone, so nothing could report the result or stop the work.
process.on('disconnect', () => process.exit(EXIT.failed))
// A service manager such as systemd sends SIGTERM to every process of a unit, and not only to the supervisor.
process.on('SIGTERM', () => stopping.abort())
// Node's own report would print every field of the error, credentials included.
process.on('uncaughtException', (error) => {
  end(toErrorOutcome(new CliError('APP_EXITED', 'The app threw an error that nothing caught', error)), 0)
})
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

runCommand(file, argv).catch(toErrorOutcome).then(async (outcome) => await end(outcome, LINGER_MS))
