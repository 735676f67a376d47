import formbody from '@fastify/formbody'
import multipart from '@fastify/multipart'
import type { FastifyInstance } from 'fastify'
import fp from 'fastify-plugin'
import tenancy, { byPath } from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantStorage from 'fastify-tenancy/storage'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { showRefusal, showUpgrade } from './refusals.js'
import central from './routes/central.js'
import workspace from './routes/workspace.js'

declare module 'fastify-tenancy' {
  interface TenantData {
    name?: string
    plan?: 'free' | 'pro'
    /** A key on the tenant's public disk. */
    logo?: string
  }
}

export interface AppOptions {
  databaseUrl: string
  storageRoot: string
}

async function exampleApp (app: FastifyInstance, { databaseUrl, storageRoot }: AppOptions): Promise<void> {
  await app.register(tenancy, {
    centralDomains: ['localhost', '127.0.0.1'],
    store: postgresStore({ url: databaseUrl }),
    reservedSlugs: ['admin', 'api'],
    onResolveFailure: showRefusal,
    onGuardFailure: showUpgrade
  })
  await app.register(tenantCache)
  await app.register(tenantStorage, { root: storageRoot })
  await app.register(formbody)
  await app.register(multipart)

  await app.centralRoutes(central)
  // The same routes twice: on a tenant's subdomain or own domain, and under a path.
  await app.tenantRoutes(workspace)
  await app.tenantRoutes(workspace, { prefix: '/t/:tenant', identify: [byPath()] })
}

// fastify-plugin lets whoever registers the app reach app.tenancy, as the launcher does for seeding.
export default fp(exampleApp)
