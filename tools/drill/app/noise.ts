// What a noisy tenant does in one process.
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import { errors, type Scope } from 'fastify-tenancy'
import type { Redis } from 'ioredis'
import { NOISE, QUEUE } from '../protocol.js'

export class Noise {
  readonly #app: FastifyInstance
  readonly #redis: Redis
  readonly #transactions: Array<Promise<unknown>> = []
  readonly #mostRunningJobs = new Map<string, number>()
  #ending = new AbortController()

  constructor (app: FastifyInstance, redis: Redis) {
    this.#app = app
    this.#redis = redis
  }

  /** Adds the jobs, and begins transactions that last until `end`. */
  async start (id: string): Promise<void> {
    const { tenancy } = this.#app
    const { signal } = this.#ending
    const jobs = Array.from({ length: NOISE.jobs }, () => ({ name: NOISE.jobName, data: null }))
    await tenancy.run(id, async ({ queue }) => await queue(QUEUE).addBulk(jobs))
    const hold = async (): Promise<void> => {
      while (!signal.aborted) await sleep(20)
    }
    for (let count = 0; count < NOISE.transactions; count++) {
      this.#transactions.push((async () => {
        // A transaction that gets no connection in time asks again.
        while (!signal.aborted) await tenancy.run(id, ({ db }) => db.transaction(hold)).catch(() => sleep(20))
      })())
    }
  }

  async end (): Promise<void> {
    this.#ending.abort()
    await Promise.all(this.#transactions.splice(0))
    this.#ending = new AbortController()
  }

  /** The running jobs are counted in Redis, so that both processes see them. */
  async runJob ({ tenant: { id } }: Scope): Promise<void> {
    const key = `drill:running:${id}`
    const running = await this.#redis.incr(key)
    this.#mostRunningJobs.set(id, Math.max(this.getMostRunningJobs(id), running))
    await sleep(NOISE.jobMs)
    await this.#redis.decr(key)
  }

  getMostRunningJobs (id: string): number {
    return this.#mostRunningJobs.get(id) ?? 0
  }

  /** Tries to use the whole quota at once, and resolves to how much of it was granted. */
  async spendQuota (id: string): Promise<number> {
    const outcomes = await this.#app.tenancy.run(id, async ({ usage }) =>
      await Promise.allSettled(Array.from({ length: NOISE.quota }, async () => await usage.add('calls'))))
    const refusals = outcomes.flatMap((outcome) => outcome.status === 'rejected' ? [outcome.reason] : [])
    const other = refusals.find((reason) => !(reason instanceof errors.FST_TENANCY_QUOTA_EXCEEDED))
    if (other !== undefined) throw other
    return NOISE.quota - refusals.length
  }
}
