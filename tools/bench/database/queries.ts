import { contest, standings, type Entrant } from '../contest.js'
import { figure, verdict } from '../report.js'
import type { Contender } from './contender.js'
import { POOL, TENANTS } from './fleet.js'

const ENTRANTS: Record<Exclude<Contender, 'rowPrepared'>, Entrant> = {
  plain: { title: 'plain Drizzle' },
  prepared: { title: 'plain Drizzle, prepared' },
  recipe: { title: 'set_config in a transaction' },
  peer: { title: 'drizzle-multitenant' },
  row: { title: 'row mode' },
  // Each connection must read each schema's catalogue entries once.
  schema: { title: 'schema mode', warmUpMs: 15_000 }
}

export async function compareQueries (serverUrl: string, migrations: string): Promise<void> {
  console.log(`${figure(TENANTS)} tenants, a pool of ${POOL}`)
  const rates = await contest(new URL('contender.ts', import.meta.url), ENTRANTS, [serverUrl, migrations])
  console.log(standings(ENTRANTS, rates, ['plain', 'prepared']))
  console.log(verdict('Row mode against plain Drizzle', rates.row, rates.plain, 1.2))
  console.log(verdict('Row mode against set_config in a transaction', rates.row, rates.recipe, 2.5))
  console.log(verdict('Schema mode against drizzle-multitenant', rates.schema, rates.peer, 1))
  console.log(verdict('Schema mode against plain Drizzle', rates.schema, rates.plain, 0.95))
}
