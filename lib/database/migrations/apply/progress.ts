import { createHash } from 'node:crypto'
import type { Step } from '../script.js'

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
  readonly #commitsEnumValues: boolean
  readonly #settings = new Map<string, Step>()
  #at = 0

  /** With `commitsEnumValues`, a transaction also ends after each run of statements that add values to enums. */
  constructor (
    steps: readonly Step[],
    direction: 'up' | 'down',
    done: ReadonlySet<string>,
    commitsEnumValues: boolean
  ) {
    this.isInParts =
      done.size > 0 ||
      commitsEnumValues ||
      steps.some(({ part, isNonTransactional }) => part > 0 || isNonTransactional)
    this.#steps = steps
    this.#marks = this.isInParts ? marksOf(steps, direction) : []
    this.#done = done
    this.#commitsEnumValues = commitsEnumValues
  }

  /** Has no steps once all are done. */
  next (): NextPart {
    while (this.#at < this.#steps.length && this.#isDone(this.#at)) this.#pass()
    const end = this.#endOfPart()
    const positions = Array.from({ length: end - this.#at }, (_, index) => this.#at + index)
      .filter((at) => !this.#isDone(at) || this.#steps[at]?.setsUntil !== undefined)
    const part = this.#steps[this.#at]?.part
    return {
      steps: positions.flatMap((at) => this.#steps[at] ?? []),
      marks: positions.flatMap((at) => this.#marks[at] ?? []),
      settings: [...this.#settings.values()]
        .filter((step) => step.setsUntil === 'end' || step.part === part)
        .map(({ sql }) => sql),
      isLast: end === this.#steps.length
    }
  }

  /** Moves past the part that `next` gave. */
  advance (): void {
    for (const end = this.#endOfPart(); this.#at < end;) this.#pass()
  }

  #endOfPart (): number {
    const steps = this.#steps
    let end = Math.min(this.#at + 1, steps.length)
    const endsAdding = (): boolean =>
      this.#commitsEnumValues && steps[end - 1]?.addsEnumValue === true && steps[end]?.addsEnumValue !== true
    while (end < steps.length && steps[end]?.part === steps[this.#at]?.part && !endsAdding()) end++
    return end
  }

  #isDone (at: number): boolean {
    return this.#done.has(this.#marks[at] ?? '')
  }

  #pass (): void {
    const step = this.#steps[this.#at++]
    if (step?.setsUntil === undefined) return
    // The latest use of a statement decides its place in the order.
    this.#settings.delete(step.sql)
    this.#settings.set(step.sql, step)
  }
}
