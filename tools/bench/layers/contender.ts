import { contend } from '../contest.js'
import { assertItems, idOf, priorityOf, tenantAt, TENANTS } from '../database/fleet.js'
import { createPlainPool, loadClient, type Client } from './client.js'

const [name, projectFolder, url, migrations] = process.argv.slice(2) as [keyof Client, string, string, string]
const client = await loadClient(projectFolder)
const select = name === 'scoped' ? await client.scoped(url, { migrations }) : client[name](createPlainPool(url))

contend(async (turn) => {
  const [tenantId, priority] = [idOf(tenantAt(turn)), priorityOf(Math.floor(turn / TENANTS))]
  assertItems(await select(tenantId, priority), tenantId, priority)
})
