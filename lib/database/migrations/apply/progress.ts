import { createHash } from 'node:crypto'
import type { Step } from '../script.js'

/** The next statements that commit together. */
export interface NextPart {
  readonly steps: readonly Step[]
  readonly marks: readonly string[]
  /** The earlier statements that changed a setting, and that a new transaction has to repeat. */
  readonly settings: readonly string[]
  readonly isLast: boolean
}

/**
 * A mark identifies a statement in the ledger. It is made from the statement's text and not from its position, so that
 * correcting the statement that failed does not rerun those before it. This is a stored format.
 */
function buildMarks (steps: readonly Step[], direction: 'up' | 'down'): string[] {
  const seen = new Map<string, number>()
  return steps.map(({ markedSql }) => {
    const hash = createHash('sha256').update(markedSql).digest('hex').slice(0, 32)
    const earlier = seen.get(hash) ?? 0
    seen.set(hash, earlier + 1)
    return `${direction} ${hash} ${earlier}`
  })
}

/** Tracks which statements of one script are done, and splits the rest into parts. */
export class Progress {
  /** False for a script that runs whole in one transaction, and so needs no marks. */
  readonly isInParts: boolean
  readonly #steps: readonly Step[]
  readonly #marks: readonly string[]
  readonly #done: ReadonlySet<string>
  readonly #commitsEnumValues: boolean
  readonly #settings = new Map<string, Step>()
  #position = 0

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
    this.#marks = this.isInParts ? buildMarks(steps, direction) : []
    this.#done = done
    this.#commitsEnumValues = commitsEnumValues
  }

  /** The part has no steps if all are done. */
  next (): NextPart {
    while (this.#position < this.#steps.length && this.#isDone(this.#position)) this.#skipStep()
    const end = this.#findEndOfPart()
    const positions = Array.from({ length: end - this.#position }, (_, index) => this.#position + index)
      .filter((at) => !this.#isDone(at) || this.#steps[at]?.setsUntil !== undefined)
    const part = this.#steps[this.#position]?.part
    return {
      steps: positions.flatMap((at) => this.#steps[at] ?? []),
      marks: positions.flatMap((at) => this.#marks[at] ?? []),
      settings: [...this.#settings.values()]
        .filter((step) => step.setsUntil === 'end' || step.part === part)
        .map(({ sql }) => sql),
      isLast: end === this.#steps.length
    }
  }

  /** Moves past the part that `next` returned. */
  advance (): void {
    for (const end = this.#findEndOfPart(); this.#position < end;) this.#skipStep()
  }

  #findEndOfPart (): number {
    const steps = this.#steps
    let end = Math.min(this.#position + 1, steps.length)
    const endsEnumAdditions = (): boolean =>
      this.#commitsEnumValues && steps[end - 1]?.addsEnumValue === true && steps[end]?.addsEnumValue !== true
    while (end < steps.length && steps[end]?.part === steps[this.#position]?.part && !endsEnumAdditions()) end++
    return end
  }

  #isDone (at: number): boolean {
    return this.#done.has(this.#marks[at] ?? '')
  }

  #skipStep (): void {
    const step = this.#steps[this.#position++]
    if (step?.setsUntil === undefined) return
    // A repeated statement moves to the end, so that it overrides those in between.
    this.#settings.delete(step.sql)
    this.#settings.set(step.sql, step)
  }
}
