import { Job, type JobsOptions, type Queue } from 'bullmq'

/** The number of jobs in one call. Other tenants' calls on the connection wait for no more than these. */
const CHUNK = 500

class UnsentJob extends Job {
  /** Throws for data or options that BullMQ refuses. Returns a function that sends the job. */
  prepare (): () => Promise<void> {
    const json = this.asJSON()
    this.validateOptions(json)
    return async () => { this.id = await this.backend.addJob(json, this.id ?? '', {}) }
  }
}

/** Like BullMQ's `addBulk`, this checks all jobs before it sends one. It sends each chunk through `call`. */
export async function addInChunks (
  queue: Queue,
  entries: ReadonlyArray<{ name: string, data: unknown, opts: JobsOptions }>,
  call: (send: () => Promise<unknown>) => Promise<unknown>
): Promise<Job[]> {
  const jobs = entries.map(({ name, data, opts }) => new UnsentJob(queue, name, data, opts, opts.jobId))
  const senders = jobs.map((job) => job.prepare())
  for (let from = 0; from < senders.length; from += CHUNK) {
    await call(async () => await Promise.all(senders.slice(from, from + CHUNK).map((send) => send())))
  }
  return jobs
}
