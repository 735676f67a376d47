import { and, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { contend } from '../contest.js'
import { idOf, ITEMS_PER_PRIORITY, openFleet, POOL, priorityOf, tenantAt, TENANTS, titleOf, urlOf, type Item, type Mode, type Priority } from './fleet.js'
import { items } from './schema.js'

export type Contender = keyof typeof CONTENDERS
type Select = (tenantId: string, priority: Priority) => PromiseLike<Item[]>

const [name, serverUrl, migrations] = process.argv.slice(2) as [Contender, string, string]
const columns = { id: items.id, title: items.title, priority: items.priority }

async function scoped (mode: Mode): Promise<Select> {
  const { tenancy } = await openFleet(serverUrl, mode, migrations)
  return (tenantId, priority) => tenancy.run(tenantId, ({ db }) => db.select(columns).from(items).where(eq(items.priority, priority)))
}

// The plain ones read the row tenants' table as its owner, whom no policy binds.
const CONTENDERS = {
  async plain (): Promise<Select> {
    const db = drizzle(postgres(urlOf(serverUrl, 'row'), { max: POOL }))
    return (tenantId, priority) => db.select(columns).from(items).where(and(eq(items.tenantId, tenantId), eq(items.priority, priority)))
  },

  async prepared (): Promise<Select> {
    const query = drizzle(postgres(urlOf(serverUrl, 'row'), { max: POOL })).select(columns).from(items)
      .where(and(eq(items.tenantId, sql.placeholder('tenantId')), eq(items.priority, sql.placeholder('priority'))))
      .prepare('items')
    return (tenantId, priority) => query.execute({ tenantId, priority })
  },

  row: async (): Promise<Select> => await scoped('row'),
  schema: async (): Promise<Select> => await scoped('schema')
}

function isRight (rows: readonly Item[], tenantId: string, priority: Priority): boolean {
  return rows.length === ITEMS_PER_PRIORITY && new Set(rows.map(({ id }) => id)).size === rows.length &&
    rows.every((row) => row.title === titleOf(tenantId, row.id) && row.priority === priority && priorityOf(row.id) === priority)
}

const select = await CONTENDERS[name]()
contend(async (turn) => {
  const tenantId = idOf(tenantAt(turn))
  const priority = priorityOf(Math.floor(turn / TENANTS))
  const rows = await select(tenantId, priority)
  if (!isRight(rows, tenantId, priority)) throw new Error(`${tenantId} got a wrong answer from ${name}: ${JSON.stringify(rows)}`)
})
