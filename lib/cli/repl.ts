// Runs Node's REPL on the worker's stdin and stdout, for a person at a terminal or for lines from a pipe.
import { once } from 'node:events'
import { createInterface } from 'node:readline'
// eslint-disable-next-line n/no-deprecated-api -- Only calling these classes without `new` is deprecated.
import { Recoverable, start, type REPLEval, type REPLServer } from 'node:repl'
import { PassThrough } from 'node:stream'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import type { Tenancy } from '../core/tenancy.js'
import { quote } from '../shared/text.js'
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
/**
 * A line that goes on with the statement before it, such as `.where(…)`. A comment or an empty line counts, because
 * such a line may follow it. The REPL's own commands, such as `.exit`, do not count.
 */
const CONTINUATION = new RegExp(
  String.raw`^\s*(?:$|/[/*]|[?:]|&&|\|\||(?:else|catch|finally)\b|` +
  String.raw`\.(?![\d.]|(?:exit|help|break|clear|editor|load|save)(?:\s|$)))`
)
const REPL_COMMAND = /^\s*\.[a-z]/i
/** How long to wait for the next line of an open pipe, before a statement is taken to be complete. */
const LOOKAHEAD_MS = 200

function inspectValue (value: unknown): string {
  if (value instanceof Error) Reflect.set(value, 'stack', value.stack?.replace(FRAMES_OF_REPL, ''))
  const colors = process.stdout.isTTY && process.stdout.hasColors()
  // A secret that is cut short would not be recognised, so the limit on strings is above that on secrets.
  return inspect(value, { colors, depth: 4, maxStringLength: 100_000 })
}

function formatValue (value: unknown): string {
  let text: string
  try {
    text = inspectValue(value)
  } catch (error) {
    // The value's own inspect method threw. Left uncaught, that would end the session.
    text = `The value cannot be shown: ${String(error)}`
  }
  // `inspect` escapes strings, but not an error's message, which can hold a tenant's text.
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

/** Follows what the REPL is doing, and keeps it from running the first lines of a longer statement. */
class Session {
  readonly server: REPLServer
  /** The line after the one that the REPL is given, if it has arrived. */
  nextLine: string | undefined
  isBusy = false
  isIncomplete = false
  hasExited = false
  /** Is called with the outcome of a statement, unless it threw an error that the REPL reports. */
  onResult = (_error: unknown, _result: unknown): void => {}
  /** Is called when the REPL is ready for a line, or has exited. */
  onReady = (): void => {}

  constructor (server: REPLServer) {
    this.server = server
    const { eval: evaluate, displayPrompt, close } = server
    const watchedEval: REPLEval = (code, context, file, done) => {
      // The REPL goes on with pasted lines even after it has exited.
      if (this.hasExited) return
      const finish: typeof done = (error, result) => {
        this.isBusy = false
        this.isIncomplete = error instanceof Recoverable
        if (!this.isIncomplete) this.onResult(error, result)
        done(error, result)
      }
      this.isBusy = true
      this.isIncomplete = false
      // `await db.delete(notes)` is a complete statement, but must not run if the next line is `.where(…)`.
      const isContinued = this.nextLine !== undefined && CONTINUATION.test(this.nextLine)
      if (isContinued) finish(new Recoverable(new SyntaxError('The statement goes on')), undefined)
      else evaluate.call(server, code, context, file, finish)
    }
    // After an error, the REPL shows its prompt without calling `done`.
    const watchedPrompt = (preserveCursor?: boolean): void => {
      this.isBusy = false
      if (!this.hasExited && server.terminal) displayPrompt.call(server, preserveCursor)
      this.onReady()
    }
    // The event `exit` comes a tick later, by which time more lines could have started.
    const watchedClose = (): void => {
      if (this.hasExited) return
      this.hasExited = true
      close.call(server)
      this.onReady()
    }
    Object.assign(server, { eval: watchedEval, displayPrompt: watchedPrompt, close: watchedClose })
  }
}

async function runOnTerminal (session: Session, signal: AbortSignal): Promise<void> {
  const { server } = session
  // With a listener, Ctrl-C would end the process, and not only a line that is stuck in a loop.
  process.removeAllListeners('SIGINT')
  // Ctrl-Z would stop only this process, and leave the shell waiting for its parent.
  server.on('SIGTSTP', () => {})

  // Pasted lines arrive together, so they can be seen before the REPL takes them one by one.
  let unread = ''
  process.stdin.prependListener('data', (chunk) => { unread = (session.isBusy ? unread : '') + String(chunk) })
  server.prependListener('line', () => {
    unread = unread.replace(/^[^\r\n]*(?:\r\n?|\n)?/, '')
    session.nextLine = unread === '' ? undefined : unread.split(/[\r\n]/, 1)[0]
  })

  const exited = once(server, 'exit')
  session.onReady = () => { if (signal.aborted && !session.isBusy) server.close() }
  signal.addEventListener('abort', session.onReady)
  session.onReady()
  await exited
}

/**
 * Gives the REPL each line after the one before has finished, and stops at the first error. On its own, the REPL would
 * start all lines at once, and exit without waiting for an `await`.
 */
async function runFromPipe (session: Session, input: PassThrough, signal: AbortSignal): Promise<boolean> {
  let problem: string | undefined
  const unawaited: unknown[] = []
  session.onResult = (error, result) => {
    // The REPL takes a rejection with a value such as `undefined` for a success.
    if (error !== null && !error) problem = 'A statement failed without an error to show'
    else if (result instanceof Promise) unawaited.push(result)
  }
  // The REPL prints each uncaught error, and puts it in `_error`.
  const hasThrown = (): boolean => session.server.context._error !== undefined
  const hasFailed = (): boolean => problem !== undefined || hasThrown()

  const lines = createInterface({ input: process.stdin, crlfDelay: Infinity, signal })[Symbol.asyncIterator]()
  let next = lines.next()
  while (!session.hasExited) {
    const { done, value } = await next
    next = lines.next()
    session.nextLine = (await Promise.race([next, sleep(LOOKAHEAD_MS, undefined, { ref: false })]))?.value
    if (done === true || hasFailed() || signal.aborted) break
    const line = value.replace(/^\uFEFF/, '')
    // The other commands report no failure, and `.load` returns before its file has run.
    if (!session.isIncomplete && REPL_COMMAND.test(line) && line.trim() !== '.exit') {
      problem = `${quote(line)} is not a statement. The only command that a pipe may give is .exit`
      break
    }
    await new Promise<void>((resolve) => {
      session.onReady = resolve
      input.write(`${line}\n`)
    })
    if (hasFailed()) break
  }

  // A rejection that nothing handles is reported at the end of the turn.
  await nextTurn()
  if (!hasFailed() && !signal.aborted) {
    const isSettled = await Promise.race([Promise.allSettled(unawaited).then(() => true), nextTurn(false)])
    if (session.isIncomplete) problem = 'The input ended in the middle of a statement, which was not run'
    else if (!isSettled) problem = 'The input ended before a statement had finished. Put await before it'
  }
  session.server.close()
  if (problem !== undefined) process.stderr.write(`error: ${problem}\n`)
  return !hasFailed()
}
