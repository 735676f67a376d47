import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import formbody from '@fastify/formbody'
import multipart from '@fastify/multipart'
import type { FastifyInstance } from 'fastify'
import fp from 'fastify-plugin'
import tenancy, { byPath } from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantContext from 'fastify-tenancy/context'
import tenantDatabase from 'fastify-tenancy/database'
import tenantQueue from 'fastify-tenancy/queue'
import tenantStorage from 'fastify-tenancy/storage'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { Redis } from 'ioredis'
import { contexts } from './contexts.js'
import * as schema from './db/schema.js'
import { seed } from './db/seed.js'
import { dataDir, findDatabaseUrl } from './locations.js'
import { showDenial, showRefusal } from './refusals.js'
import central from './routes/central.js'
import exportRoutes, { exportProjects } from './routes/export.js'
import projects from './routes/projects.js'
import workspace from './routes/workspace.js'

declare module 'fastify-tenancy' {
  interface TenantData {
    name?: string
    plan?: 'free' | 'pro'
    /** A key on the tenant's public disk. */
    logo?: string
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

async function exampleApp (app: FastifyInstance, { databaseUrl = findDatabaseUrl(), redisUrl = process.env.REDIS_URL }: AppOptions): Promise<void> {
  const retryStrategy = (attempt: number): number => Math.min(attempt * 100, 1000)
  const redis = redisUrl ? new Redis(redisUrl, { autoResendUnfulfilledCommands: false, socketTimeout: 5000, retryStrategy }) : undefined
  redis?.on('error', (err) => app.log.warn({ err }, 'Redis'))
  // Added first, so that it runs last.
  app.addHook('onClose', async () => redis?.disconnect())

  await app.register(tenancy, {
    centralDomains: ['localhost', '127.0.0.1'],
    store: postgresStore({ url: databaseUrl }),
    reservedSlugs: ['admin', 'api'],
    onResolveFailure: showRefusal,
    onGuardFailure: showDenial
  })
  await app.register(tenantDatabase, {
    url: databaseUrl,
    // For signups. Each sample tenant chooses a mode of its own.
    isolation: 'row',
    schema,
    migrations: fileURLToPath(new URL('db/migrations', import.meta.url)),
    seed
  })
  await app.register(tenantContext, { contexts })
  await app.register(tenantCache, { redis })
  await app.register(tenantStorage, { root: join(dataDir, 'storage') })
  if (redis !== undefined) {
    await app.register(tenantQueue, { connection: redis })
    app.tenancy.work('exports', async (_job, scope) => await exportProjects(scope))
  }
  await app.register(formbody)
  await app.register(multipart)

  await app.centralRoutes(central)
  // The same routes twice: on a tenant's subdomain or own domain, and under a path.
  for (const group of [{}, { prefix: '/t/:tenant', identify: [byPath()] }]) {
    await app.tenantRoutes(workspace, group)
    await app.tenantRoutes(projects, group)
    await app.tenantRoutes(exportRoutes, { ...group, hasWorker: redis !== undefined })
  }
}

// fastify-plugin lets whoever registers the app reach app.tenancy, as the launcher does to migrate.
export default fp(exampleApp)
