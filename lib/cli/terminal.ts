import { createInterface } from 'node:readline'
import { jsonOf, safe } from './format.js'
import type { Outcome } from './types.js'

const BAR_WIDTH = 24
const REDRAW_MS = 80

const textOf = (lines: readonly string[]): string => lines.map((line) => `${safe(line)}\n`).join('')

/** Results go to stdout, and all else to stderr. */
export class Terminal {
  readonly #isJson: boolean
  #drawnAt: number | undefined

  constructor (isJson: boolean) {
    this.#isJson = isJson
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  }

  get canAsk (): boolean {
    return process.stdin.isTTY && process.stderr.isTTY
  }

  say (lines: readonly string[]): void {
    this.#clearBar()
    process.stderr.write(textOf(lines))
  }

  progress (done: number, total: number): void {
    if (!process.stderr.isTTY || process.env.TERM === 'dumb' || total === 0) return
    if (done < total && done > 1 && performance.now() - (this.#drawnAt ?? -Infinity) < REDRAW_MS) return
    this.#drawnAt = performance.now()
    process.stderr.write(
      `\r\x1b[K[${'#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '-')}] ${done}/${total}`
    )
  }

  /** The end of input, or an abort, is a no. */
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

  /** Resolves once all is written, to whether it could be. A reader that has left, as `head` does, is no failure. */
  async finish ({ json, lines, isError = false }: Outcome): Promise<boolean> {
    this.say(isError && !this.#isJson ? lines : [])
    const error = await write(process.stdout, this.#isJson ? `${jsonOf(json)}\n` : isError ? '' : textOf(lines))
    const isWritten = error == null || error.code === 'EPIPE'
    await write(process.stderr, isWritten ? '' : textOf([`error: Could not write the output: ${error.message}`]))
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
