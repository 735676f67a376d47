import type { Job as BullJob } from 'bullmq'
import { withDeadline } from '../../shared/time.js'
import type { Operate } from './bullmq-internals/scripts.js'
import { JobIds, toStoredTenant, type Envelope } from './format.js'

export const FIRST_WAIT_MS = 500
export const LONGEST_WAIT_MS = 30_000
/** How long a worker waits for Redis before it looks whether the app is closing. */
const REPLY_WAIT_MS = 500

class NoReply extends Error {}

/** Redis finds a job's tenant by its id. Jobs without their tenant's tag share one state, which must stay unset. */
const hasTag = ({ id = '', data }: BullJob<Envelope>): boolean => new JobIds(data.scope).hasTag(id)

/** The wait doubles each time that the same job is refused. */
function toWait ({ attemptsStarted, attemptsMade }: BullJob): number {
  return Math.min(FIRST_WAIT_MS * 2 ** Math.max(attemptsStarted - attemptsMade - 1, 0), LONGEST_WAIT_MS)
}

/**
 * Starts or puts back a job that a worker has taken. It uses the workers' connection, which sends a command again after
 * an outage. If the command is lost all the same, the job's lock expires and BullMQ recovers the job as stalled.
 */
export class Admission {
  readonly #operate: Operate
  readonly #isStopping: () => boolean
  readonly #onError: (error: unknown) => void

  constructor (operate: Operate, isStopping: () => boolean, onError: (error: unknown) => void) {
    this.#operate = operate
    this.#isStopping = isStopping
    this.#onError = onError
  }

  /** Whether the job may start under its tenant's `jobConcurrency`. If not, it waits for a slot. */
  async admit (job: BullJob<Envelope>, limit: number): Promise<boolean> {
    if (!hasTag(job)) return true
    const { id = '', token = '', data } = job
    return await this.#awaitReply(this.#operate('admit', id, token, toStoredTenant(data.scope), limit)) === 1
  }

  /** Puts the job back in its place, for another worker. */
  async giveBack ({ id = '', token = '' }: BullJob): Promise<void> {
    await this.#awaitReply(this.#operate('giveBack', id, token))
  }

  /** Puts the job back, and parks its tenant's jobs until a check finds that they can run. */
  async park (job: BullJob<Envelope>, isDeleted: boolean): Promise<void> {
    if (!hasTag(job)) return await this.postpone(job)
    const { id = '', token = '', data } = job
    const tenant = toStoredTenant(data.scope)
    await this.#awaitReply(this.#operate('park', id, token, tenant, Date.now(), toWait(job), isDeleted ? 1 : 0))
  }

  /** Delays only this job, without using an attempt. Its tenant's other jobs go on. */
  async postpone (job: BullJob): Promise<void> {
    const { id = '', token = '' } = job
    if (await this.#awaitReply(this.#operate('preparePostponing', id, token)) !== 1) return
    await this.#awaitReply(job.moveToDelayed(Date.now() + toWait(job), token))
  }

  /** An error must not reach BullMQ, which would count it as an attempt. */
  async #awaitReply<T> (reply: Promise<T>): Promise<T | undefined> {
    do {
      try {
        return await withDeadline(reply, REPLY_WAIT_MS, () => new NoReply())
      } catch (error) {
        if (error instanceof NoReply) continue
        this.#onError(error)
        return undefined
      }
    } while (!this.#isStopping())
  }
}
