import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { contest, standings, type Entrant } from '../contest.js'
import { createTenants, openFleet, POOL } from '../database/fleet.js'
import * as schema from '../database/schema.js'
import { execute, withPostgres } from '../postgres.js'
import { verdict } from '../report.js'
import type { Contender } from './contender.js'
import { DATABASES } from './fleet.js'

const ENTRANTS: Record<Contender, Entrant> = {
  pools: { title: 'a pool per tenant', warmUpMs: 6000 },
  budget: { title: 'database mode' }
}
const SAMPLE_MS = 250

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, migrations) => {
    await execute(serverUrl, 'create database database_tenants')
    const app = await openFleet(serverUrl, 'database', migrations)
    await createTenants(app, DATABASES).finally(async () => await app.close())

    const watcher = postgres(serverUrl, { max: 1 })
    const seen = { pools: 0, budget: 0, isOver: false }
    const watching = (async () => {
      for (; !seen.isOver; await sleep(SAMPLE_MS)) {
        const [now] = await watcher<[{ pools: number; budget: number }]>`
          select
            count(*) filter (where application_name = 'pools')::int as pools,
            count(*) filter (where application_name = 'fastify-tenancy database')::int as budget
          from pg_stat_activity`
        Object.assign(seen, { pools: Math.max(seen.pools, now.pools), budget: Math.max(seen.budget, now.budget) })
      }
    })()
    try {
      console.log(`${DATABASES} database tenants with skewed traffic, a budget of ${POOL}`)
      const rates = await contest(new URL('contender.ts', import.meta.url), ENTRANTS, [serverUrl, migrations])
      console.log(standings(ENTRANTS, rates, ['pools']))
      console.log(verdict('Database mode against a pool per tenant', rates.budget, rates.pools, 0.12))
    } finally {
      seen.isOver = true
      await watching.finally(async () => await watcher.end())
    }
    console.log(
      `No query failed. The most connections at once: ${seen.pools} for the pools, and ${seen.budget} in database mode.`
    )
    if (seen.budget > POOL) throw new Error('The budget did not hold')
  }, { max_connections: 1200 })
}
