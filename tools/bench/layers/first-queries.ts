// Prints, as a row of a table, what each new tenant's first query costs with Prisma. It needs --expose-gc.
import { assertItems, idOf, TENANTS, type Select } from '../database/fleet.js'
import { figure } from '../report.js'
import { createPlainPool, loadClient } from './client.js'

const [name, projectFolder, url, migrations] = process.argv.slice(2) as [string, string, string, string]
const client = await loadClient(projectFolder)
const pool = createPlainPool(url)
const kept: Select[] = []
const selectWithNewClient: Select = (tenantId, priority) => {
  const select = client.plain(pool)
  kept.push(select)
  return select(tenantId, priority)
}
// A client for each of the 1,000 would take gigabytes.
const count = name === 'scoped' ? TENANTS : 100
const select = name === 'scoped' ? await client.scoped(url, { migrations }) : selectWithNewClient

function readMemory (): NodeJS.MemoryUsage {
  globalThis.gc?.()
  return process.memoryUsage()
}

for (let turn = 0; turn < (name === 'scoped' ? 3000 : 5); turn++) await select(idOf(0), 'low')
const before = readMemory()
const startedAt = process.cpuUsage()
for (let index = 1; index < count; index++) assertItems(await select(idOf(index), 'low'), idOf(index), 'low')
const { user, system } = process.cpuUsage(startedAt)
const after = readMemory()
console.log(JSON.stringify([
  figure(count),
  figure((user + system) / 1000 / (count - 1), 2),
  figure((after.heapUsed - before.heapUsed) / 1024 / (count - 1), 1),
  `${figure(before.rss / 2 ** 20)} to ${figure(after.rss / 2 ** 20)}`
]))
process.exit()
