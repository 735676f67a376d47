import { setTimeout as sleep } from 'node:timers/promises'
import { and, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { contend } from '../contest.js'
import { loadPeers } from '../peers.js'
import {
  assertItems,
  COLUMNS,
  idOf,
  openFleet,
  peerConfigOf,
  POOL,
  priorityOf,
  selectItems,
  tenantAt,
  TENANTS,
  urlOf,
  type Mode,
  type Select
} from './fleet.js'
import { items } from './schema.js'

export type Contender = keyof typeof CONTENDERS

const [name, serverUrl, migrations] = process.argv.slice(2) as [Contender, string, string]
const plainDrizzle = (): ReturnType<typeof drizzle<Record<string, never>>> =>
  drizzle(postgres(urlOf(serverUrl, 'row'), { max: POOL }))

async function scoped (mode: Mode): Promise<Select> {
  const { tenancy } = await openFleet(serverUrl, mode, migrations)
  return (tenantId, priority) => tenancy.run(tenantId, ({ db }) => selectItems(db, priority))
}

async function plain (): Promise<Select> {
  const db = plainDrizzle()
  return (tenantId, priority) =>
    db
      .select(COLUMNS)
      .from(items)
      .where(and(eq(items.tenantId, tenantId), eq(items.priority, priority)))
}

// The plain ones read the row tenants' table as its owner, whom no policy binds.
const CONTENDERS = {
  plain,

  async prepared (): Promise<Select> {
    const query = plainDrizzle().select(COLUMNS).from(items)
      .where(and(eq(items.tenantId, sql.placeholder('tenantId')), eq(items.priority, sql.placeholder('priority'))))
      .prepare('items')
    return (tenantId, priority) => query.execute({ tenantId, priority })
  },

  async recipe (): Promise<Select> {
    const db = plainDrizzle()
    return async (tenantId, priority) => await db.transaction(async (tx) => {
      await tx.execute(
        sql`select set_config('role', 'tenancy_row_postgres', true), set_config('tenancy.tenant_id', ${tenantId}, true)`
      )
      return await selectItems(tx, priority)
    })
  },

  async peer (): Promise<Select> {
    const { createTenantManager, defineConfig } = await loadPeers()
    const manager = createTenantManager(defineConfig(peerConfigOf(serverUrl)))
    // To make room it closes the oldest pool, even one that a caller is about to use. Such a query is sent again.
    return async function select (tenantId, priority): Promise<Awaited<ReturnType<Select>>> {
      try {
        return await selectItems(manager.getDb(tenantId), priority)
      } catch (error) {
        if (!String((error as Error).cause).includes('after calling end on the pool')) throw error
        await sleep(50)
        return await select(tenantId, priority)
      }
    }
  },

  async rowPrepared (): Promise<Select> {
    const { tenancy } = await openFleet(serverUrl, 'row', migrations)
    const query = tenancy.db.select(COLUMNS).from(items).where(eq(items.priority, sql.placeholder('priority')))
      .prepare('items')
    return (tenantId, priority) => tenancy.run(tenantId, () => query.execute({ priority }))
  },

  row: async (): Promise<Select> => await scoped('row'),
  schema: async (): Promise<Select> => await scoped('schema')
}

const select = await CONTENDERS[name]()
contend(async (turn) => {
  const [tenantId, priority] = [idOf(tenantAt(turn)), priorityOf(Math.floor(turn / TENANTS))]
  assertItems(await select(tenantId, priority), tenantId, priority)
})
