import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { Redis, RedisOptions } from 'ioredis'
import { getPluginApi, type Scope } from '../lib/core/plugin-api/index.js'
import { Broker } from '../lib/features/queue/broker.js'
import { assertKnownBullmq } from '../lib/features/queue/bullmq-internals/check.js'
import { Connections } from '../lib/features/queue/connections.js'
import { buildQueuePrefix } from '../lib/features/queue/format.js'
import { purgeJobs } from '../lib/features/queue/purge.js'
import type { JobHandler, Queue, WorkOptions } from '../lib/features/queue/types.js'
import { addUnfinishedJobsReader } from '../lib/features/queue/unfinished.js'
import { QueueView, type QueueBackend } from '../lib/features/queue/view.js'
import { Workers } from '../lib/features/queue/workers.js'
import { MAX_DELAY, option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { DEFAULT_TIMEOUT } from '../lib/shared/redis/link.js'
import type {} from './tenancy.js'

export type {
  BulkJob,
  Job,
  JobHandler,
  JobOptions,
  JobTemplate,
  JobType,
  Queue,
  Repeat,
  Schedule,
  WorkOptions
} from '../lib/features/queue/types.js'

export interface TenantQueueOptions {
  /** An ioredis client, which is copied and never changed or closed, or ioredis options. Not a Cluster. */
  connection: Redis | RedisOptions
  /** How long a call waits for Redis, in milliseconds. 2,000 by default. */
  timeout?: number
  /** Makes `app.tenancy.readiness()` try a write to the queues' Redis, as `checks.queue`. `false` by default. */
  readiness?: boolean
}

/**
 * Merge your queues into this interface, each with the type of its jobs' data. `queue()` and `work()` then take only
 * these names.
 */
export interface TenantQueues {}

type QueueName = keyof TenantQueues & string

type GetQueue = [QueueName] extends [never]
  ? <Data = unknown>(name: string) => Queue<Data>
  : <Name extends QueueName>(name: Name) => Queue<TenantQueues[Name]>

type Work = [QueueName] extends [never]
  ? <Data = unknown>(name: string, handler: JobHandler<Data>, options?: WorkOptions) => void
  : <Name extends QueueName>(name: Name, handler: JobHandler<TenantQueues[Name]>, options?: WorkOptions) => void

declare module './tenancy.js' {
  interface TenantResources { queue: GetQueue }
  interface CentralResources { queue: GetQueue }
  interface Tenancy {
    /**
     * Runs a queue's jobs in this process, each as the tenant that added it, from when the app is ready until it
     * closes.
     */
    work: Work
  }
}

async function fastifyTenantQueue (app: FastifyInstance, options: TenantQueueOptions): Promise<void> {
  const api = getPluginApi(app)
  assertKnownBullmq()
  const { tenancy, log } = app
  option.keys('The options object of the queue plugin', options, [
    'connection',
    'timeout',
    'readiness',
    ...REGISTER_OPTIONS
  ])
  const timeout = option.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
  const readiness = option.boolean('readiness', options.readiness ?? false)
  const connections = new Connections(options.connection, log)
  const broker = new Broker(connections.openForCalls(timeout), buildQueuePrefix(api.namespace), timeout, log)
  const workers = new Workers({ tenancy, api, broker, log }, connections, timeout)
  const backend: QueueBackend = {
    broker,
    serialize (scope) {
      // A central job has the contexts of a central scope, and never a tenant's.
      const central = tenancy.current === null ? api.currentScope() : null
      return api.runInScope(scope ?? central, () => tenancy.serialize())
    }
  }
  const purge = async (scope: Scope): Promise<void> => await purgeJobs(broker, backend.serialize(scope))

  tenancy.addResource('queue', { view: (owner): GetQueue => (name) => new QueueView(backend, owner.derive(), name) })
  tenancy.addProvisioner('queue', { undo: purge, purge })
  api.addMember('work', (name, handler, workOptions = {}) => {
    api.runInScope(null, () => workers.add(name, handler as JobHandler, workOptions))
  })
  addUnfinishedJobsReader(tenancy, broker)
  if (readiness) api.addReadinessCheck('queue', async () => await broker.monitor.check())

  api.onClose(async () => await broker.close())
  await api.runInScope(null, async () => await broker.start()).catch(async (error: unknown) => {
    await broker.close()
    throw error
  })

  app.addHook('onReady', async () => {
    if (process.env.FASTIFY_TENANCY_CLI === '1') return
    // This is not awaited. The app is ready only after the later `onReady` hooks, and a job may need what they set up.
    app.ready().then(() => api.runInScope(null, () => workers.start()), () => {})
  })
  // Workers stop taking jobs when the server starts to drain. Running jobs are awaited in `onClose`, which unlike
  // `preClose` has no time limit.
  app.addHook('preClose', async () => { workers.stop().catch(() => {}) })
  app.addHook('onClose', async () => await workers.stop())
}

/** Gives each tenant, and the central site, its own jobs and schedules on shared BullMQ queues as `scope.queue`. */
const tenantQueue: FastifyPluginAsync<TenantQueueOptions> = fp(fastifyTenantQueue, pluginMeta('fastify-tenancy/queue'))

export default tenantQueue
