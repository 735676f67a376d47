import { eq } from 'drizzle-orm'
import type { TenantContextOptions } from 'fastify-tenancy/context'
import { projects } from './db/schema.js'

declare module 'fastify-tenancy/context' {
  interface TenantContexts {
    project: typeof projects.$inferSelect
  }
}

export const contexts: TenantContextOptions['contexts'] = {
  project: {
    key: ({ params }) => (params as { project?: string }).project,
    // The tenant's own db, so another tenant's project is not found.
    resolve: async (id, { db }) => await db.query.projects.findFirst({ where: eq(projects.id, id) }),
    id: (project) => project.id
  }
}
