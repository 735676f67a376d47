// All statements of a transaction share one connection, so a rollback to a savepoint undoes every statement that was
// sent since, including those of code outside the nested transaction. Such statements therefore wait for it to end.
import { AsyncLocalStorage } from 'node:async_hooks'

export interface Savepoint {
  readonly name: string
  /** Whether a statement from outside the nested transaction's callback was sent while this savepoint was open. */
  hasOutsideStatement: boolean
}

interface WaitingStatement {
  /** The savepoints that the statement belongs to. */
  readonly inside: readonly Savepoint[]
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
    const savepoint = { name: `tenancy_${++this.#count}`, hasOutsideStatement: false }
    this.#open.push(savepoint)
    return savepoint
  }

  /** Removes the savepoint and any later ones, and sends the statements that waited for them. */
  pop (savepoint: Savepoint): void {
    const index = this.#open.indexOf(savepoint)
    if (index !== -1) this.#open.length = index
    const ready = this.#waiting.filter(({ inside }) => this.#isInsideLatest(inside))
    this.#waiting = this.#waiting.filter(({ inside }) => !this.#isInsideLatest(inside))
    if (this.#waiting.length === 0) this.#stopTimer()
    for (const { send } of ready) send()
  }

  /** Calls `send` now, or once no savepoint is in its way. `own` is the savepoint of the `tx` that was used. */
  schedule<T> (own: Savepoint | undefined, send: () => Promise<T>): Promise<T> {
    if (this.#open.length === 0) return send()
    const inside = [...enclosing.getStore() ?? [], ...own === undefined ? [] : [own]]
    if (this.#isInsideLatest(inside)) {
      return send().finally(() => this.#timer?.refresh())
    }
    this.#timer ??= setTimeout(() => this.#stopWaitingIfIdle(), IDLE_MS)
    return new Promise((resolve) => this.#waiting.push({ inside, send: () => resolve(send()) }))
  }

  #isInsideLatest (inside: readonly Savepoint[]): boolean {
    const latest = this.#open.at(-1)
    return latest === undefined || inside.includes(latest)
  }

  /** Avoids a deadlock. The savepoints are marked, so that a rollback to one of them cannot go unnoticed. */
  #stopWaitingIfIdle (): void {
    if (this.#isBusy()) {
      this.#timer?.refresh()
      return
    }
    this.#stopTimer()
    for (const { inside, send } of this.#waiting.splice(0)) {
      const firstOutside = this.#open.findLastIndex((savepoint) => inside.includes(savepoint)) + 1
      for (const savepoint of this.#open.slice(firstOutside)) savepoint.hasOutsideStatement = true
      send()
    }
  }

  #stopTimer (): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }
}
