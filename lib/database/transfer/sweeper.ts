import type { FastifyBaseLogger } from 'fastify'
import type { Cluster } from '../cluster.js'
import { dropSource, settleCopies } from './cleanup.js'
import { Locks } from './locks.js'

const MIN_INTERVAL_MS = 1000
const MAX_INTERVAL_MS = 60_000

/** In the background, drops the sources whose time is up, and cleans up after transfers whose process has died. */
export class Sweeper {
  readonly #cluster: Cluster
  readonly #log: FastifyBaseLogger
  readonly #timer: NodeJS.Timeout
  #isRunning = false

  constructor (cluster: Cluster, log: FastifyBaseLogger, keepSourceFor: number) {
    this.#cluster = cluster
    this.#log = log
    const interval = Math.min(Math.max(keepSourceFor, MIN_INTERVAL_MS), MAX_INTERVAL_MS)
    this.#timer = setInterval(() => { this.#sweep() }, interval).unref()
  }

  stop (): void {
    clearInterval(this.#timer)
  }

  /** Never rejects. */
  async #sweep (): Promise<void> {
    if (this.#isRunning) return
    this.#isRunning = true
    const due = await this.#cluster.copies.listDue().catch((err: unknown) => this.#warn(err)) ?? []
    for (const tenantId of new Set(due.map((copy) => copy.tenantId))) {
      await this.#sweepTenant(tenantId).catch((err: unknown) => this.#warn(err, tenantId))
    }
    this.#isRunning = false
  }

  async #sweepTenant (tenantId: string): Promise<void> {
    const cluster = this.#cluster
    await Locks.use(cluster, tenantId, undefined, async (locks) => {
      if (!await locks.tryLockTenant()) return
      const isPurged = (await cluster.placements.get(tenantId))?.state === 'purged'
      await settleCopies(cluster, tenantId, async (copy) => {
        if (copy.isExpired || isPurged) await dropSource(cluster, copy)
      })
    })
  }

  #warn (err: unknown, tenantId?: string): undefined {
    if (!this.#cluster.isClosed) this.#log.warn({ err, tenantId }, 'could not clean up after a move; will try again')
  }
}
