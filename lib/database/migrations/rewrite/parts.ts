import { controlsTransaction, type Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'
import { commandsOf } from './commands.js'
import type { Target } from './targets.js'

const OPENS = /^(?:begin|start transaction)\b/
const COMMITS = /^(?:commit|end)(?: work| transaction)?(?: and( no)? chain)?$/
const UNDOES = 'A migration that rolls back would be recorded as applied. Remove the statement, with what it undoes'
const INSIDE_TRANSACTION = 'It cannot run in a transaction, and a BEGIN before it is still open. Put a COMMIT before it'
const LOSES_TEMPORARY =
  'It runs outside a transaction, and a temporary object from before it is used at or after it. ' +
  'Use an ordinary table, and drop that at the end'

export interface PartObjection {
  readonly tokens: readonly Token[]
  readonly text: string
}

/** Decides where a script commits. Each part runs in a transaction of its own, which also records that it is done. */
export class Parts {
  readonly objections: PartObjection[] = []
  readonly #isTransactional: boolean
  /** For each step, whether it starts a part. */
  readonly #starts: boolean[] = []
  /** Each temporary object, with the last step that used it. */
  readonly #temporary = new Map<string, number>()
  #lastOutside: { readonly step: number, readonly tokens: readonly Token[] } | undefined
  #isOpen = false
  #hasCommitted = false

  constructor (isTransactional: boolean) {
    this.#isTransactional = isTransactional
  }

  /** Takes note of a BEGIN or a COMMIT. Returns false for any other statement. */
  control (statement: Statement): boolean {
    if (!controlsTransaction(statement)) return false
    const words = statement.words.join(' ')
    const commit = COMMITS.exec(words)
    if (commit === null && !OPENS.test(words)) this.objections.push({ tokens: statement.tokens, text: UNDOES })
    this.#hasCommitted ||= commit !== null || (!this.#isTransactional && !this.#isOpen)
    this.#isOpen = commit === null || (words.endsWith('chain') && commit[1] === undefined)
    return true
  }

  add ({ tokens }: Statement, targets: readonly Target[], isNonTransactional: boolean): void {
    const step = this.#starts.length
    const startsPart = this.#hasCommitted || isNonTransactional || (!this.#isTransactional && !this.#isOpen)
    if (isNonTransactional && this.#isOpen) this.objections.push({ tokens, text: INSIDE_TRANSACTION })
    if (isNonTransactional) this.#lastOutside = { step, tokens }
    this.#starts.push(startsPart)
    this.#hasCommitted = isNonTransactional

    for (const command of this.#temporary.size > 0 ? commandsOf(tokens) : []) {
      for (const token of command.tokens) this.#noteTemporary(nameOf(token), step)
    }
    for (const { schema, name, action } of targets) {
      if (schema === 'pg_temp' && action === 'leave') this.#temporary.delete(name)
      else if (schema === 'pg_temp') this.#temporary.set(name, step)
    }
    if (toWord(tokens.at(-1)) === 'drop' && toWord(tokens.at(-2)) === 'commit') {
      this.#temporary.delete(targets[0]?.name ?? '')
    }
  }

  /** The number of each step's part. */
  numbers (): number[] {
    let part = 0
    return this.#starts.map((starts, step) => starts && step > 0 ? ++part : part)
  }

  /** Each part may run on another connection, so all the steps that use a temporary object must be in one. */
  #noteTemporary (name: string | undefined, step: number): void {
    const last = this.#temporary.get(name ?? '')
    if (name === undefined || last === undefined) return
    if (this.#lastOutside !== undefined && this.#lastOutside.step >= last) {
      this.objections.push({ tokens: this.#lastOutside.tokens, text: LOSES_TEMPORARY })
      this.#temporary.delete(name)
      return
    }
    this.#starts.fill(false, last + 1, step + 1)
    this.#temporary.set(name, step)
  }
}
