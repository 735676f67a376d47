import { eq } from 'drizzle-orm'
import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { items, priority } from './schema.js'

export type Mode = 'row' | 'schema' | 'database'
export type Priority = typeof priority.enumValues[number]
export interface Item { id: number, title: string, priority: Priority }
export type Select = (tenantId: string, priority: Priority) => PromiseLike<Item[]>

export const TENANTS = 1000
/** The default of `maxConnections`, which every contender gets. */
export const POOL = 20
export const PRIORITIES: readonly Priority[] = priority.enumValues
export const ITEMS_PER_PRIORITY = 5

/** The stride shares no factor with the number of tenants, so it visits them all, and no neighbours in turn. */
export const tenantAt = (turn: number): number => turn * 387 % TENANTS
export const idOf = (index: number): string => `t${index}`
export const titleOf = (tenantId: string, id: number): string => `Item ${id} of ${tenantId}`
export const priorityOf = (id: number): Priority => PRIORITIES[id % PRIORITIES.length] as Priority

export const COLUMNS = { id: items.id, title: items.title, priority: items.priority }
export const selectItems = (db: Pick<PostgresJsDatabase, 'select'>, priority: Priority): PromiseLike<Item[]> =>
  db.select(COLUMNS).from(items).where(eq(items.priority, priority))

export function assertItems (rows: readonly Item[], tenantId: string, priority: Priority): void {
  const isRight =
    rows.length === ITEMS_PER_PRIORITY &&
    new Set(rows.map(({ id }) => id)).size === rows.length &&
    rows.every(
      (row) => row.title === titleOf(tenantId, row.id) && row.priority === priority && priorityOf(row.id) === priority
    )
  if (!isRight) throw new Error(`${tenantId} got a wrong answer: ${JSON.stringify(rows)}`)
}

/** Each mode has a database of its own, named after it. */
export const urlOf = (serverUrl: string, mode: Mode): string =>
  Object.assign(new URL(serverUrl), { pathname: `/${mode}_tenants` }).href

/**
 * drizzle-multitenant on the same schemas. It has a pool for each tenant, so its connections are that many pools of
 * one.
 */
export function peerConfigOf (serverUrl: string): object {
  return {
    connection: { url: urlOf(serverUrl, 'schema'), poolConfig: { max: 1 } },
    isolation: { strategy: 'schema', schemaNameTemplate: (id: string) => `tenant_${id}`, maxPools: POOL },
    schemas: { tenant: { items } }
  }
}

export async function openFleet (serverUrl: string, mode: Mode, migrations: string): Promise<FastifyInstance> {
  const url = urlOf(serverUrl, mode)
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantDatabase, {
    url,
    migrations,
    isolation: mode,
    async seed ({ db, tenant }) {
      const length = PRIORITIES.length * ITEMS_PER_PRIORITY
      await db
        .insert(items)
        .values(Array.from({ length }, (_, id) => ({ id, title: titleOf(tenant.id, id), priority: priorityOf(id) })))
    }
  })
  await app.ready()
  return app
}

export async function createTenants (app: FastifyInstance, count: number = TENANTS): Promise<void> {
  for (let index = 0; index < count; index++) await app.tenancy.tenants.create({ id: idOf(index) })
}
