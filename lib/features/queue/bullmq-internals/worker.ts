// How a BullMQ worker connects, takes jobs and ends them.
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker, type Job, type JobsOptions } from 'bullmq'
import type { Redis } from 'ioredis'

/** Changes what happens to a running job when it ends. BullMQ reads `job.opts` only at that point. */
export function overrideOptions (job: Job, options: JobsOptions): void {
  Object.assign(job.opts, options)
}

/** Closes a worker at once. BullMQ ignores a forced close while `closing` holds a graceful one. */
export async function forceClose (worker: Worker): Promise<void> {
  worker.closing = undefined
  await worker.close(true)
}

/** Each worker duplicates the client that it is given, and waits for jobs on the copy. */
export function onBlockingConnection (client: Redis, listener: (blocking: Redis) => void): void {
  const duplicate = client.duplicate.bind(client)
  client.duplicate = ((options: never) => {
    const blocking: Redis = duplicate(options)
    listener(blocking)
    return blocking
  }) as Redis['duplicate']
}

/**
 * Waits for `runRetryDelay` after it has failed to take a job. BullMQ waits only after a lost connection. After any
 * other error it tries again at once, and if that fails without I/O, the event loop never runs again.
 */
export class BackoffWorker extends Worker {
  protected override async moveToActive (token: string, name?: string): ReturnType<Worker['moveToActive']> {
    try {
      const job = await super.moveToActive(token, name)
      // The rate limiter had a token, because a job gave one back. BullMQ would not run this job until it had slept.
      if (job !== undefined) Reflect.get(this, 'abortDelayController')?.abort()
      return job
    } catch (error) {
      if (this.closing === undefined) await sleep(this.opts.runRetryDelay)
      throw error
    }
  }
}
