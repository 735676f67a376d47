import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { contend } from '../contest.js'
import { assertItems, idOf, openFleet, priorityOf, selectItems, type Select } from '../database/fleet.js'
import { DATABASES, skewedTenantAt } from './fleet.js'

export type Contender = keyof typeof CONTENDERS

const [name, serverUrl, migrations] = process.argv.slice(2) as [Contender, string, string]

const CONTENDERS = {
  async pools (): Promise<Select> {
    const ids = Array.from({ length: DATABASES }, (_, index) => idOf(index))
    const pools = new Map(
      ids.map((id) => [
        id,
        drizzle(postgres(serverUrl, { database: `tenant_${id}`, connection: { application_name: 'pools' } }))
      ])
    )
    return (tenantId, priority) => selectItems(pools.get(tenantId) as Parameters<typeof selectItems>[0], priority)
  },

  async budget (): Promise<Select> {
    const { tenancy } = await openFleet(serverUrl, 'database', migrations)
    return (tenantId, priority) => tenancy.run(tenantId, ({ db }) => selectItems(db, priority))
  }
}

const select = await CONTENDERS[name]()
contend(async (turn) => {
  const [tenantId, priority] = [idOf(skewedTenantAt(turn)), priorityOf(turn)]
  assertItems(await select(tenantId, priority), tenantId, priority)
})
