// Runs Node's REPL on the worker's stdin and stdout, for a person at a terminal or for lines from a pipe.
import { start } from 'node:repl'
import { PassThrough } from 'node:stream'
import type { Tenancy } from '../../core/tenancy.js'
import { sanitize } from '../format.js'
import { formatValue } from './format-value.js'
import { runFromPipe } from './pipe.js'
import { Session } from './session.js'
import { runOnTerminal } from './terminal.js'

export interface ReplOptions {
  readonly prompt: string
  /** The global variables, each with the function that gives its value. */
  readonly variables: Readonly<Record<string, () => unknown>>
  readonly bind: Tenancy['bind']
  readonly mask: (text: string) => string
  readonly signal: AbortSignal
}

function defineGlobal (name: string, get: () => unknown): void {
  const set = (value: unknown): void => {
    Object.defineProperty(globalThis, name, { value, writable: true, configurable: true })
  }
  Object.defineProperty(globalThis, name, { get, set, configurable: true })
}

/** Resolves once the input has ended. The result is false if a line from a pipe failed. */
export async function runRepl ({ prompt, variables, bind, mask, signal }: ReplOptions): Promise<boolean> {
  // The app shares these globals, so a resource with a name such as `fetch` must not replace the real one.
  const names = Object.keys(variables).filter((name) => !(name in globalThis))
  const piped = process.stdin.isTTY ? undefined : new PassThrough()
  if (piped === undefined) process.stdout.write(`Variables: ${names.join(', ')}\nPress Ctrl-D to exit.\n`)
  const server = start({
    input: piped ?? process.stdin,
    output: process.stdout,
    prompt: piped === undefined ? sanitize(prompt) : '',
    // Only in this mode does the REPL hold back input during an `await`, so it is set even if stdout is redirected.
    terminal: piped === undefined,
    // In a context of its own, an array or a date that is typed would fail the app's `instanceof` checks.
    useGlobal: true,
    ignoreUndefined: piped !== undefined,
    breakEvalOnSigint: piped === undefined,
    writer: (value) => mask(formatValue(value)),
    // A preview of the line that is being typed would not be masked.
    preview: false
  })
  for (const name of names) defineGlobal(name, variables[name] as () => unknown)
  // A line arrives in the async context of stdin, which has no tenant.
  Object.assign(server, { eval: bind(server.eval) })
  const session = new Session(server)
  if (piped !== undefined) return await runFromPipe(session, piped, signal)
  await runOnTerminal(session, signal)
  return true
}
