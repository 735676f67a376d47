// Each contender has a process of its own, because AsyncLocalStorage slows every promise in a process.
import { Queue, Worker } from 'bullmq'
import { buildApp, QUEUE, queueOf } from './app.js'

export interface Rates { readonly add: number, readonly work: number }

const JOBS = 2000
const CALLERS = 32
const TENANTS = Array.from({ length: 100 }, (_, index) => `t${index}`)
/** The plugin's defaults. */
const KEEP = { removeOnComplete: { age: 86_400, count: 1000 }, removeOnFail: { age: 1_209_600, count: 10_000 } }

interface Contender {
  add (index: number): Promise<unknown>
  work (handler: (index: number) => void, concurrency: number): Promise<unknown>
  close (): Promise<unknown>
}

async function openPlain (port: number): Promise<Contender> {
  const connection = { host: '127.0.0.1', port }
  const queue = new Queue<number>(QUEUE, { connection })
  await queue.waitUntilReady()
  let worker: Worker | undefined
  return {
    add: async (index) => await queue.add('job', index),
    async work (handler, concurrency) {
      worker = new Worker<number>(QUEUE, async (job) => handler(job.data), { connection, concurrency, ...KEEP })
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
        handler(tenant.id === TENANTS[job.data % TENANTS.length] ? job.data : NaN)
      }, { concurrency })
      await app.ready()
    },
    close: async () => await app.close()
  }
}

async function measure (contender: Contender, concurrency: number): Promise<Rates> {
  let next = 0
  const addStart = performance.now()
  await Promise.all(Array.from({ length: CALLERS }, async () => {
    while (next < JOBS) await contender.add(next++)
  }))
  const addMs = performance.now() - addStart

  const left = new Set(Array.from({ length: JOBS }, (_, index) => index))
  let workStart: number | undefined
  await new Promise<void>((resolve, reject) => {
    contender.work((index) => {
      workStart ??= performance.now()
      if (!left.delete(index)) reject(new Error('A job ran twice, or as another tenant'))
      if (left.size === 0) resolve()
    }, concurrency).catch(reject)
  })
  const workMs = performance.now() - (workStart ?? NaN)
  await contender.close()
  return { add: JOBS / addMs * 1000, work: JOBS / workMs * 1000 }
}

const [name, port] = process.argv.slice(2)
process.on('disconnect', () => process.exit())
process.on('message', async (concurrency: number) => {
  process.send?.(await measure(await (name === 'plain' ? openPlain : openFair)(Number(port)), concurrency))
})
