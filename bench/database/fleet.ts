import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { items, priority } from './schema.js'

export type Mode = 'row' | 'schema'
export type Priority = typeof priority.enumValues[number]
export interface Item { id: number, title: string, priority: Priority }

export const TENANTS = 1000
export const POOL = 10
export const PRIORITIES: readonly Priority[] = priority.enumValues
export const ITEMS_PER_PRIORITY = 5

/** The stride shares no factor with the number of tenants, so it visits them all, and no neighbours in turn. */
export const tenantAt = (turn: number): number => turn * 387 % TENANTS
export const idOf = (index: number): string => `t${index}`
export const titleOf = (tenantId: string, id: number): string => `Item ${id} of ${tenantId}`
export const priorityOf = (id: number): Priority => PRIORITIES[id % PRIORITIES.length] as Priority

/** Each mode has a database of its own, named after it. */
export const urlOf = (serverUrl: string, mode: Mode): string => Object.assign(new URL(serverUrl), { pathname: `/${mode}_tenants` }).href

export async function openFleet (serverUrl: string, mode: Mode, migrations: string): Promise<FastifyInstance> {
  const url = urlOf(serverUrl, mode)
  const app = Fastify()
  // A contender is idle for most of the run, so the default time to live would charge it several times its share of lookups.
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }), lookupCache: { ttl: 3_600_000 } })
  await app.register(tenantDatabase, {
    url,
    migrations,
    isolation: mode,
    maxConnections: POOL,
    async seed ({ db, tenant }) {
      const length = PRIORITIES.length * ITEMS_PER_PRIORITY
      await db.insert(items).values(Array.from({ length }, (_, id) => ({ id, title: titleOf(tenant.id, id), priority: priorityOf(id) })))
    }
  })
  await app.ready()
  return app
}

/** One after another. Resolves to the milliseconds that each took. */
export async function createTenants (app: FastifyInstance): Promise<number[]> {
  const times: number[] = []
  for (let index = 0; index < TENANTS; index++) {
    const start = performance.now()
    await app.tenancy.tenants.create({ id: idOf(index) })
    times.push(performance.now() - start)
  }
  return times
}
