// What the memory, Postgres and Redis stores of usage have in common. Days and expiry follow the store's own clock, so
// processes agree on them whatever their clocks say.
import type { Quota } from '../../../core/scope/limits.js'
import { DAY_MS, type DayRange } from '../periods.js'

/** How long each day's counts are kept. */
export const HISTORY_DAYS = 400
export const IDEMPOTENCY_MS = 7 * DAY_MS
/** How long a store remembers a purge, and the last batch of a process, in order to refuse late or repeated writes. */
export const MARK_MS = 35 * DAY_MS
/** A hold that is not renewed for this long belongs to a process that has died. */
export const HOLD_MS = 15_000
/** The `file` of a hold that locks all of a tenant's files. */
export const ALL_FILES = '*'
/** A hold on all files expires sooner, because all of the tenant's uploads wait for that hold. */
export const ALL_FILES_HOLD_MS = 4000

export function getHoldMs (file: string): number {
  return file === ALL_FILES ? ALL_FILES_HOLD_MS : HOLD_MS
}

/** Usage is stored by id. The incarnation only tells whether this very tenant has been purged. */
export interface Account {
  readonly id: string
  /** Empty if the registry did not create the tenant. */
  readonly incarnation: string
}

/** Adds to a quota. `key` is a hash of the name and the idempotency key. */
export interface Add extends Quota {
  readonly type: 'add'
  readonly name: string
  readonly amount: number
  readonly key?: string
}

/**
 * Creates or renews a *hold*: the claim of one unfinished change of a file on `bytes` more than the file has now. With
 * `lock`, the hold also becomes the only one that may change that file, or the answer is `busy`. A hold that grows past
 * `limit` is removed.
 */
export interface Reserve {
  readonly type: 'reserve'
  readonly token: string
  readonly file: string
  readonly bytes: number
  readonly limit?: number
  readonly lock?: boolean
}

/** Gives a hold more time, if it still exists. */
export interface Renew {
  readonly type: 'renew'
  readonly token: string
}

/**
 * Removes a hold. `change` is added to the stored bytes, and `total` replaces them. Both need the hold's lock. After a
 * change without it, or one that is `isUnknown`, the files have to be measured again.
 */
export interface Settle {
  readonly type: 'settle'
  readonly token: string
  readonly change?: number
  readonly total?: number
  readonly isUnknown?: boolean
}

export type Operation = Add | Reserve | Renew | Settle

export interface Result {
  readonly status: 'ok' | 'exceeded' | 'conflict' | 'too-many-names' | 'busy' | 'unmeasured' | 'lost'
  /**
   * For `add`, the use in the quota's period. For `reserve`, the stored bytes and what is held for other files, or only
   * the stored bytes for a hold on all files. It is `null` if the files have not been measured.
   */
  readonly used: number | null
}

/** The use of one quota in each period that a plan could choose. `day` is when it last changed. */
export interface QuotaUse {
  day: number
  inDay: number
  inMonth: number
  total: number
}

/** What one process counted for one tenant on one day. `since` is the time of the first count. */
export interface DayCounts {
  readonly account: Account
  readonly day: number
  readonly since: number
  readonly counts: Readonly<Record<string, number>>
}

/** A process numbers its batches from 1, and sends the next only after the store has confirmed the last. */
export interface Batch {
  readonly writer: string
  readonly sequence: number
  readonly entries: readonly DayCounts[]
}

export interface AccountUsage {
  readonly quotas: ReadonlyMap<string, QuotaUse>
  /** The sums of the counters and of the quotas' changes, over the days that were asked for. */
  readonly counts: ReadonlyMap<string, number>
  readonly storedBytes: number | null
}

export interface Reading {
  readonly now: number
  /** The last batch of the writer that the counts include, or 0. */
  readonly sequence: number
  /** `null` for a tenant that has been purged. */
  readonly accounts: ReadonlyArray<AccountUsage | null>
}

export interface UsageStore {
  readonly kind: 'memory' | 'postgres' | 'redis'
  /** Is added to the store's clock, in milliseconds. Only tests set it, to reach another day. */
  clockShift: number
  /** Runs the operations in order, with no other process's in between. `results` is `null` for a purged tenant. */
  apply (account: Account, operations: readonly Operation[]): Promise<{ now: number, results: Result[] | null }>
  /** Adds the counts, unless it has had this batch before. It leaves out those of purged tenants. */
  flush (batch: Batch): Promise<{ now: number }>
  /** Reads everything as of one moment. */
  read (accounts: readonly Account[], days: DayRange, writer: string): Promise<Reading>
  purge (account: Account): Promise<void>
  /** Removes what has expired, if the store does not do so by itself. Resolves to `true` if there is more. */
  sweep (): Promise<boolean>
  /** Rejects unless the store can be written to. */
  check (): Promise<void>
  close (): Promise<void>
}
