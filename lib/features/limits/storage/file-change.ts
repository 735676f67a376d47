import { getState } from '../../../core/scope/state.js'
import type { TrackedFile } from '../../../core/scope/storage-tracking.js'
import type { Scope } from '../../../core/scope/types.js'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import { toAccount } from '../gateway.js'
import { toDigest } from '../names.js'
import type { Account, Result } from '../stores/store.js'
import type { UsageParts } from '../usage.js'
import { filesBusy, Hold } from './hold.js'

/** An upload tells the store of its size after this many bytes, or after an eighth of its size if that is more. */
const STEP_BYTES = 1024 * 1024
const ATTEMPTS = 5

/**
 * One write or deletion of a file. While bytes arrive, `grow` reserves those that the file gains. `lock` then makes it
 * the file's only change, so that the old size is certain, and `end` adds the difference to the stored bytes.
 *
 * It reserves only bytes that have arrived, so uploads that fit together never refuse each other.
 */
export class FileChange {
  readonly #parts: UsageParts
  readonly #scope: Scope
  readonly #file: TrackedFile
  readonly #limit: number | undefined
  readonly #account: Account
  readonly #hold: Hold
  #oldSize: number | undefined
  /** How much the file could grow when the store last answered. */
  #room = 0
  /** Is set once the file may change. */
  #newSize: number | undefined

  constructor (parts: UsageParts, scope: Scope, file: TrackedFile, limit: number | undefined) {
    this.#parts = parts
    this.#scope = scope
    this.#file = file
    this.#limit = limit
    this.#account = toAccount(getState(scope).requireTenant())
    this.#hold = new Hold(parts.gateway, this.#account, toDigest(file.name))
  }

  get hasLostStore (): boolean {
    return this.#hold.hasLostStore
  }

  /** `size` is how many bytes have arrived. */
  async grow (size: number): Promise<void> {
    const limit = this.#limit
    if (limit === undefined) return
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const oldSize = this.#oldSize ??= await this.#file.size()
      const growth = size - oldSize
      const held = this.#hold.bytes
      if (growth <= held || (growth <= this.#room && growth - held < Math.max(STEP_BYTES, held / 8))) return
      await this.#parts.storedBytes.reportMissedChanges(this.#account)
      const result = await this.#hold.reserve(growth, limit)
      this.#room = result.status === 'ok' ? limit - (result.used ?? 0) : 0
      if (result.status === 'ok') return
      // Another upload to this file may have ended meanwhile, and its bytes would be replaced.
      if (result.status === 'exceeded' && (this.#oldSize = await this.#file.size()) > oldSize) continue
      await this.#measureOrRefuse(result)
    }
    throw filesBusy()
  }

  /** When this resolves, the file may be replaced by one of `size` bytes. */
  async lock (size: number): Promise<void> {
    try {
      await this.#lockAndReserve(size)
    } catch (error) {
      // With no limit to enforce, the change goes on without the store, and the files are measured again later.
      if (this.#limit !== undefined || !this.#hold.hasLostStore) throw error
      // The store has purged the tenant. A purge that is run again may still delete files, but nothing may add one.
      if (size > 0 && hasCode(error, 'NOT_FOUND')) throw error
    }
    // The tenant may have been purged during the wait.
    getState(this.#scope).requireTenant()
    this.#newSize = size
  }

  /** It never rejects, because the file is what it is by now. */
  async end (hasSucceeded: boolean): Promise<void> {
    const hold = this.#hold
    if (this.#newSize === undefined) {
      await hold.settle()
      return
    }
    // A driver may fail after it has changed the file.
    const size = hasSucceeded ? this.#newSize : await this.#file.size().catch(() => undefined)
    const isKnown = size !== undefined && !hold.hasLostStore
    if (await hold.settle(isKnown ? { change: size - (this.#oldSize ?? 0) } : { isUnknown: true })) return
    this.#parts.storedBytes.addMissedChange(this.#account)
  }

  async #lockAndReserve (size: number): Promise<void> {
    const hold = this.#hold
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      let result = await hold.lock(this.#limit)
      if (result.status === 'ok') {
        this.#oldSize = await this.#file.size()
        const growth = size - this.#oldSize
        if (this.#limit !== undefined && growth > hold.bytes) result = await hold.reserve(growth, this.#limit)
      }
      if (result.status === 'ok') return
      await this.#measureOrRefuse(result)
    }
    throw filesBusy()
  }

  async #measureOrRefuse ({ status, used }: Result): Promise<void> {
    if (status === 'exceeded') {
      throw new TenancyError(
        'QUOTA_EXCEEDED',
        `The limit storageBytes allows ${this.#limit} bytes. With ${used} used, there is no room for this file`
      )
    }
    await this.#parts.storedBytes.measureIfUnknown(this.#scope)
  }
}
