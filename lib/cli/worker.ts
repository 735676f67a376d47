// The entry of the app's process. Its arguments are the app file, and then the command line as it was typed.
import { withDeadline } from '../shared/time.js'
import { loadApp } from './load-app.js'
import { parseArguments } from './arguments.js'
import { CliError, describe, EXIT, failed, failureOf, usage } from './failure.js'
import { write } from './terminal.js'
import type { Command, Context, Order, Outcome, Report } from './types.js'

const CLOSE_MS = 15_000
/** For event listeners, which nothing awaits. */
const LINGER_MS = 1000

const stopping = new AbortController()
let onAnswer: ((order: Order) => void) | undefined

const send = async (tenancyReport: Report): Promise<unknown> =>
  await new Promise((resolve) => process.send?.({ tenancyReport }, undefined, undefined, resolve))
const warn = (text: string): void => { send({ type: 'warning', text }) }
const interrupted = (): CliError => new CliError('INTERRUPTED', 'Interrupted. Nothing was changed')

async function confirm (lines: readonly string[]): Promise<void> {
  const answer = new Promise<Order>((resolve) => { onAnswer = resolve })
  await send({ type: 'plan', lines })
  const order = await answer
  if (stopping.signal.aborted) throw interrupted()
  if (order === 'no-terminal') {
    throw usage('There is no terminal to ask on, so nothing was changed. Pass --yes to go on')
  }
  if (order !== 'yes') throw new CliError('CANCELLED', 'Cancelled. Nothing was changed')
}

async function perform (file: string, argv: string[]): Promise<Outcome> {
  const invocation = parseArguments(argv)
  const command = invocation.command as Command
  const app = await loadApp(file, warn)
  const context: Context = {
    ...invocation,
    tenancy: app.tenancy,
    routesOf: app.routesOf,
    signal: stopping.signal,
    warn,
    confirm,
    progress: (done, total) => { send({ type: 'progress', done, total }) }
  }
  if (command.writes === true && app.hasMemoryStore) {
    warn(
      'The app keeps its tenants in memory, so it forgets this change when the command ends, though any ' +
        'database, schema or files stay. Give it a store, such as postgresStore'
    )
  }
  const outcome = stopping.signal.aborted ? failed(interrupted()) : await command.run(context).catch(failed)
  try {
    await withDeadline(app.close(), CLOSE_MS, () => new Error('An onClose hook did not return'))
    return outcome
  } catch (error) {
    warn(`The command ran, but the app did not close cleanly: ${describe(failureOf(error))}`)
    return { ...outcome, code: outcome.code || EXIT.failed }
  }
}

async function end (outcome: Outcome, lingerMs: number): Promise<void> {
  await send({ type: 'outcome', outcome })
  await Promise.all([write(process.stdout, ''), write(process.stderr, '')])
  process.channel?.unref()
  setTimeout(() => process.exit(), lingerMs).unref()
}

const [file = '', ...argv] = process.argv.splice(2)
process.on('message', (order: Order) => order === 'abort' ? stopping.abort() : onAnswer?.(order))
// Nobody is left to hear the result, or to stop the work.
process.on('disconnect', () => process.exit(EXIT.failed))
// A service manager signals every process of a unit.
process.on('SIGTERM', () => stopping.abort())
// Node's own report would print every field of the error, credentials included.
process.on('uncaughtException', (error) => {
  end(failed(new CliError('APP_EXITED', 'The app threw an error that nothing caught', error)), 0)
})
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

perform(file, argv).catch(failed).then(async (outcome) => await end(outcome, LINGER_MS))
