import { addCounts } from '../names.js'
import { toDay, type DayRange } from '../periods.js'
import { AccountState, type StoredState } from './account-state.js'
import { isPurged, toPurgeMark } from './purge-marks.js'
import {
  IDEMPOTENCY_MS, MARK_MS, type Account, type AccountUsage, type Batch, type Operation, type Reading, type Result,
  type UsageStore
} from './store.js'

/** Only `usage.get()` reads this store, and it looks back one month at most. */
const KEPT_DAYS = 31

interface TenantUsage {
  state: StoredState
  readonly days: Map<number, Map<string, number>>
  readonly keys: Map<string, { readonly amount: number, readonly expiresAt: number }>
}

export class MemoryUsageStore implements UsageStore {
  readonly kind = 'memory'
  clockShift = 0
  readonly #tenants = new Map<string, TenantUsage>()
  readonly #purges = new Map<string, number>()
  readonly #sequences = new Map<string, number>()

  async apply (account: Account, operations: readonly Operation[]): Promise<{ now: number, results: Result[] | null }> {
    const now = this.#now()
    if (this.#isPurged(account)) return { now, results: null }
    const tenant = this.#getOrCreate(account.id)
    const state = new AccountState(tenant.state, now)
    const results = state.apply(operations, (key) => {
      const found = tenant.keys.get(key)
      return found !== undefined && found.expiresAt > now ? found.amount : undefined
    })
    tenant.state = state.toJSON()
    this.#count(tenant, toDay(now), [...state.counts])
    for (const [key, amount] of state.newKeys) tenant.keys.set(key, { amount, expiresAt: now + IDEMPOTENCY_MS })
    return { now, results }
  }

  async flush ({ writer, sequence, entries }: Batch): Promise<{ now: number }> {
    if (sequence > (this.#sequences.get(writer) ?? 0)) {
      this.#sequences.set(writer, sequence)
      for (const { account, day, since, counts } of entries) {
        if (!this.#isPurged(account, since)) this.#count(this.#getOrCreate(account.id), day, Object.entries(counts))
      }
    }
    return { now: this.#now() }
  }

  async read (accounts: readonly Account[], { from, to }: DayRange, writer: string): Promise<Reading> {
    const now = this.#now()
    const read = (account: Account): AccountUsage | null => {
      if (this.#isPurged(account)) return null
      const tenant = this.#tenants.get(account.id)
      const { quotas, storedBytes } = new AccountState(tenant?.state ?? {}, now)
      const counts = new Map<string, number>()
      for (const [day, each] of tenant?.days ?? []) if (day >= from && day <= to) addCounts(counts, each)
      return { quotas, counts, storedBytes }
    }
    return { now, sequence: this.#sequences.get(writer) ?? 0, accounts: accounts.map(read) }
  }

  async purge (account: Account): Promise<void> {
    this.#purges.set(toPurgeMark(account), this.#now())
    this.#tenants.delete(account.id)
  }

  async sweep (): Promise<boolean> {
    const now = this.#now()
    for (const [mark, at] of this.#purges) if (at < now - MARK_MS) this.#purges.delete(mark)
    for (const [id, { state, days, keys }] of this.#tenants) {
      for (const day of days.keys()) if (day < toDay(now) - KEPT_DAYS) days.delete(day)
      for (const [key, { expiresAt }] of keys) if (expiresAt <= now) keys.delete(key)
      if (days.size === 0 && Object.keys(state).length === 0) this.#tenants.delete(id)
    }
    return false
  }

  async check (): Promise<void> {}

  async close (): Promise<void> {
    this.#tenants.clear()
  }

  #now (): number {
    return Date.now() + this.clockShift
  }

  #isPurged (account: Account, since?: number): boolean {
    return this.#purges.size > 0 && isPurged(account, this.#purges.get(toPurgeMark(account)), since)
  }

  #getOrCreate (id: string): TenantUsage {
    let tenant = this.#tenants.get(id)
    if (tenant === undefined) this.#tenants.set(id, tenant = { state: {}, days: new Map(), keys: new Map() })
    return tenant
  }

  #count ({ days }: TenantUsage, day: number, counts: Array<[string, number]>): void {
    const sums = days.get(day)
    if (sums !== undefined) addCounts(sums, counts)
    else if (counts.length > 0) days.set(day, new Map(counts))
  }
}
