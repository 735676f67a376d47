// The rules of quotas and stored bytes, for the memory and Postgres stores. redis-scripts.ts has the same rules in Lua.
import type { Quota } from '../../../core/scope/limits.js'
import { MAX_NAMES } from '../names.js'
import { findMonth, toDay } from '../periods.js'
import {
  ALL_FILES, getHoldMs, type Add, type Operation, type QuotaUse, type Reserve, type Result, type Settle
} from './store.js'

interface Hold {
  readonly file: string
  readonly bytes: number
  readonly isLock: boolean
  readonly expiresAt: number
}

/** The state as JSON. This is a stored format. */
export interface StoredState {
  readonly quotas?: Readonly<Record<string, QuotaUse>>
  readonly holds?: Readonly<Record<string, Hold>>
  readonly storedBytes?: number | null
}

/** Starts the periods that have begun since the last change. They never go back, even if the clock does. */
function advance (use: QuotaUse | undefined, today: number): QuotaUse {
  if (use === undefined) return { day: today, inDay: 0, inMonth: 0, total: 0 }
  if (today <= use.day) return use
  return { day: today, inDay: 0, inMonth: findMonth(today).from > use.day ? 0 : use.inMonth, total: use.total }
}

export function readUse (use: QuotaUse | undefined, per: Quota['per'], now: number): number {
  const { inDay, inMonth, total } = advance(use, toDay(now))
  return per === 'day' ? inDay : per === 'month' ? inMonth : total
}

/** One tenant's state at the time `now`, and what the operations on it add to the store's other records. */
export class AccountState {
  readonly quotas: Map<string, QuotaUse>
  storedBytes: number | null
  /** What to add to today's counts, by name. */
  readonly counts = new Map<string, number>()
  /** The idempotency keys to store, each with its amount. */
  readonly newKeys = new Map<string, number>()
  readonly #holds: Map<string, Hold>
  readonly #now: number

  constructor ({ quotas = {}, holds = {}, storedBytes = null }: StoredState, now: number) {
    this.quotas = new Map(Object.entries(quotas))
    this.storedBytes = storedBytes
    this.#holds = new Map(Object.entries(holds))
    this.#now = now
    for (const [token, { isLock, expiresAt }] of this.#holds) {
      if (expiresAt > now) continue
      this.#holds.delete(token)
      // The process may have died before or after it changed the file.
      if (isLock) this.storedBytes = null
    }
  }

  toJSON (): StoredState {
    const { quotas, storedBytes } = this
    return { quotas: Object.fromEntries(quotas), holds: Object.fromEntries(this.#holds), storedBytes }
  }

  /** `findKey` gives the amount that was added under an idempotency key, if the store has that key. */
  apply (operations: readonly Operation[], findKey: (key: string) => number | undefined): Result[] {
    return operations.map((operation) => {
      if (operation.type === 'add') return this.#add(operation, findKey)
      if (operation.type === 'reserve') return this.#reserve(operation)
      if (operation.type === 'settle') return this.#settle(operation)
      const hold = this.#holds.get(operation.token)
      if (hold === undefined) return { status: 'lost', used: null }
      this.#holds.set(operation.token, { ...hold, expiresAt: this.#now + getHoldMs(hold.file) })
      return { status: 'ok', used: null }
    })
  }

  #add ({ name, amount, max, per, key }: Add, findKey: (key: string) => number | undefined): Result {
    const use = advance(this.quotas.get(name), toDay(this.#now))
    const used = readUse(use, per, this.#now)
    const earlier = key === undefined ? undefined : this.newKeys.get(key) ?? findKey(key)
    if (earlier !== undefined) return { status: earlier === amount ? 'ok' : 'conflict', used }
    if (amount > 0 && (amount > max - used || amount > Number.MAX_SAFE_INTEGER - use.total)) {
      return { status: 'exceeded', used }
    }
    const change = Math.max(amount, -used)
    if (change !== 0) {
      if (!this.quotas.has(name) && this.quotas.size >= MAX_NAMES) return { status: 'too-many-names', used }
      const move = (value: number): number => Math.max(0, value + change)
      this.quotas.set(name, { ...use, inDay: move(use.inDay), inMonth: move(use.inMonth), total: move(use.total) })
      this.counts.set(name, (this.counts.get(name) ?? 0) + change)
    }
    if (key !== undefined) this.newKeys.set(key, amount)
    return { status: 'ok', used: used + change }
  }

  #reserve ({ token, file, bytes, limit, lock }: Reserve): Result {
    const held = this.#holds.get(token)
    const others = [...this.#holds].flatMap(([each, hold]) => each === token ? [] : hold)
    // Of several uploads to one file only one remains, so the largest stands for them all.
    const heldByFile = new Map<string, number>()
    for (const other of others) heldByFile.set(other.file, Math.max(other.bytes, heldByFile.get(other.file) ?? 0))
    heldByFile.delete(file)
    const heldBytes = file === ALL_FILES ? 0 : [...heldByFile.values()].reduce((sum, each) => sum + each, 0)
    const used = this.storedBytes === null ? null : this.storedBytes + heldBytes
    if (limit !== undefined && bytes > (held?.bytes ?? 0) && (used === null || bytes > limit - used)) {
      this.#holds.delete(token)
      return { status: used === null ? 'unmeasured' : 'exceeded', used }
    }
    const locks = others.filter((other) => other.isLock)
    const isBlocked = locks.some((other) => other.file === file || other.file === ALL_FILES)
    const isLock = held?.isLock === true || (lock === true && !isBlocked)
    this.#holds.set(token, { file, bytes, isLock, expiresAt: this.#now + getHoldMs(file) })
    // A lock on all files keeps new changes out at once, and is ready when those under way have ended.
    const isBusy = lock === true && (!isLock || (file === ALL_FILES && locks.length > 0))
    return { status: isBusy ? 'busy' : 'ok', used }
  }

  #settle ({ token, change = 0, total, isUnknown }: Settle): Result {
    const hasLock = this.#holds.get(token)?.isLock === true
    this.#holds.delete(token)
    if (total !== undefined) {
      if (hasLock) this.storedBytes = total
      return { status: hasLock ? 'ok' : 'lost', used: null }
    }
    if (isUnknown === true || (change !== 0 && !hasLock)) {
      this.storedBytes = null
      // A measurement that is under way may have missed this change.
      for (const [each, { file }] of this.#holds) if (file === ALL_FILES) this.#holds.delete(each)
    } else if (this.storedBytes !== null) {
      this.storedBytes = this.storedBytes + change < 0 ? null : this.storedBytes + change
    }
    return { status: 'ok', used: null }
  }
}
