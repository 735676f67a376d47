import { controlsTransaction } from '../../sql/kinds.js'
import type { Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import { unwrapDoBlock } from './commands.js'
import type { Target } from './targets.js'

const BEGIN = /^(?:begin|start transaction)\b/
const COMMIT = /^(?:commit|end)(?: work| transaction)?(?: and( no)? chain)?$/
const ROLLS_BACK = 'A migration that rolls back would be recorded as applied. Remove the statement, with what it undoes'
const INSIDE_TRANSACTION = 'It cannot run in a transaction, and a BEGIN before it is still open. Put a COMMIT before it'
const LOSES_TEMPORARY =
  'It runs outside a transaction, and a temporary object from before it is used at or after it. ' +
  'Use an ordinary table, and drop that at the end'

/** A statement that cannot run where it stands, and the reason. */
export interface PartRefusal {
  readonly tokens: readonly Token[]
  readonly text: string
}

/**
 * Splits a script's steps into parts, at the points where the script commits. Each part runs in a transaction of its
 * own, which also records in the ledger that the part is done. A non-transactional statement is a part by itself.
 */
export class PartSplitter {
  readonly refusals: PartRefusal[] = []
  readonly #isTransactional: boolean
  /** For each step, whether it starts a part. */
  readonly #startsPart: boolean[] = []
  /** For each temporary object's name, the last step that used the object. */
  readonly #lastUseOfTemporary = new Map<string, number>()
  #lastNonTransactional: { readonly step: number, readonly tokens: readonly Token[] } | undefined
  #hasOpenBegin = false
  /** Whether there has been a commit since the last step, so that the next step starts a part. */
  #hasCommitted = false

  constructor (isTransactional: boolean) {
    this.#isTransactional = isTransactional
  }

  /** Handles a BEGIN, COMMIT or ROLLBACK, none of which becomes a step. Returns false for any other statement. */
  readTransactionControl (statement: Statement): boolean {
    if (!controlsTransaction(statement)) return false
    const words = statement.words.join(' ')
    const commit = COMMIT.exec(words)
    const isCommit = commit !== null
    if (!isCommit && !BEGIN.test(words)) this.refusals.push({ tokens: statement.tokens, text: ROLLS_BACK })
    this.#hasCommitted ||= isCommit || this.#isAutocommitting()
    // COMMIT AND CHAIN begins the next transaction at once.
    const isChained = isCommit && words.endsWith('chain') && commit[1] === undefined
    this.#hasOpenBegin = !isCommit || isChained
    return true
  }

  addStep ({ tokens }: Statement, targets: readonly Target[], isNonTransactional: boolean): void {
    const step = this.#startsPart.length
    const startsPart = this.#hasCommitted || isNonTransactional || this.#isAutocommitting()
    if (isNonTransactional && this.#hasOpenBegin) this.refusals.push({ tokens, text: INSIDE_TRANSACTION })
    if (isNonTransactional) this.#lastNonTransactional = { step, tokens }
    this.#startsPart.push(startsPart)
    this.#hasCommitted = isNonTransactional
    this.#trackTemporaryObjects(tokens, targets, step)
  }

  /** The number of each step's part. */
  listPartNumbers (): number[] {
    let part = 0
    return this.#startsPart.map((startsPart, step) => {
      if (startsPart && step > 0) part++
      return part
    })
  }

  #isAutocommitting (): boolean {
    return !this.#isTransactional && !this.#hasOpenBegin
  }

  #trackTemporaryObjects (tokens: readonly Token[], targets: readonly Target[], step: number): void {
    if (this.#lastUseOfTemporary.size > 0) {
      for (const command of unwrapDoBlock(tokens)) {
        for (const token of command.tokens) this.#recordTemporaryUse(readName(token), step)
      }
    }
    for (const { schema, name, action } of targets) {
      if (schema !== 'pg_temp') continue
      if (action === 'remove') this.#lastUseOfTemporary.delete(name)
      else this.#lastUseOfTemporary.set(name, step)
    }
    const isDroppedOnCommit = toWord(tokens.at(-2)) === 'commit' && toWord(tokens.at(-1)) === 'drop'
    if (isDroppedOnCommit) this.#lastUseOfTemporary.delete(targets[0]?.name ?? '')
  }

  /**
   * Each part may run on a different connection, so the steps that use a temporary object are merged into one part.
   * That is impossible if a non-transactional step lies among them.
   */
  #recordTemporaryUse (name: string | undefined, step: number): void {
    const lastUse = this.#lastUseOfTemporary.get(name ?? '')
    if (name === undefined || lastUse === undefined) return
    if (this.#lastNonTransactional !== undefined && this.#lastNonTransactional.step >= lastUse) {
      this.refusals.push({ tokens: this.#lastNonTransactional.tokens, text: LOSES_TEMPORARY })
      this.#lastUseOfTemporary.delete(name)
      return
    }
    this.#startsPart.fill(false, lastUse + 1, step + 1)
    this.#lastUseOfTemporary.set(name, step)
  }
}
