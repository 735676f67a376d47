import { createInterface } from 'node:readline'
import type { PassThrough } from 'node:stream'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { quote } from '../../shared/text.js'
import type { Session } from './session.js'

const REPL_COMMAND = /^\s*\.[a-z]/i
/** How long to wait for the next line of an open pipe, before a statement is taken to be complete. */
const LOOKAHEAD_MS = 200

/**
 * Gives the REPL each line after the one before has finished, and stops at the first error. On its own, the REPL would
 * start all lines at once, and exit without waiting for an `await`.
 */
export async function runFromPipe (session: Session, input: PassThrough, signal: AbortSignal): Promise<boolean> {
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
