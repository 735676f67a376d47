import { controlsTransaction, type Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'
import { unwrapDoBlock } from './commands.js'
import type { Target } from './targets.js'

const BEGIN = /^(?:begin|start transaction)\b/
const COMMIT = /^(?:commit|end)(?: work| transaction)?(?: and( no)? chain)?$/
const ROLLS_BACK = 'A migration that rolls back would be recorded as applied. Remove the statement, with what it undoes'
const INSIDE_TRANSACTION = 'It cannot run in a transaction, and a BEGIN before it is still open. Put a COMMIT before it'
const LOSES_TEMPORARY =
  'It runs outside a transaction, and a temporary object from before it is used at or after it. ' +
  'Use an ordinary table, and drop that at the end'

export interface PartRefusal {
  readonly tokens: readonly Token[]
  readonly text: string
}

/** Decides where a script commits. Each part runs in a transaction of its own, which also records that it is done. */
export class PartSplitter {
  readonly refusals: PartRefusal[] = []
  readonly #isTransactional: boolean
  /** For each step, whether it starts a part. */
  readonly #startsPart: boolean[] = []
  /** Each temporary object, with the last step that used it. */
  readonly #lastUseOfTemporary = new Map<string, number>()
  #lastNonTransactional: { readonly step: number, readonly tokens: readonly Token[] } | undefined
  #hasOpenBegin = false
  #hasCommitted = false

  constructor (isTransactional: boolean) {
    this.#isTransactional = isTransactional
  }

  /** Takes note of a BEGIN or a COMMIT. Returns false for any other statement. */
  readTransactionControl (statement: Statement): boolean {
    if (!controlsTransaction(statement)) return false
    const words = statement.words.join(' ')
    const commit = COMMIT.exec(words)
    if (commit === null && !BEGIN.test(words)) this.refusals.push({ tokens: statement.tokens, text: ROLLS_BACK })
    this.#hasCommitted ||= commit !== null || (!this.#isTransactional && !this.#hasOpenBegin)
    this.#hasOpenBegin = commit === null || (words.endsWith('chain') && commit[1] === undefined)
    return true
  }

  addStep ({ tokens }: Statement, targets: readonly Target[], isNonTransactional: boolean): void {
    const step = this.#startsPart.length
    const startsPart = this.#hasCommitted || isNonTransactional || (!this.#isTransactional && !this.#hasOpenBegin)
    if (isNonTransactional && this.#hasOpenBegin) this.refusals.push({ tokens, text: INSIDE_TRANSACTION })
    if (isNonTransactional) this.#lastNonTransactional = { step, tokens }
    this.#startsPart.push(startsPart)
    this.#hasCommitted = isNonTransactional

    for (const command of this.#lastUseOfTemporary.size > 0 ? unwrapDoBlock(tokens) : []) {
      for (const token of command.tokens) this.#recordTemporaryUse(nameOf(token), step)
    }
    for (const { schema, name, action } of targets) {
      if (schema === 'pg_temp' && action === 'leave') this.#lastUseOfTemporary.delete(name)
      else if (schema === 'pg_temp') this.#lastUseOfTemporary.set(name, step)
    }
    if (toWord(tokens.at(-1)) === 'drop' && toWord(tokens.at(-2)) === 'commit') {
      this.#lastUseOfTemporary.delete(targets[0]?.name ?? '')
    }
  }

  /** The number of each step's part. */
  listPartNumbers (): number[] {
    let part = 0
    return this.#startsPart.map((starts, step) => starts && step > 0 ? ++part : part)
  }

  /** Each part may run on another connection, so all the steps that use a temporary object must be in one. */
  #recordTemporaryUse (name: string | undefined, step: number): void {
    const last = this.#lastUseOfTemporary.get(name ?? '')
    if (name === undefined || last === undefined) return
    if (this.#lastNonTransactional !== undefined && this.#lastNonTransactional.step >= last) {
      this.refusals.push({ tokens: this.#lastNonTransactional.tokens, text: LOSES_TEMPORARY })
      this.#lastUseOfTemporary.delete(name)
      return
    }
    this.#startsPart.fill(false, last + 1, step + 1)
    this.#lastUseOfTemporary.set(name, step)
  }
}
