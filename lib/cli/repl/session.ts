// eslint-disable-next-line n/no-deprecated-api -- Only calling these classes without `new` is deprecated.
import { Recoverable, type REPLEval, type REPLServer } from 'node:repl'

/**
 * A line that goes on with the statement before it, such as `.where(…)`. A comment or an empty line counts, because
 * such a line may follow it. The REPL's own commands, such as `.exit`, do not count.
 */
const CONTINUATION = new RegExp(
  String.raw`^\s*(?:$|/[/*]|[?:]|&&|\|\||(?:else|catch|finally)\b|` +
  String.raw`\.(?![\d.]|(?:exit|help|break|clear|editor|load|save)(?:\s|$)))`
)

/** Follows what the REPL is doing, and keeps it from running the first lines of a longer statement. */
export class Session {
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
