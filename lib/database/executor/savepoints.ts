// All statements of a transaction share one connection, so a rollback to a savepoint undoes every statement that was
// sent since, including those of code outside the nested transaction. Such statements therefore wait for it to end.
import { AsyncLocalStorage } from 'node:async_hooks'
import { isPlainRead } from './plain-read.js'

export interface Savepoint {
  readonly name: string
  /** Whether statements from outside the nested transaction's callback have stopped waiting for it. */
  admitsOutsiders: boolean
  /** Whether one of those may have changed something, which a rollback to this savepoint would undo. */
  hasOutsideChange: boolean
}

interface WaitingStatement {
  /** The savepoints that the statement belongs to. */
  readonly inside: readonly Savepoint[]
  readonly text: string
  readonly send: () => void
}

/** A nested transaction that sends nothing for this long may be awaiting a statement that waits for it. */
const IDLE_MS = 1000

/** The savepoints whose callbacks the current code was started from. */
const enclosing = new AsyncLocalStorage<readonly Savepoint[]>()
let runningCallbacks = 0

/** Calls a nested transaction's callback. The statements that it starts on any `tx` belong to the savepoint. */
export async function runInsideSavepoint<T> (savepoint: Savepoint, work: () => Promise<T>): Promise<T> {
  runningCallbacks++
  try {
    return await enclosing.run([...enclosing.getStore() ?? [], savepoint], work)
  } finally {
    // An enabled AsyncLocalStorage slows down every promise in the process.
    if (--runningCallbacks === 0) enclosing.disable()
  }
}

/** The open savepoints of one transaction, and the statements that wait for them. */
export class SavepointStack {
  /** The outermost first. */
  readonly #open: Savepoint[] = []
  readonly #isBusy: () => boolean
  #waiting: WaitingStatement[] = []
  #timer: NodeJS.Timeout | undefined
  #count = 0

  /** `isBusy` says whether the connection is running a statement. */
  constructor (isBusy: () => boolean) {
    this.#isBusy = isBusy
  }

  push (): Savepoint {
    const savepoint = { name: `tenancy_${++this.#count}`, admitsOutsiders: false, hasOutsideChange: false }
    this.#open.push(savepoint)
    return savepoint
  }

  /** Removes the savepoint and any later ones, and sends the statements that waited for them. */
  pop (savepoint: Savepoint): void {
    const index = this.#open.indexOf(savepoint)
    if (index !== -1) this.#open.length = index
    this.#sendReady()
  }

  /** Calls `send` now, or once no savepoint is in its way. `own` is the savepoint of the `tx` that was used. */
  schedule<T> (own: Savepoint | undefined, text: string, send: () => Promise<T>): Promise<T> {
    if (this.#open.length === 0) return send()
    const inside = [...enclosing.getStore() ?? [], ...own === undefined ? [] : [own]]
    if (this.#tryToAdmit(inside, text)) return send().finally(() => this.#timer?.refresh())
    this.#timer ??= setTimeout(() => this.#stopWaitingIfIdle(), IDLE_MS)
    return new Promise((resolve) => this.#waiting.push({ inside, text, send: () => resolve(send()) }))
  }

  /** Returns whether the statement may be sent. If so, it marks the savepoints whose rollback would wrongly undo it. */
  #tryToAdmit (inside: readonly Savepoint[], text: string): boolean {
    const others = this.#open.slice(this.#open.findLastIndex((savepoint) => inside.includes(savepoint)) + 1)
    if (!others.every(({ admitsOutsiders }) => admitsOutsiders)) return false
    if (others.length > 0 && !isPlainRead(text)) for (const savepoint of others) savepoint.hasOutsideChange = true
    return true
  }

  #sendReady (): void {
    for (const statement of this.#waiting.splice(0)) {
      if (this.#tryToAdmit(statement.inside, statement.text)) statement.send()
      else this.#waiting.push(statement)
    }
    if (this.#waiting.length === 0) this.#stopTimer()
  }

  /** Avoids a deadlock. */
  #stopWaitingIfIdle (): void {
    if (this.#isBusy()) {
      this.#timer?.refresh()
      return
    }
    for (const savepoint of this.#open) savepoint.admitsOutsiders = true
    this.#sendReady()
  }

  #stopTimer (): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }
}
