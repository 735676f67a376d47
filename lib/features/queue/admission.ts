import type { Job as BullJob } from 'bullmq'
import { withDeadline } from '../../shared/time.js'
import type { Operate } from './bullmq-internals/scripts.js'
import { toStoredTenant, type Envelope } from './format.js'

export const FIRST_WAIT_MS = 500
export const LONGEST_WAIT_MS = 30_000
/** How long a worker waits for Redis before it looks whether the app is closing. */
const REPLY_WAIT_MS = 500

class NoReply extends Error {}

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
  async admit ({ id = '', token = '', data }: BullJob<Envelope>, limit: number): Promise<boolean> {
    return await this.#awaitReply(this.#operate('admit', id, token, toStoredTenant(data.scope), limit)) === 1
  }

  /** Puts the job back in its place, for another worker. */
  async giveBack ({ id = '', token = '' }: BullJob): Promise<void> {
    await this.#awaitReply(this.#operate('giveBack', id, token))
  }

  /** Puts the job back, and parks its tenant's jobs until a check finds that they can run. */
  async park (job: BullJob<Envelope>, isDeleted: boolean): Promise<void> {
    const { id = '', token = '', data } = job
    // A job can be refused again after a check has passed, as when one of its contexts cannot be loaded.
    const refusals = Math.max(job.attemptsStarted - job.attemptsMade - 1, 0)
    const wait = Math.min(FIRST_WAIT_MS * 2 ** refusals, LONGEST_WAIT_MS)
    const tenant = toStoredTenant(data.scope)
    await this.#awaitReply(this.#operate('park', id, token, tenant, Date.now(), wait, isDeleted ? 1 : 0))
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
