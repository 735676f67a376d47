// Each contender has a process of its own, because AsyncLocalStorage slows every promise in a process.
import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { Queue, Worker } from 'bullmq'
import { buildApp, QUEUE, queueOf } from './app.js'

export interface Round { readonly concurrency: number, readonly jobs: number, readonly jobMs: number }
export interface Rates { readonly add: number, readonly work: number }

const CALLERS = 32
const TENANTS = Array.from({ length: 100 }, (_, index) => `t${index}`)
/** The plugin's defaults. */
const KEEP = { removeOnComplete: { age: 86_400, count: 1000 }, removeOnFail: { age: 1_209_600, count: 10_000 } }

interface Contender {
  add (index: number): Promise<unknown>
  work (handler: (index: number) => Promise<void> | undefined, concurrency: number): Promise<unknown>
  close (): Promise<unknown>
}

/** With `storage`, it carries the tenant into each job, as an app would by hand. */
async function openPlain (port: number, storage?: AsyncLocalStorage<string>): Promise<Contender> {
  const connection = { host: '127.0.0.1', port }
  const queue = new Queue(QUEUE, { connection })
  await queue.waitUntilReady()
  let worker: Worker | undefined
  return {
    add: async (index) => await queue.add('job', storage ? { tenant: TENANTS[index % TENANTS.length], index } : index),
    async work (handler, concurrency) {
      worker = new Worker(
        QUEUE,
        async ({ data }) => await (storage ? storage.run(data.tenant, handler, data.index) : handler(data)),
        { connection, concurrency, ...KEEP }
      )
    },
    close: async () => await Promise.all([worker?.close(), queue.close()])
  }
}

async function openFair (port: number): Promise<Contender> {
  const app = await buildApp(port, TENANTS)
  const queues = await Promise.all(TENANTS.map(async (id) => await queueOf(app, id)))
  await queues[0]?.getJob('none')
  return {
    add: async (index) => await queues[index % TENANTS.length]?.add('job', index),
    async work (handler, concurrency) {
      app.tenancy.work<number>(QUEUE, (job, { tenant }) => {
        return handler(tenant.id === TENANTS[job.data % TENANTS.length] ? job.data : NaN)
      }, { concurrency })
      await app.ready()
    },
    close: async () => await app.close()
  }
}

async function measure (contender: Contender, { concurrency, jobs, jobMs }: Round): Promise<Rates> {
  let next = 0
  const addStart = performance.now()
  await Promise.all(Array.from({ length: CALLERS }, async () => {
    while (next < jobs) await contender.add(next++)
  }))
  const addMs = performance.now() - addStart

  const left = new Set(Array.from({ length: jobs }, (_, index) => index))
  let workStart: number | undefined
  await new Promise<void>((resolve, reject) => {
    contender.work((index) => {
      workStart ??= performance.now()
      if (!left.delete(index)) reject(new Error('A job ran twice, or as another tenant'))
      if (left.size === 0) resolve()
      return jobMs > 0 ? sleep(jobMs) : undefined
    }, concurrency).catch(reject)
  })
  const workMs = performance.now() - (workStart ?? NaN)
  await contender.close()
  return { add: jobs / addMs * 1000, work: jobs / workMs * 1000 }
}

const [name, port] = process.argv.slice(2)
const storage = name === 'byHand' ? new AsyncLocalStorage<string>() : undefined
process.on('disconnect', () => process.exit())
process.on('message', async (round: Round) => {
  const contender = name === 'fair' ? await openFair(Number(port)) : await openPlain(Number(port), storage)
  process.send?.(await measure(contender, round))
})
