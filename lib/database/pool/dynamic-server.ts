import { performance } from 'node:perf_hooks'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { ServerSettings } from '../settings.js'
import type { Connection, Endpoint } from './connection.js'
import { Server, type AcquireOptions } from './server.js'
import type { Requester } from './fair-shares.js'

/** For how long a failed lookup is repeated to callers, and the least time between lookups after failed connections. */
const RETRY_MS = 1000

export interface DynamicServerHost {
  /** Asks the app's `servers` function. Resolves to `undefined` if there is no such server. */
  lookUp (name: string): Promise<ServerSettings | undefined>
  /** The server has options, and may open connections from now on. */
  onActive (server: DynamicServer): void
  /** A lookup has failed, and the server goes on with the options that it had. */
  onRefreshError (server: DynamicServer, error: unknown): void
}

/** A server whose options come from the app's `servers` function. They are looked up when it is first used. */
export class DynamicServer extends Server {
  readonly #host: DynamicServerHost
  #isActive = false
  #wasUsed = false
  #lookup: Promise<boolean> | undefined
  #lookedUpAt = -Infinity
  /** Why the last lookup gave no options. */
  #failure: unknown

  constructor (name: string, acquireTimeout: number, host: DynamicServerHost) {
    super(name, undefined, acquireTimeout)
    this.#host = host
  }

  override acquire (
    requester: Requester,
    endpoint: Endpoint,
    options?: AcquireOptions
  ): Connection | Promise<Connection> {
    this.#wasUsed = true
    if (this.#isActive) return super.acquire(requester, endpoint, options)
    return this.loadSettings().then(() => super.acquire(requester, endpoint, options))
  }

  override async loadSettings (): Promise<ServerSettings> {
    this.#wasUsed = true
    if (this.#isActive) return this.settings
    const hasJustFailed = this.#failure !== undefined && this.#lookup === undefined && this.#isLookupRecent()
    if (hasJustFailed || !await this.refresh()) throw this.#failure
    return this.settings
  }

  /** Looks the options up again, and resolves to whether the server exists. Concurrent calls share one lookup. */
  async refresh (): Promise<boolean> {
    return await (this.#lookup ??= this.#lookUp().finally(() => {
      this.#lookup = undefined
      this.#lookedUpAt = performance.now()
    }))
  }

  /**
   * Closes the connections, unless the server is in use or has been since the last call. Returns whether it did. The
   * next use then looks the options up again.
   */
  releaseIfIdle (): boolean {
    const { inUse, waiting } = this.pool.stats()
    const isIdle = !this.#wasUsed && inUse + waiting === 0 && this.#lookup === undefined
    this.#wasUsed = false
    if (isIdle) this.#deactivate()
    return isIdle
  }

  /** For a server that is in use. Statements do not wait for this. */
  refreshInBackground (): void {
    // The lookup has recorded its own failure.
    if (this.#isActive) this.refresh().catch(() => {})
  }

  /** The password or the address may have changed. */
  protected override onConnectionFailure (): void {
    if (!this.#isLookupRecent()) this.refreshInBackground()
  }

  #isLookupRecent (): boolean {
    return performance.now() - this.#lookedUpAt < RETRY_MS
  }

  async #lookUp (): Promise<boolean> {
    let settings: ServerSettings | undefined
    try {
      settings = await this.#host.lookUp(this.name)
    } catch (error) {
      if (this.#isActive) {
        this.#host.onRefreshError(this, error)
        return true
      }
      this.#failure = error
      throw error
    }
    if (settings === undefined) {
      const message = `A tenant is on the server ${quote(this.name)}, which the servers function does not know`
      this.#failure = new TenancyError('DATABASE_UNAVAILABLE', `${message}. Add it back`, { retryAfter: 1 })
      this.#deactivate()
      return false
    }
    this.configure(settings)
    this.#failure = undefined
    this.#isActive = true
    this.#host.onActive(this)
    return true
  }

  #deactivate (): void {
    this.#isActive = false
    this.pool.expireAll()
  }
}
