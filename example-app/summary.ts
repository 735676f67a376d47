// Every tenant uses the same cache key, and gets a value of its own. The cache only saves time, so when Redis is down
// a page reads the database, and a change that was saved is still a success.
import { count, eq, sql } from 'drizzle-orm'
import type { FastifyRequest } from 'fastify'
import { errors } from 'fastify-tenancy'
import { projects, tasks } from './db/schema.js'

interface Progress {
  id: string
  name: string
  total: number
  done: number
}

/** The tenants whose summary this process could not delete, and which Redis may still have when it is back. */
const outdated = new Set<string>()

/** Call it after each change of a project or a task. */
export async function forgetSummary ({ log, tenancy: { cache, tenant } }: FastifyRequest): Promise<void> {
  try {
    await cache.delete('summary')
    outdated.delete(tenant.id)
  } catch (err) {
    outdated.add(tenant.id)
    log.warn({ err }, 'could not delete the cached summary')
  }
}

export async function summaryOf (request: FastifyRequest): Promise<Progress[]> {
  const { db, cache, tenant } = request.tenancy
  // No query here names a tenant: db reaches only this tenant's rows, wherever they are kept.
  async function load (): Promise<Progress[]> {
    const done = count(sql`nullif(${tasks.done}, false)`)
    return await db
      .select({ id: projects.id, name: projects.name, total: count(tasks.id), done })
      .from(projects)
      .leftJoin(tasks, eq(tasks.projectId, projects.id))
      .groupBy(projects.tenantId, projects.id)
      .orderBy(projects.name)
  }
  if (outdated.has(tenant.id)) await forgetSummary(request)
  if (outdated.has(tenant.id)) return await load()
  return await cache.getOrSet('summary', load, { ttl: 60_000 }).catch(async (error: unknown) => {
    if (!(error instanceof errors.FST_TENANCY_REDIS_UNAVAILABLE)) throw error
    return await load()
  })
}
