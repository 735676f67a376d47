import { fork } from 'node:child_process'
import { once } from 'node:events'
import postgres from 'postgres'
import { contest, standings, type Entrant } from '../contest.js'
import { createTenants, openFleet, POOL, TENANTS, urlOf } from '../database/fleet.js'
import * as schema from '../database/schema.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, median, verdict } from '../report.js'

const SLOW_LINK = new URL('slow-link.ts', import.meta.url)
const ENTRANTS: Record<'prepared' | 'rowPrepared', Entrant> = {
  prepared: { title: 'plain Drizzle, prepared' },
  rowPrepared: { title: 'row mode, prepared' }
}

async function measureRoundTrip (url: string): Promise<number> {
  const sql = postgres(url, { max: 1 })
  const times: number[] = []
  for (let n = 0; n < 200; n++) {
    const start = performance.now()
    await sql`select`
    times.push(performance.now() - start)
  }
  await sql.end()
  return median(times)
}

async function compare (title: string, url: string, migrations: string, target: number): Promise<void> {
  console.log(`\n${title}. An idle round trip takes ${figure(await measureRoundTrip(url), 2)} ms.`)
  const rates = await contest(new URL('../database/contender.ts', import.meta.url), ENTRANTS, [url, migrations])
  console.log(standings(ENTRANTS, rates, ['prepared']))
  console.log(verdict('Row mode against plain Drizzle, both prepared', rates.rowPrepared, rates.prepared, target))
}

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, migrations) => {
    await execute(serverUrl, 'create database row_tenants')
    const app = await openFleet(serverUrl, 'row', migrations)
    await createTenants(app).finally(async () => await app.close())
    await execute(urlOf(serverUrl, 'row'), 'vacuum analyze')
    console.log(`${figure(TENANTS)} tenants, a pool of ${POOL}`)
    await compare('On loopback', serverUrl, migrations, 0.6)

    const link = fork(SLOW_LINK, [new URL(serverUrl).port], { execArgv: ['--import=tsx'] })
    try {
      const [port] = await once(link, 'message')
      const slowUrl = Object.assign(new URL(serverUrl), { port: String(port) }).href
      await compare('With 1 ms between app and database', slowUrl, migrations, 0.75)
    } finally {
      link.disconnect()
    }
  }, { max_connections: 200 })
}
