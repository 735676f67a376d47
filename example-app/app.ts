import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import formbody from '@fastify/formbody'
import multipart from '@fastify/multipart'
import type { FastifyInstance } from 'fastify'
import fp from 'fastify-plugin'
import tenancy, { byPath } from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantDatabase from 'fastify-tenancy/database'
import tenantStorage from 'fastify-tenancy/storage'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import * as schema from './db/schema.js'
import { seed } from './db/seed.js'
import { dataDir, findDatabaseUrl } from './locations.js'
import { showRefusal, showUpgrade } from './refusals.js'
import central from './routes/central.js'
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
}

async function exampleApp (app: FastifyInstance, { databaseUrl = findDatabaseUrl() }: AppOptions): Promise<void> {
  await app.register(tenancy, {
    centralDomains: ['localhost', '127.0.0.1'],
    store: postgresStore({ url: databaseUrl }),
    reservedSlugs: ['admin', 'api'],
    onResolveFailure: showRefusal,
    onGuardFailure: showUpgrade
  })
  await app.register(tenantDatabase, {
    url: databaseUrl,
    // For signups. Each sample tenant chooses a mode of its own.
    isolation: 'row',
    schema,
    migrations: fileURLToPath(new URL('db/migrations', import.meta.url)),
    seed
  })
  await app.register(tenantCache)
  await app.register(tenantStorage, { root: join(dataDir, 'storage') })
  await app.register(formbody)
  await app.register(multipart)

  await app.centralRoutes(central)
  // The same routes twice: on a tenant's subdomain or own domain, and under a path.
  for (const routes of [workspace, projects]) {
    await app.tenantRoutes(routes)
    await app.tenantRoutes(routes, { prefix: '/t/:tenant', identify: [byPath()] })
  }
}

// fastify-plugin lets whoever registers the app reach app.tenancy, as the launcher does to migrate.
export default fp(exampleApp)
