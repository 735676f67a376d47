import type { FastifyBaseLogger } from 'fastify'
import { closed, TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { withDeadline } from '../../shared/time.js'
import { isDynamicServerName, parseFoundServer } from '../server-settings.js'
import type { DatabaseSettings, ServerSettings } from '../settings.js'
import type { ConnectionStats } from '../types.js'
import { DynamicServer, type DynamicServerHost } from './dynamic-server.js'
import { Server } from './server.js'

/** What is needed to call the app's functions. */
export interface AppContext {
  /** Runs work outside any tenant's scope. */
  readonly detach: <T>(work: () => T) => T
  readonly log?: FastifyBaseLogger
}

const SWEEP_MS = 30_000

function lookupFailed (name: string, reason: string, cause?: unknown): TenancyError {
  const message = `The servers function gave no options for the server ${quote(name)}: ${reason}`
  return new TenancyError('DATABASE_UNAVAILABLE', message, { cause, retryAfter: 1 })
}

/** The app's servers by name: the fixed ones of the options, and the dynamic ones of a `servers` function. */
export class Servers {
  readonly #settings: DatabaseSettings
  readonly #app: AppContext
  readonly #fixed: ReadonlyMap<string, Server>
  /**
   * A name keeps its object, and so its one pool, for as long as anything refers to it, such as a cached binding. After
   * that it is garbage-collected.
   */
  readonly #dynamic = new Map<string, WeakRef<DynamicServer>>()
  readonly #collected = new FinalizationRegistry<string>((name) => {
    if (this.#dynamic.get(name)?.deref() === undefined) this.#dynamic.delete(name)
  })

  /** The dynamic servers that may have connections. */
  readonly #active = new Set<DynamicServer>()
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  readonly #host: DynamicServerHost = {
    lookUp: async (name) => await this.#app.detach(async () => await this.#lookUp(name)),
    onActive: (server) => {
      this.#active.add(server)
      this.#timer ??= this.#app.detach(() => setInterval(() => this.sweep(), SWEEP_MS).unref())
    },
    onRefreshError: ({ name }, err) => {
      if (!this.#isClosed) this.#app.log?.warn({ err, server: name }, 'could not refresh the options of a server')
    }
  }

  constructor (settings: DatabaseSettings, app: AppContext) {
    this.#settings = settings
    this.#app = app
    this.#fixed = new Map(
      [...settings.servers].map(([name, server]) => [name, new Server(name, server, settings.acquireTimeout)])
    )
  }

  /** With a `servers` function, a name that it does not know fails only when the server is used. */
  get (name: string): Server {
    const server = this.#fixed.get(name) ?? this.#findDynamic(name)
    if (server !== undefined) return server
    const message = `A tenant is on the server ${quote(name)}, which is not in servers. Add it back`
    throw new TenancyError('BAD_OPTION', message)
  }

  /** Always asks the `servers` function, so that a server counts from the moment that it is added or removed. */
  async has (name: string): Promise<boolean> {
    return this.#fixed.has(name) || (isDynamicServerName(name) && await this.#findDynamic(name)?.refresh() === true)
  }

  /** Lets go of the dynamic servers that have been idle since the last sweep, and refreshes the others' options. */
  sweep (): void {
    for (const server of this.#active) {
      if (server.releaseIfIdle()) this.#active.delete(server)
      else server.refreshInBackground()
    }
    if (this.#active.size === 0) this.#stopTimer()
  }

  stats (): Record<string, ConnectionStats> {
    return Object.fromEntries([...this.#fixed.values(), ...this.#active].map(({ name, pool }) => [name, pool.stats()]))
  }

  async close (graceMs: number): Promise<void> {
    this.#isClosed = true
    this.#stopTimer()
    const dynamic = [...this.#dynamic.values()].flatMap((reference) => reference.deref() ?? [])
    await Promise.all([...this.#fixed.values(), ...dynamic].map(async ({ pool }) => await pool.close(graceMs)))
  }

  #findDynamic (name: string): DynamicServer | undefined {
    if (this.#settings.findServer === undefined) return undefined
    let server = this.#dynamic.get(name)?.deref()
    if (server === undefined) {
      server = new DynamicServer(name, this.#settings.acquireTimeout, this.#host)
      this.#dynamic.set(name, new WeakRef(server))
      this.#collected.register(server, name)
    }
    return server
  }

  async #lookUp (name: string): Promise<ServerSettings | undefined> {
    const { findServer, acquireTimeout } = this.#settings
    if (this.#isClosed) throw closed()
    const finding = (async () => await findServer?.(name))().catch(() => {
      throw lookupFailed(name, 'it threw. Its error may hold credentials and is left out, so log it in the function')
    })
    const found = await withDeadline(finding, acquireTimeout, () =>
      lookupFailed(name, `it did not answer in ${acquireTimeout} ms`))
    if (this.#isClosed) throw closed()
    if (found === undefined || found === null) return undefined
    try {
      return parseFoundServer(this.#settings.servers, name, found)
    } catch (cause) {
      throw lookupFailed(name, 'what it returned cannot be used', cause)
    }
  }

  #stopTimer (): void {
    clearInterval(this.#timer)
    this.#timer = undefined
  }
}
