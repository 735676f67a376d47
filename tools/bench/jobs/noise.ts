import { setTimeout as sleep } from 'node:timers/promises'
import type { Queue } from 'fastify-tenancy/queue'
import type { Redis } from 'ioredis'
import { figure, median, table } from '../report.js'
import { buildApp, QUEUE, queueOf } from './app.js'

const PROBES = 40
const JOB_MS = 1
const IDLE_MS = 2000

interface Scenario {
  readonly title: string
  readonly jobs: number
  readonly status?: 'suspend' | 'delete'
}

const SCENARIOS: readonly Scenario[] = [
  { title: 'None', jobs: 0 },
  { title: '20,000 queued jobs', jobs: 20_000 },
  { title: '20,000 jobs of a suspended tenant', jobs: 20_000, status: 'suspend' },
  { title: '12,000 jobs of a deleted tenant', jobs: 12_000, status: 'delete' }
]

async function until (what: string, condition: () => Promise<boolean> | boolean): Promise<void> {
  for (const deadline = Date.now() + 60_000; !await condition(); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`It took too long until ${what}`)
  }
}

async function fill (queue: Queue<number>, count: number): Promise<void> {
  for (let from = 0; from < count; from += 1000) {
    await queue.addBulk(Array.from({ length: 1000 }, (_, index) => ({ name: 'noise', data: from + index })))
  }
}

/** The share of its time for which this process, which has the worker, is busy. */
async function measureLoad (): Promise<number> {
  const before = performance.eventLoopUtilization()
  await sleep(IDLE_MS)
  return performance.eventLoopUtilization(before).utilization
}

async function play ({ title, jobs, status }: Scenario, client: Redis): Promise<string[]> {
  await client.flushall()
  const app = await buildApp(client.options.port ?? NaN, ['noisy', 'quiet'])
  try {
    const { tenants } = app.tenancy
    const [noisy, quiet] = [await queueOf(app, 'noisy'), await queueOf(app, 'quiet')]
    let noise = 0
    let isOrdered = true
    let isSlow = true
    let onProbe = (): void => {}
    await quiet.add('fail', 0)
    await fill(noisy, jobs)
    if (status !== undefined) await tenants[status]('noisy')
    app.tenancy.work<number>(QUEUE, async (job) => {
      if (job.name === 'fail') throw new Error('This job must stay among the failed jobs')
      if (job.name === 'probe') return onProbe()
      isOrdered &&= job.data === noise
      noise++
      if (isSlow) await sleep(JOB_MS)
    })
    await app.ready()

    const waits: number[] = []
    const ahead: number[] = []
    for (let probe = 0; probe < PROBES; probe++) {
      await sleep(10)
      const started = new Promise<[number, number]>((resolve) => {
        onProbe = () => resolve([performance.now(), noise])
      })
      const addedAt = performance.now()
      await quiet.add('probe', probe)
      const noiseWhenAdded = noise
      const [startedAt, noiseWhenStarted] = await started
      waits.push(startedAt - addedAt)
      ahead.push(Math.max(noiseWhenStarted - noiseWhenAdded, 0))
    }
    const load = await measureLoad()

    if (status !== undefined) {
      if (noise > 0) throw new Error('A job ran for a tenant that was not active')
      isSlow = false
      await tenants[status === 'delete' ? 'restore' : 'activate']('noisy')
      await until("the tenant's jobs had run", () => noise === jobs)
    }
    if (!isOrdered) throw new Error("The noisy tenant's jobs ran out of order")
    if ((await quiet.getJobCounts('failed')).failed !== 1) throw new Error("The quiet tenant's failed job is gone")
    return [
      title,
      `${figure(median(waits), 1)} ms`,
      `${figure(Math.max(...waits), 1)} ms`,
      figure(Math.max(...ahead)),
      `${figure(load * 100, 1)}%`,
      status === undefined ? '' : figure(noise)
    ]
  } finally {
    await app.close()
  }
}

export async function measureNoise (client: Redis): Promise<void> {
  const rows: string[][] = []
  for (const scenario of SCENARIOS) rows.push(await play(scenario, client))
  const heading = ['Noise', 'Median wait', 'Longest wait', 'Most jobs ahead', 'Worker busy', 'Run after the return']
  console.log(`${table(heading, rows)}\n\nEach tenant's jobs ran in order, and the failed job was kept.\n`)
}

/** Another tenant has as many jobs, which are ahead in the queue. */
export async function measurePurge (client: Redis): Promise<void> {
  const rows: string[][] = []
  for (const jobs of [5000, 10_000, 20_000]) {
    await client.flushall()
    const app = await buildApp(client.options.port ?? NaN, ['purged', 'other'])
    try {
      const other = await queueOf(app, 'other')
      await fill(other, jobs)
      await fill(await queueOf(app, 'purged'), jobs)
      await app.tenancy.tenants.delete('purged')
      const start = performance.now()
      await app.tenancy.tenants.purge('purged')
      const ms = performance.now() - start
      if ((await client.keys('*t.purged.*')).length > 0) throw new Error('The purge left keys')
      if ((await other.getJobCounts()).waiting !== jobs) throw new Error("The purge removed another tenant's jobs")
      rows.push([figure(jobs), `${figure(ms)} ms`, `${figure(ms / jobs * 1000)} µs`])
    } finally {
      await app.close()
    }
  }
  console.log(`${table(['Jobs purged', 'Time', 'For each job'], rows)}\n`)
}
