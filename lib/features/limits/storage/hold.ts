import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import type { UsageGateway } from '../gateway.js'
import { getHoldMs, HOLD_MS, type Account, type Result, type Settle } from '../stores/store.js'

/** This is longer than a hold lasts, so a waiter outlives the lock of a process that has died. */
const LOCK_WAIT_MS = 2 * HOLD_MS
const MAX_POLL_MS = 100
const RELEASE_RETRY_MS = 500

export function filesBusy (): TenancyError {
  return new TenancyError(
    'USAGE_UNAVAILABLE',
    "The tenant's files are being counted or changed by another call. Try again",
    { retryAfter: 5 }
  )
}

/**
 * A claim in the usage store on some of a tenant's allowance, and then on the right to change one file. It is renewed
 * until it is settled, and so expires only if its process dies or loses the store.
 */
export class Hold {
  /** How many bytes the store has granted. */
  bytes = 0
  /** Whether the store failed in the last call. */
  hasLostStore = false
  readonly #gateway: UsageGateway
  readonly #account: Account
  readonly #file: string
  readonly #token = randomUUID()
  #heartbeat: NodeJS.Timeout | undefined

  constructor (gateway: UsageGateway, account: Account, file: string) {
    this.#gateway = gateway
    this.#account = account
    this.#file = file
  }

  /** After `exceeded` and `unmeasured`, the hold has no bytes and no lock. */
  async reserve (bytes: number, limit?: number, lock?: boolean): Promise<Result> {
    const token = this.#token
    this.#heartbeat ??= setInterval(() => {
      this.#gateway.apply(this.#account, { type: 'renew', token }).catch(() => {})
    }, getHoldMs(this.#file) / 3).unref()
    this.hasLostStore = true
    const result =
      await this.#gateway.apply(this.#account, { type: 'reserve', token, file: this.#file, bytes, limit, lock })
    this.hasLostStore = false
    this.bytes = result.status === 'ok' || result.status === 'busy' ? bytes : 0
    return result
  }

  /** Waits for the lock. `limit` matters only if the hold has expired, and has to claim its bytes again. */
  async lock (limit?: number): Promise<Result> {
    const deadline = performance.now() + LOCK_WAIT_MS
    for (let delay = 4; ; delay = Math.min(delay * 2, MAX_POLL_MS)) {
      const result = await this.reserve(this.bytes, limit, true)
      if (result.status !== 'busy') return result
      if (performance.now() > deadline) throw filesBusy()
      await sleep(delay * (0.5 + Math.random() / 2))
    }
  }

  /** Ends the hold, and resolves to whether the store has taken the outcome. It never rejects. */
  async settle (outcome: Pick<Settle, 'change' | 'total' | 'isUnknown'> = {}): Promise<boolean> {
    if (this.#heartbeat === undefined) return false
    clearInterval(this.#heartbeat)
    this.#heartbeat = undefined
    const settled = this.#gateway.apply(this.#account, { type: 'settle', token: this.#token, ...outcome })
      .then(({ status }) => status === 'ok', (error: unknown) => {
        const mayHaveChanged = outcome.change !== undefined || outcome.isUnknown === true
        if (hasCode(error, 'USAGE_UNAVAILABLE')) this.#releaseAfterOutage(mayHaveChanged)
        return false
      })
    // The caller has waited for the store's time limit once already.
    return this.hasLostStore ? false : await settled
  }

  /** A lock that is left to expire would hold up the tenant's uploads for seconds after the store is back. */
  async #releaseAfterOutage (isUnknown: boolean): Promise<void> {
    for (const expiry = performance.now() + HOLD_MS; performance.now() < expiry;) {
      await sleep(RELEASE_RETRY_MS, undefined, { ref: false })
      const isOver = await this.#gateway.apply(this.#account, { type: 'settle', token: this.#token, isUnknown })
        .then(() => true, (error: unknown) => !hasCode(error, 'USAGE_UNAVAILABLE'))
      if (isOver) return
    }
  }
}
