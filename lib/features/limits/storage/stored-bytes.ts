import { randomUUID } from 'node:crypto'
import { getState } from '../../../core/scope/state.js'
import type { StorageSource } from '../../../core/scope/storage-tracking.js'
import type { TenantHandle } from '../../../core/scope/tenant-handles.js'
import type { Scope } from '../../../core/scope/types.js'
import { option } from '../../../shared/checks.js'
import { hasCode } from '../../../shared/errors.js'
import { toAccount, type UsageGateway } from '../gateway.js'
import { ALL_FILES, type Account } from '../stores/store.js'
import { filesBusy, Hold } from './hold.js'

const MEASURE_ATTEMPTS = 3

type Detach = <T>(work: () => T) => T

/**
 * Measures a tenant's files when the store does not know their size: at first, after a restore, and after any change
 * that the store may have missed.
 */
export class StoredBytes {
  readonly #gateway: UsageGateway
  readonly #sources: ReadonlyArray<() => StorageSource>
  readonly #retryMs: number
  readonly #detach: Detach
  readonly #measuring = new Map<TenantHandle, Promise<number>>()
  /** The tenants, by id, whose files changed while the store could not be told. */
  readonly #missed = new Map<string, Account>()
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  /** `sources` is live, since a plugin that stores files may be registered later. */
  constructor (gateway: UsageGateway, sources: ReadonlyArray<() => StorageSource>, retryMs: number, detach: Detach) {
    this.#gateway = gateway
    this.#sources = sources
    this.#retryMs = retryMs
    this.#detach = detach
  }

  get hasSources (): boolean {
    return this.#sources.length > 0
  }

  /** Throws if a measurement would miss files. */
  async check (scope: Scope): Promise<void> {
    for (const source of this.#sources) await source().check?.(scope)
  }

  /** A process that stores no files cannot measure them, and takes an unknown size as 0. */
  async measureIfUnknown (scope: Scope): Promise<number> {
    if (!this.hasSources) return 0
    const handle = getState(scope).requireTenant()
    const measuring = this.#measuring.get(handle) ??
      this.measure(scope, false).then(({ bytes }) => bytes).finally(() => this.#measuring.delete(handle))
    this.#measuring.set(handle, measuring)
    return await measuring
  }

  /** A process that may lack some of the files, such as a worker with no volume, does not store what it finds. */
  async measureForReading (scope: Scope): Promise<number> {
    const seesAllFiles = await this.check(scope).then(() => true, () => false)
    return seesAllFiles ? await this.measureIfUnknown(scope) : await this.#addUp(scope)
  }

  /** No file of the tenant changes meanwhile, in any process. `before` is what the store had. */
  async measure (scope: Scope, evenIfKnown: boolean): Promise<{ bytes: number, before: number | null }> {
    const account = toAccount(getState(scope).requireTenant())
    for (let attempt = 0; attempt < MEASURE_ATTEMPTS; attempt++) {
      const hold = new Hold(this.#gateway, account, ALL_FILES)
      try {
        const { used: before } = await hold.lock()
        if (before !== null && !evenIfKnown) return { bytes: before, before }
        const bytes = await this.#addUp(scope)
        if (await hold.settle({ total: bytes })) return { bytes, before }
      } finally {
        await hold.settle()
      }
    }
    throw filesBusy()
  }

  /** Remembers to tell the store, when it is back, that the tenant's files must be measured again. */
  addMissedChange (account: Account): void {
    this.#missed.set(account.id, { ...account })
    this.#schedule()
  }

  async reportMissedChanges ({ id }: Account): Promise<void> {
    const missed = this.#missed.get(id)
    if (missed === undefined) return
    await this.#gateway.apply(missed, { type: 'settle', token: randomUUID(), isUnknown: true }).catch((error) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    })
    // Another change may have been missed meanwhile.
    if (this.#missed.get(id) === missed) this.#missed.delete(id)
  }

  /** Resolves to the ids of the tenants whose count stays wrong. */
  async close (): Promise<string[]> {
    this.#isClosed = true
    clearTimeout(this.#timer)
    await this.#reportAll()
    return [...this.#missed.keys()]
  }

  async #addUp (scope: Scope): Promise<number> {
    let bytes = 0
    for (const source of this.#sources) {
      bytes += option.integer('The result of measure', await source().measure(scope), 0)
    }
    return bytes
  }

  async #reportAll (): Promise<void> {
    try {
      for (const account of [...this.#missed.values()]) await this.reportMissedChanges(account)
    } catch {
      // The store is still down, and the rest stay in the list.
    }
  }

  #schedule (): void {
    if (this.#timer !== undefined || this.#isClosed) return
    this.#timer = this.#detach(() => setTimeout(async () => {
      await this.#reportAll()
      this.#timer = undefined
      if (this.#missed.size > 0) this.#schedule()
    }, this.#retryMs).unref())
  }
}
