import { contest, standings, type Entrant } from '../contest.js'
import { TENANTS } from '../database/fleet.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, verdict } from '../report.js'
import type { Contender } from './contender.js'
import { CUSTOMERS, customers, FAMILY, idOf, openFamilies, ownerOf } from './fleet.js'

const ENTRANTS: Record<Contender, Entrant> = {
  inArray: { title: 'inArray()' },
  any: { title: '= any' },
  shared: { title: 'sharing' }
}

export async function run (): Promise<void> {
  await withPostgres({ customers }, async (url, migrations) => {
    const app = await openFamilies(url, migrations)
    try {
      for (let index = 0; index < TENANTS; index++) {
        const { id } = await app.tenancy.tenants.create({
          id: idOf(index),
          parentId: ownerOf(index) === index ? null : idOf(ownerOf(index)),
          sharing: 'shared'
        })
        await app.tenancy.run(id, ({ db }) =>
          db
            .insert(customers)
            .values(Array.from({ length: CUSTOMERS }, (_, number) => ({ id: number, name: `${id} ${number}` })))
        )
      }
    } finally {
      await app.close()
    }
    await execute(url, 'vacuum analyze')

    console.log(`${figure(TENANTS)} tenants in families of ${FAMILY}`)
    const rates = await contest(new URL('contender.ts', import.meta.url), ENTRANTS, [url, migrations])
    console.log(standings(ENTRANTS, rates, ['inArray', 'any']))
    console.log(verdict('Sharing against the hand-written = any', rates.shared, rates.any, 0.8))
  })
}
