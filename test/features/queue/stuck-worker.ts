// A worker whose jobs never end. It reports each job that it starts.
import Fastify from 'fastify'
import tenantQueue from '../../../plugins/queue.js'
import tenancy from '../../../plugins/tenancy.js'
import { useLimits } from './limits-helper.js'

const [port, db] = process.argv.slice(2).map(Number)
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'], store: { find: ({ value }) => ({ id: value }) } })
await app.register(tenantQueue, { connection: { host: '127.0.0.1', port, db } })
await useLimits(app, () => ({ jobConcurrency: 2 }))
app.tenancy.work('stuck', (job) => new Promise(() => process.send(job.data)), { concurrency: 5, lockDuration: 1500 })
await app.ready()
