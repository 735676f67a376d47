import { Queue } from 'bullmq'
import tenantQueue from '../../../plugins/queue.js'
import { buildApp, until } from '../../helpers/app.js'

export const PREFIX = 'tenancy:v1:default:jobs'

/** An app with the tenants A and B, the errors that it logs, and `as(id)` for a tenant's view of the queue `mail`. */
export async function queueApp (t, connection, { core = {}, seed = true, ...options } = {}) {
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line)) } }
  const app = await buildApp(t, core, { seed, server: { logger } })
  // On a busy machine, a call that adds hundreds of jobs can outlast the default time limit.
  await app.register(tenantQueue, { connection, timeout: 10_000, ...options })
  const as = (id, name = 'mail') => app.tenancy.run(id, (scope) => scope.queue(name))
  return { app, as, logs }
}

/** The queue as plain BullMQ sees it. */
export function bareQueue (t, connection, name = 'mail') {
  const queue = new Queue(name, { connection, prefix: PREFIX }).on('error', () => {})
  t.teardown(() => queue.close())
  return queue
}

export const reaches = (job, state) => until(async () => await job.getState() === state)

/** Adds jobs whose data are the numbers from 0. */
export const addMany = (queue, count, opts = {}, name = 'x') =>
  queue.addBulk(Array.from({ length: count }, (_, data) => ({ name, data, opts })))

export const range = (count) => Array.from({ length: count }, (_, index) => index)

/** Starts a worker that notes each job as its tenant's id and its data, and then calls `handler`. */
export async function record (app, options = {}, handler = (_job, _scope) => {}) {
  const seen = []
  app.tenancy.work('mail', async (job, scope) => {
    seen.push(`${app.tenancy.current?.id ?? 'central'}${job.data}`)
    return await handler(job, scope)
  }, options)
  await app.ready()
  return seen
}

/** The data of one tenant's jobs in a list from `record`. */
export const dataOf = (seen, id) => seen.filter((each) => each.startsWith(id)).map((each) => +each.slice(id.length))

/** The number of commands, including those in scripts, that the whole server runs during `work`. */
export async function countCommands (client, work) {
  const read = async () => Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))[1])
  const before = await read()
  await work()
  return await read() - before
}
