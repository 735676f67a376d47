import { and, eq, inArray, sql, type SQL } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { contend } from '../contest.js'
import { POOL, tenantAt, TENANTS } from '../database/fleet.js'
import { CUSTOMERS, customers, FAMILY, idOf, openFamilies, ownerOf } from './fleet.js'

export type Contender = keyof typeof CONTENDERS
type Select = (tenant: number, id: number) => PromiseLike<Array<{ name: string }>>

const [name, url, migrations] = process.argv.slice(2) as [Contender, string, string]
const columns = { name: customers.name }
const families = Array.from({ length: TENANTS }, (_, index) =>
  Array.from({ length: FAMILY }, (_, member) => idOf(ownerOf(index) + member))
)

/** Reads as the table's owner, whom no policy binds, with each family's ids at hand. */
function byHand (filterOf: (tenant: number) => SQL): Select {
  const db = drizzle(postgres(url, { max: POOL }))
  return (tenant, id) => db.select(columns).from(customers).where(and(filterOf(tenant), eq(customers.id, id)))
}

const CONTENDERS = {
  inArray: async (): Promise<Select> => byHand((tenant) => inArray(customers.tenantId, families[tenant] ?? [])),

  async any (): Promise<Select> {
    const lists = families.map((ids) => `{${ids.join()}}`)
    return byHand((tenant) => sql`${customers.tenantId} = any (${lists[tenant]}::text::text[])`)
  },

  async shared (): Promise<Select> {
    const { tenancy } = await openFamilies(url, migrations)
    return (tenant, id) =>
      tenancy.run(idOf(tenant), ({ db }) => db.select(columns).from(customers).where(eq(customers.id, id)))
  }
}

const select = await CONTENDERS[name]()
contend(async (turn) => {
  const [tenant, id] = [tenantAt(turn), turn % CUSTOMERS]
  const found = new Set((await select(tenant, id)).map((row) => row.name))
  if (found.size !== FAMILY || families[tenant]?.every((member) => found.has(`${member} ${id}`)) !== true) {
    throw new Error(`The tenant ${tenant} got a wrong answer from ${name}`)
  }
})
