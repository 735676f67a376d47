// What every statement pays in a database where tenants can be moved: `enter` takes a lock, and looks for a fence.
import assert from 'node:assert/strict'
import { performance } from 'node:perf_hooks'
import type { TenantPool } from 'fastify-tenancy/postgres'
import { newDatabase } from '../growth/fleet.js'
import { ratios, spread } from '../report.js'
import { openApp } from './app.js'

const ROUNDS = 12
const ROUND_MS = 1000
const CALLERS = 32

async function countQueries (pg: TenantPool): Promise<number> {
  const end = performance.now() + ROUND_MS
  let count = 0
  await Promise.all(Array.from({ length: CALLERS }, async () => {
    for (; performance.now() < end; count++) {
      assert.equal((await pg.query('select name from projects where id = $1', [1])).rows[0]?.name, 'First')
    }
  }))
  return count
}

export async function measureFenceCost (serverUrl: string, migrations: string): Promise<void> {
  const contenders = []
  try {
    for (const canTransfer of [false, true]) {
      const app = await openApp(await newDatabase(serverUrl, `fences_${canTransfer}`), migrations, canTransfer)
      const { id } = await app.tenancy.tenants.create({ database: { isolation: 'row' } })
      const pg = await app.tenancy.run(id, (scope) => scope.pg)
      contenders.push({ app, pg, counts: [] as number[] })
      await pg.query("insert into projects (id, name) values (1, 'First')")
      await countQueries(pg)
    }
    for (let round = 0; round < ROUNDS; round++) {
      const inTurn = round % 2 === 0 ? contenders : contenders.toReversed()
      for (const { pg, counts } of inTurn) counts.push(await countQueries(pg))
    }
    const [without = [], withPlugin = []] = contenders.map(({ counts }) => counts)
    console.log(`Query rate with the transfer plugin, against without: ${spread(ratios(withPlugin, without), 2)}\n`)
  } finally {
    await Promise.all(contenders.map(async ({ app }) => await app.close()))
  }
}
