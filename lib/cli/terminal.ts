import { createInterface } from 'node:readline'
import { formatJson, sanitize } from './format.js'
import type { Outcome } from './types.js'

const BAR_WIDTH = 24
const REDRAW_MS = 80

const canRedraw = (): boolean => process.stderr.isTTY && process.env.TERM !== 'dumb'
const joinLines = (lines: readonly string[]): string => lines.map((line) => `${sanitize(line)}\n`).join('')

/** The supervisor's input and output. Results go to stdout; warnings, progress and questions go to stderr. */
export class Terminal {
  readonly #isJson: boolean
  #drawnAt: number | undefined
  #step: string | undefined

  constructor (isJson: boolean) {
    this.#isJson = isJson
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  }

  get canAsk (): boolean {
    return process.stdin.isTTY && process.stderr.isTTY
  }

  printToStderr (lines: readonly string[]): void {
    this.#clearBar()
    process.stderr.write(joinLines(lines))
  }

  showProgress (done: number, total: number): void {
    if (!canRedraw() || total === 0) return
    if (done < total && done > 1 && performance.now() - (this.#drawnAt ?? -Infinity) < REDRAW_MS) return
    this.#drawnAt = performance.now()
    const bar = '#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '-')
    process.stderr.write(`\r\x1b[K[${bar}] ${done}/${total}`)
  }

  /** On a terminal, one line is redrawn. Elsewhere, as in a log, each step gets a line. */
  showActivity (step: string, amount: string): void {
    if (canRedraw()) {
      this.#drawnAt = performance.now()
      const width = (process.stderr.columns || 80) - 1
      process.stderr.write(`\r\x1b[K${sanitize(`${step}  ${amount}`).slice(0, width).toWellFormed()}`)
    } else if (step !== this.#step) {
      this.printToStderr([step])
    }
    this.#step = step
  }

  /** Asks for confirmation. The end of input, or an abort, counts as no. */
  async ask (signal: AbortSignal): Promise<boolean> {
    process.stderr.write('Go on? [y/N] ')
    const input = createInterface({ input: process.stdin, terminal: false, signal })
    const answer = await new Promise<string | undefined>((resolve) =>
      input.once('line', resolve).once('close', () => resolve(undefined))
    )
    input.close()
    if (answer === undefined) process.stderr.write('\n')
    return /^y(?:es)?$/i.test(answer?.trim() ?? '')
  }

  /**
   * Prints the outcome, and resolves to whether it could be written. A closed pipe, as with `| head`, counts as
   * written.
   */
  async finish ({ json, lines, isError = false }: Outcome): Promise<boolean> {
    this.printToStderr(isError && !this.#isJson ? lines : [])
    const error = await write(process.stdout, this.#isJson ? `${formatJson(json)}\n` : isError ? '' : joinLines(lines))
    const isWritten = error == null || error.code === 'EPIPE'
    await write(process.stderr, isWritten ? '' : joinLines([`error: Could not write the output: ${error.message}`]))
    return isWritten
  }

  #clearBar (): void {
    if (this.#drawnAt !== undefined) process.stderr.write('\r\x1b[K')
    this.#drawnAt = undefined
  }
}

export async function write (
  stream: NodeJS.WriteStream,
  text: string
): Promise<NodeJS.ErrnoException | null | undefined> {
  return await new Promise((resolve) => stream.write(text, resolve))
}
