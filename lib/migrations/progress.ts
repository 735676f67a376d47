import { createHash } from 'node:crypto'
import type { Step } from './script.js'

/** The statements that commit together next. */
export interface NextPart {
  readonly steps: readonly Step[]
  readonly marks: readonly string[]
  /** The earlier statements that changed a setting, which a new transaction no longer has. */
  readonly settings: readonly string[]
  readonly isLast: boolean
}

/** By content, so that mending the statement that failed does not rerun those before it. This is a stored format. */
function marksOf (steps: readonly Step[], direction: 'up' | 'down'): string[] {
  const seen = new Map<string, number>()
  return steps.map(({ markedSql }) => {
    const hash = createHash('sha256').update(markedSql).digest('hex').slice(0, 32)
    const earlier = seen.get(hash) ?? 0
    seen.set(hash, earlier + 1)
    return `${direction} ${hash} ${earlier}`
  })
}

/** How far one script has got at one target. */
export class Progress {
  /** False for a script that runs whole in one transaction, and so needs no marks. */
  readonly isInParts: boolean
  readonly #steps: readonly Step[]
  readonly #marks: readonly string[]
  readonly #done: ReadonlySet<string>
  readonly #settings = new Set<string>()
  #at = 0

  constructor (steps: readonly Step[], direction: 'up' | 'down', done: ReadonlySet<string>) {
    this.isInParts = done.size > 0 || steps.some(({ part, isNonTransactional }) => part > 0 || isNonTransactional)
    this.#steps = steps
    this.#marks = this.isInParts ? marksOf(steps, direction) : []
    this.#done = done
  }

  /** Has no steps once all are done. */
  next (): NextPart {
    while (this.#at < this.#steps.length && this.#isDone(this.#at)) this.#pass()
    const positions: number[] = []
    let end = this.#at
    for (; end < this.#steps.length && this.#steps[end]?.part === this.#steps[this.#at]?.part; end++) {
      if (!this.#isDone(end) || this.#steps[end]?.isSetting === true) positions.push(end)
    }
    return {
      steps: positions.flatMap((at) => this.#steps[at] ?? []),
      marks: positions.flatMap((at) => this.#marks[at] ?? []),
      settings: [...this.#settings],
      isLast: end === this.#steps.length
    }
  }

  /** Moves past the part that `next` gave. */
  advance (): void {
    const part = this.#steps[this.#at]?.part
    while (this.#at < this.#steps.length && this.#steps[this.#at]?.part === part) this.#pass()
  }

  #isDone (at: number): boolean {
    return this.#done.has(this.#marks[at] ?? '')
  }

  #pass (): void {
    const step = this.#steps[this.#at++]
    if (step?.isSetting !== true) return
    // The latest use of a statement decides its place in the order.
    this.#settings.delete(step.sql)
    this.#settings.add(step.sql)
  }
}
