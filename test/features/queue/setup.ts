import { Queue } from 'bullmq'
import tenantQueue from '../../../plugins/queue.js'
import { buildApp, until } from '../../helpers/app.js'

export const PREFIX = 'tenancy:v1:default:jobs'

/** An app with the tenants A and B, the errors that it logs, and `as(id)` for a tenant's view of the queue `mail`. */
export async function queueApp (t, connection, { core = {}, seed = true, ...options } = {}) {
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line)) } }
  const app = await buildApp(t, core, { seed, server: { logger } })
  await app.register(tenantQueue, { connection, ...options })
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
