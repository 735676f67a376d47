import { contest, standings, type Entrant } from '../contest.js'
import { idOf, TENANTS } from '../database/fleet.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, verdict } from '../report.js'
import type { Contender } from './contender.js'
import { byHand, openProjects, optional, PROJECTS, required, TASKS } from './fleet.js'

const ENTRANTS: Record<Contender, Entrant> = {
  byHand: { title: 'a where on the project' },
  required: { title: 'a required context' },
  optional: { title: 'an optional context' },
  entering: { title: 'required, entered for each query' }
}

export async function run (): Promise<void> {
  await withPostgres({ byHand, required, optional }, async (url, migrations) => {
    const app = await openProjects(url, migrations)
    try {
      for (let index = 0; index < TENANTS; index++) {
        const { id } = await app.tenancy.tenants.create({ id: idOf(index) })
        const rows = Array.from({ length: PROJECTS * TASKS }, (_, number) => ({
          tenantId: id,
          projectId: number % PROJECTS,
          title: `${id} ${number % PROJECTS}`
        }))
        for (const table of [byHand, required, optional]) await app.tenancy.central.db.insert(table).values(rows)
      }
    } finally {
      await app.close()
    }
    await execute(url, 'vacuum analyze')

    console.log(`${figure(TENANTS)} row tenants with ${PROJECTS} projects each`)
    const rates = await contest(new URL('contender.ts', import.meta.url), ENTRANTS, [url, migrations])
    console.log(standings(ENTRANTS, rates, ['byHand']))
    for (const name of ['required', 'optional'] as const) {
      console.log(verdict(`With ${ENTRANTS[name].title}`, rates[name], rates.byHand, 0.9))
    }
  })
}
