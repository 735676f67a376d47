import type { AddressInfo } from 'node:net'
import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantContext from 'fastify-tenancy/context'
import tenantDatabase from 'fastify-tenancy/database'
import tenantLimits, { type Plan } from 'fastify-tenancy/limits'
import tenantQueue from 'fastify-tenancy/queue'
import tenantStorage from 'fastify-tenancy/storage'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import tenantTransfer from 'fastify-tenancy/transfer'
import { Redis } from 'ioredis'
import { BUDGET, DATABASE_TIMEOUT_MS } from '../limits.js'
import {
  DOMAIN, NOISE, QUEUE, releaseTable, valueOf, type AppConfig, type AppReading, type Entry
} from '../protocol.js'
import { addAdminRoute, firstProvisioner, lastProvisioner } from './admin.js'
import { Noise } from './noise.js'
import { addTenantRoutes } from './routes.js'
import { Saboteur } from './saboteur.js'
import * as schema from './schema.js'
import { Shutdown } from './shutdown.js'

const SMALL_PLAN: Plan = { jobConcurrency: NOISE.jobConcurrency, quotas: { calls: { max: NOISE.quota } } }
/** No tenant reaches this limit, but each upload is checked against it. */
const LARGE_PLAN: Plan = { storageBytes: 1e12 }

process.on('disconnect', () => process.exit())

const config: AppConfig = JSON.parse(process.env.DRILL_APP ?? '')
const saboteur = new Saboteur(config.sabotage)
const { release } = config
const reading: AppReading = { aborted: 0, workedAt: 0, release: release.number, releaseReads: 0 }
const url = config.databaseUrl
const redis = new Redis(config.redisUrl, {
  autoResendUnfulfilledCommands: false,
  socketTimeout: 5000,
  retryStrategy: (attempt) => Math.min(attempt * 100, 1000),
  ...saboteur.redisOptions()
})
redis.on('error', () => {})
const serverOptions = {
  maxConnections: saboteur.budget(BUDGET),
  maxConnectionsPerTenant: saboteur.maxPerTenant(BUDGET),
  options: { connection: { application_name: `${config.name} database` } }
}

const app = Fastify()
app.addHook('onClose', async () => redis.disconnect())
const shutdown = new Shutdown(app)
const noise = new Noise(app, redis)
await app.register(tenancy, {
  centralDomains: [DOMAIN],
  store: postgresStore({ url, options: { connection: { application_name: `${config.name} store` } } })
})
app.tenancy.addProvisioner('first', firstProvisioner)
await app.register(tenantDatabase, {
  url,
  servers: { second: { url: config.secondDatabaseUrl, ...serverOptions } },
  schema,
  migrations: release.migrations,
  sharedMigrations: release.sharedMigrations,
  sharedTables: { read: Array.from({ length: release.number + 1 }, (_, number) => releaseTable(number)) },
  ...serverOptions,
  statementTimeout: DATABASE_TIMEOUT_MS,
  acquireTimeout: DATABASE_TIMEOUT_MS,
  seed: async ({ db, tenant }) => { await db.insert(schema.notes).values({ key: 0, value: valueOf(tenant.id, 0) }) }
})
await app.register(tenantContext, {
  contexts: {
    project: {
      key: () => null,
      resolve: (id, { tenant }) => ({ id, name: `Project ${id}`, tenantId: tenant.id }),
      id: ({ id }) => id
    }
  }
})
await app.register(tenantCache, { redis, readiness: true })
await app.register(tenantStorage, { root: config.files })
await app.register(tenantQueue, { connection: redis, readiness: true })
await app.register(tenantLimits, {
  url,
  options: { connection: { application_name: `${config.name} usage` } },
  limits: ({ id }) => saboteur.plan(id.startsWith(NOISE.limitedPrefix) ? SMALL_PLAN : LARGE_PLAN)
})
await app.register(tenantTransfer)
app.tenancy.addProvisioner('last', lastProvisioner)

// The row shows whom the job ran as. Short locks hand a killed process's jobs on within the run.
if (!config.isCommand) {
  app.tenancy.work<Entry>(QUEUE, async (job, scope) => {
    if (job.name === NOISE.jobName) return await noise.runJob(scope)
    const began = Date.now()
    await app.tenancy.db.insert(schema.notes).values(job.data).onConflictDoNothing()
    reading.workedAt = Math.max(reading.workedAt, began)
  }, { concurrency: 8, lockDuration: 5000, stalledInterval: 2000, maxStalledCount: 100 })
}

addAdminRoute(app, reading, saboteur, noise)
await app.register(async (tenantRoutes) => addTenantRoutes(tenantRoutes, reading, saboteur, shutdown))
await app.listen({ host: '127.0.0.1', port: 0 })
process.send?.((app.server.address() as AddressInfo).port)
