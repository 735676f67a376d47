// Runs Node's REPL on the worker's stdin and stdout, for a person at a terminal or for lines from a pipe.
import { once } from 'node:events'
import { createInterface } from 'node:readline'
// eslint-disable-next-line n/no-deprecated-api -- Only calling these classes without `new` is deprecated.
import { Recoverable, start, type REPLEval, type REPLServer } from 'node:repl'
import { PassThrough } from 'node:stream'
import { inspect } from 'node:util'
import type { Tenancy } from '../core/tenancy.js'
import { sanitize } from './format.js'

export interface ReplOptions {
  readonly prompt: string
  /** The global variables, each with the function that gives its value. */
  readonly variables: Readonly<Record<string, () => unknown>>
  readonly bind: Tenancy['bind']
  readonly mask: (text: string) => string
  readonly signal: AbortSignal
}

// eslint-disable-next-line no-control-regex
const LINE_BREAK_OR_COLOUR = /(\n|\x1b\[\d+m)/
/** The end of a stack, from where the REPL called the line that was typed. */
const FRAMES_OF_REPL = /\n {4}at [^\n]*\(node:vm:.*/s

/** `inspect` escapes strings, but not an error's message, which can hold a tenant's text. */
function formatValue (value: unknown): string {
  if (value instanceof Error) Reflect.set(value, 'stack', value.stack?.replace(FRAMES_OF_REPL, ''))
  const colors = process.stdout.isTTY && process.stdout.hasColors()
  // A secret that is cut short would not be recognised, so the limit on strings is above that on secrets.
  const text = inspect(value, { colors, depth: 4, maxStringLength: 100_000 })
  return text.split(LINE_BREAK_OR_COLOUR).map((part, index) => index % 2 === 1 ? part : sanitize(part)).join('')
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
    ...piped !== undefined && { terminal: false },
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
  if (piped !== undefined) return await feedLines(server, piped, signal)

  // With a listener, Ctrl-C would end the process, and not only a line that is stuck in a loop.
  process.removeAllListeners('SIGINT')
  // Ctrl-Z would stop only this process, and leave the shell waiting for its parent.
  server.on('SIGTSTP', () => {})
  const exited = once(server, 'exit')
  if (signal.aborted) server.close()
  else signal.addEventListener('abort', () => server.close())
  await exited
  return true
}

/**
 * Gives the REPL each line after the one before has finished, and stops at the first error. On its own, the REPL would
 * start all lines at once, and exit without waiting for an `await`.
 */
async function feedLines (server: REPLServer, input: PassThrough, signal: AbortSignal): Promise<boolean> {
  let onReady = (): void => {}
  let [isIncomplete, hasExited] = [false, false]
  const evaluate = server.eval
  const watchedEval: REPLEval = (code, context, file, done) => {
    isIncomplete = false
    evaluate.call(server, code, context, file, (error, result) => {
      isIncomplete = error instanceof Recoverable
      done(error, result)
    })
  }
  Object.assign(server, { eval: watchedEval, displayPrompt: () => onReady() })
  server.on('exit', () => {
    hasExited = true
    onReady()
  })

  // The REPL puts each uncaught error in `_error`.
  const hasFailed = (): boolean => server.context._error !== undefined
  for await (const line of createInterface({ input: process.stdin, crlfDelay: Infinity, signal })) {
    await new Promise<void>((resolve) => {
      onReady = resolve
      input.write(`${line.replace(/^\uFEFF/, '')}\n`)
    })
    if (hasExited || hasFailed() || signal.aborted) break
  }
  if (!hasExited) server.close()
  const isCutOff = isIncomplete && !hasFailed()
  if (isCutOff) process.stderr.write('error: The input ended in the middle of a statement, which was not run\n')
  return !hasFailed() && !isCutOff
}
