import assert from 'node:assert/strict'
import type { FastifyInstance } from 'fastify'
import { execute } from '../postgres.js'
import { figure, ratios, spread, table } from '../report.js'
import { createChecked, idOf, newDatabase, openApp, timed } from './fleet.js'
import { atMost, SAME } from './limit.js'

const SIZES = [100, 2000]
/** One creation is too noisy a sample, so a figure covers this many, up to the one named. */
const WINDOW = 30
const BOOTS = 15
/** How often the catalogues are analysed, as autovacuum would. */
const ANALYSE_EVERY = 500

interface Fleet {
  readonly size: number
  readonly url: string
  readonly app: FastifyInstance
  readonly creation: number[]
  readonly boot: number[]
}

/** Each size has a database of its own, so that they can take turns and meet the same noise. */
export async function compareSchemas (serverUrl: string, migrations: string): Promise<void> {
  const fleets: Fleet[] = []
  const inTurn = (round: number): Fleet[] => round % 2 === 0 ? fleets : fleets.toReversed()
  try {
    for (const size of SIZES) {
      const url = await newDatabase(serverUrl, `schemas_${size}`)
      const app = await openApp(url, migrations, 'schema')
      fleets.push({ size, url, app, creation: [], boot: [] })
      for (let index = 0; index < size - WINDOW; index++) {
        await createChecked(app, idOf(index))
        if (index % ANALYSE_EVERY === 50) await execute(url, 'analyze')
      }
    }
    for (let round = 0; round < WINDOW; round++) {
      for (const { size, app, creation } of inTurn(round)) {
        creation.push(await createChecked(app, idOf(size - WINDOW + round)))
      }
    }
    for (const { size, url } of fleets) {
      assert.equal(await execute(url, "select count(*)::text from pg_tables where tablename = 'notes'"), String(size))
    }
    for (let round = 0; round < BOOTS; round++) {
      for (const { url, boot } of inTurn(round)) {
        let app: FastifyInstance | undefined
        boot.push(await timed(async () => { app = await openApp(url, migrations, 'schema') }))
        await app?.close()
      }
    }
  } finally {
    await Promise.allSettled(fleets.map(async ({ app }) => await app.close()))
  }

  const growthOf = (key: 'creation' | 'boot'): number[] => ratios(fleets.at(-1)?.[key] ?? [], fleets[0]?.[key] ?? [])
  const rowOf = (title: string, key: 'creation' | 'boot'): string[] => [
    title,
    ...fleets.map((fleet) => spread(fleet[key], 1)),
    spread(growthOf(key), 2)
  ]
  console.log(
    table(
      ['Schema tenants', ...SIZES.map((size) => figure(size)), 'Largest against smallest'],
      [rowOf('Creating the last, ms', 'creation'), rowOf('Boot, ms', 'boot')]
    )
  )
  console.log(`\n${atMost('Creating the 2,000th schema tenant against the 100th', growthOf('creation'), SAME)}`)
  console.log(`${atMost('Boot with 2,000 schemas against 100', growthOf('boot'), SAME)}\n`)
}
