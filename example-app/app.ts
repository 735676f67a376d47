import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import formbody from '@fastify/formbody'
import type { FastifyInstance } from 'fastify'
import fp from 'fastify-plugin'
import tenancy, { byPath } from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantContext from 'fastify-tenancy/context'
import tenantDatabase from 'fastify-tenancy/database'
import tenantDomains from 'fastify-tenancy/domains'
import tenantLimits from 'fastify-tenancy/limits'
import tenantQueue from 'fastify-tenancy/queue'
import tenantStorage from 'fastify-tenancy/storage'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import tenantTransfer from 'fastify-tenancy/transfer'
import { Redis } from 'ioredis'
import { addAccounts } from './auth/accounts.js'
import { addCsrfProtection } from './auth/csrf.js'
import { contexts } from './contexts.js'
import * as schema from './db/schema.js'
import { seed } from './db/seed.js'
import { deleteExports, makeExport } from './exports.js'
import { dataDir, findDatabaseUrl } from './locations.js'
import { addPages } from './pages.js'
import { planOf } from './plans.js'
import { addRefusals } from './refusals.js'
import central from './routes/central/index.js'
import workspace from './routes/workspace/index.js'
import { centralDomains, checkSettings, createResolver, publicUrl, RESERVED_SLUGS } from './settings.js'

declare module 'fastify-tenancy' {
  interface TenantData {
    name?: string
    plan?: 'free' | 'pro'
    /** A key on the tenant's public disk. */
    logo?: string
    /** As #rrggbb. */
    colour?: string
    /** A folder in views/tenants. No form sets it, since it would let a workspace wear another's templates. */
    site?: string
  }
}

declare module 'fastify-tenancy/database' {
  interface DatabaseTypes {
    schema: typeof schema
  }
}

/** The command line passes none. */
export interface AppOptions {
  databaseUrl?: string
  /** With one, the cache is in Redis and a worker makes the exports. */
  redisUrl?: string
}

async function exampleApp (
  app: FastifyInstance,
  { databaseUrl = findDatabaseUrl(), redisUrl = process.env.REDIS_URL }: AppOptions
): Promise<void> {
  checkSettings()
  const retryStrategy = (attempt: number): number => Math.min(attempt * 100, 1000)
  const redis = redisUrl
    ? new Redis(redisUrl, { autoResendUnfulfilledCommands: false, socketTimeout: 5000, retryStrategy })
    : undefined
  redis?.on('error', (err) => app.log.warn({ err }, 'Redis'))
  // Added first, so that it runs last.
  app.addHook('onClose', async () => redis?.disconnect())

  await app.register(tenancy, {
    centralDomains: centralDomains(),
    publicUrl,
    store: postgresStore({ url: databaseUrl }),
    reservedSlugs: RESERVED_SLUGS
  })
  await app.register(tenantDatabase, {
    url: databaseUrl,
    // For signups. Each sample tenant chooses a mode of its own.
    isolation: 'row',
    schema,
    migrations: fileURLToPath(new URL('db/migrations', import.meta.url)),
    centralMigrations: fileURLToPath(new URL('db/central-migrations', import.meta.url)),
    seed
  })
  await app.register(tenantContext, { contexts })
  await app.register(tenantCache, { redis })
  await app.register(tenantStorage, { root: join(dataDir, 'storage') })
  await app.register(tenantLimits, { url: databaseUrl, limits: planOf })
  await app.register(tenantDomains, {
    target: `domains.${centralDomains()[0]}`,
    resolver: createResolver(),
    // Logins are sent to a workspace's first domain, so it must lead here before it is added.
    requirePointing: true
  })
  app.tenancy.on('domainDisconnected', ({ tenant, problem }) => app.log.warn({ tenantId: tenant.id }, String(problem)))
  await app.register(tenantTransfer)
  app.tenancy.addProvisioner('exports', { purge: async (scope) => await deleteExports(app, scope) })
  if (redis !== undefined) {
    await app.register(tenantQueue, { connection: redis })
    app.tenancy.work('exports', async (job, scope) => await makeExport(app, scope, job.id))
  }

  addRefusals(app)
  await app.register(formbody)
  await addAccounts(app)
  await addCsrfProtection(app)
  await addPages(app)

  await app.centralRoutes(central)
  // The same routes twice: on a tenant's subdomain or own domain, and under a path of the central site.
  const hasWorker = redis !== undefined
  await app.tenantRoutes(workspace, { hasWorker, hasOwnHost: true })
  await app.tenantRoutes(workspace, { hasWorker, hasOwnHost: false, prefix: '/t/:tenant', identify: [byPath()] })
}

// fastify-plugin lets whoever registers the app reach app.tenancy, as the launcher does to migrate.
export default fp(exampleApp)
