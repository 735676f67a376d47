import type { SerializedScope } from '../../core/plugin-api/index.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { hasCode } from '../../shared/errors.js'
import { LONGEST_WAIT_MS } from './admission.js'
import type { Operate } from './bullmq-internals/scripts.js'
import { JobIds } from './format.js'
import type { ProcessorParts } from './processor.js'
import { classifyRefusal } from './refusals.js'

const POLL_MS = 500
/** How often a tenant that waits for a slot is checked. Its plan may have changed, or a worker may have died. */
const LIMIT_CHECK_MS = 1000
const BATCH = 100
const CONCURRENCY = 4
const RETURN_EVENTS = ['created', 'activated', 'restored'] as const

/**
 * Finds out when the parked jobs of a tenant can run again. The times of the checks are in Redis, so all workers share
 * the work, and none depends on a notification. A notification only makes a check come sooner.
 */
export class ParkedTenants {
  readonly #parts: ProcessorParts
  readonly #queues: Operate[] = []
  readonly #cleanups: Array<() => void> = []
  #isStopped = false

  constructor (parts: ProcessorParts) {
    this.#parts = parts
  }

  /** Checks on the tenants of a queue until `stop()`. */
  watch (name: string): void {
    const { tenancy, broker } = this.#parts
    if (this.#queues.length === 0) {
      for (const event of RETURN_EVENTS) {
        const listener = async ({ tenant }: { tenant: { id: string } }): Promise<void> =>
          await this.#onReturn(tenant.id, event !== 'created').catch((error: unknown) => this.#report(error))
        this.#cleanups.push(tenancy.on(event, listener, { remote: true }))
      }
    }
    const operate = broker.operations(name)
    this.#queues.push(operate)

    let timer: NodeJS.Timeout | undefined
    let isFirst = true
    const poll = async (): Promise<void> => {
      try {
        // Tenants may have returned while no worker ran.
        if (isFirst) await operate('hastenChecks')
        isFirst = false
        await this.#runDueChecks(operate)
      } catch (error) {
        this.#report(error)
      }
      if (!this.#isStopped) timer = setTimeout(poll, POLL_MS).unref()
    }
    timer = setTimeout(poll, 0).unref()
    this.#cleanups.push(() => clearTimeout(timer))
  }

  stop (): void {
    this.#isStopped = true
    for (const cleanup of this.#cleanups) cleanup()
  }

  async #runDueChecks (operate: Operate): Promise<void> {
    const now = Date.now()
    for (let due = BATCH; due === BATCH && !this.#isStopped;) {
      const [count, claimed] = await operate('claimChecks', now, BATCH, LIMIT_CHECK_MS, LONGEST_WAIT_MS)
      await forEachLimited(claimed, CONCURRENCY, async ([tag, scope]) => {
        if (!this.#isStopped) await this.#check(operate, tag, JSON.parse(scope))
      })
      due = count
    }
  }

  async #check (operate: Operate, tag: string, tenant: SerializedScope): Promise<void> {
    const { tenancy, api } = this.#parts
    let limit: number | undefined
    let isEntered = false
    try {
      await tenancy.runSerialized(tenant, async (scope) => {
        isEntered = true
        if (tenant.tenantId !== null) limit = (await api.getLimits(scope)).jobConcurrency
      })
    } catch (error) {
      const refusal = isEntered ? 'temporary' : await classifyRefusal(tenancy, tenant, error)
      if (refusal === 'deleted') await operate('noteDeleted', tag, Date.now())
      // After any other refusal the jobs are let go, and fail.
      if (refusal === 'deleted' || refusal === 'temporary') return
    }
    await (limit === undefined ? operate('unblock', tag) : operate('unblock', tag, limit))
  }

  /** A tenant's status can also hold back the tenants below it. */
  async #onReturn (id: string, mayHaveDescendants: boolean): Promise<void> {
    await this.#hasten(id)
    const descendants = mayHaveDescendants ? await this.#parts.tenancy.tenants.descendants(id).catch(() => []) : []
    for (const tenant of descendants) await this.#hasten(tenant.id)
    for (const operate of this.#queues) await this.#runDueChecks(operate)
  }

  async #hasten (tenantId: string): Promise<void> {
    const { tenancy } = this.#parts
    const scope = await tenancy.runSerialized({ v: 1, tenantId }, () => tenancy.serialize()).catch(() => undefined)
    if (scope === undefined || this.#isStopped) return
    const { tag } = new JobIds(scope)
    await Promise.all(this.#queues.map(async (operate) => await operate('hastenChecks', tag)))
  }

  /** An outage is logged once by the connection. */
  #report (err: unknown): void {
    const level = this.#isStopped || hasCode(err, 'REDIS_UNAVAILABLE') ? 'debug' : 'error'
    this.#parts.log[level]({ err }, 'could not check the tenants whose jobs are parked')
  }
}
