import assert from 'node:assert/strict'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantPostgres from 'fastify-tenancy/postgres'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { newDatabase, timed } from '../growth/fleet.js'
import { atMost } from '../growth/limit.js'
import { execute, withPostgres } from '../postgres.js'
import { ratios, spread, table } from '../report.js'
import { expectedAnswer, FIRST_QUERY, INSERT_ROLES, MIGRATIONS } from './folder.js'

interface Case {
  readonly isolation: 'schema' | 'database'
  /** What inserts the tenant's first rows. A spare's rows have to be given the tenant's id. */
  readonly rowsFrom: 'migration' | 'seed'
}

const ROUNDS = 5
const TARGET = 1 / 20
const MAX_WAIT_MS = 60_000

async function openApp (url: string, migrations: string, given: Case, spares?: number): Promise<FastifyInstance> {
  const app = Fastify({ logger: { level: 'warn' } })
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantPostgres, {
    url,
    migrations,
    isolation: given.isolation,
    ...given.rowsFrom === 'seed' && { seed: async ({ pg }) => await pg.query(INSERT_ROLES) },
    ...spares !== undefined && { spares }
  })
  await app.ready()
  return app
}

async function waitForSpare (app: FastifyInstance): Promise<void> {
  const deadline = performance.now() + MAX_WAIT_MS
  while (app.tenancy.stats().spares?.[0]?.ready !== 1) {
    assert.ok(performance.now() < deadline, 'No spare became ready')
    await sleep(20)
  }
}

/** The time from the call of `create()` to the answer of the tenant's first query. */
async function signUp (app: FastifyInstance, id: string): Promise<number> {
  return await timed(async () => {
    await app.tenancy.tenants.create({ id })
    const { rows } = await app.tenancy.run(id, async ({ pg }) => await pg.query(FIRST_QUERY))
    assert.deepEqual(rows, [{ answer: expectedAnswer(id) }])
  })
}

async function compare (serverUrl: string, folder: string, given: Case): Promise<void> {
  const { isolation, rowsFrom } = given
  const name = `${isolation}_${rowsFrom}`
  const url = await newDatabase(serverUrl, `signups_${name}`)
  const plain = await openApp(url, folder, given)
  const stocked = await openApp(url, folder, given, 1)
  const [without, from, refill]: [number[], number[], number[]] = [[], [], []]
  try {
    await waitForSpare(stocked)
    // Round 0 warms both apps up, and is not counted.
    for (let round = 0; round <= ROUNDS; round++) {
      without.push(await signUp(plain, `${name}-plain-${round}`))
      const spare = await execute(url, "select name from tenancy.spares where state = 'ready'")
      from.push(await signUp(stocked, `${name}-spare-${round}`))
      const left = `select from pg_namespace where nspname = '${spare}'
        union all select from pg_database where datname = '${spare}'`
      assert.equal(await execute(url, `select count(*)::text from (${left}) as found`), '0', 'The spare was not used')
      refill.push(await timed(async () => await waitForSpare(stocked)))
    }
    const results = await plain.tenancy.migrations.status()
    assert.deepEqual(results.map(({ status }) => status), Array(2 * (ROUNDS + 1)).fill('current'))
  } finally {
    await Promise.all([plain.close(), stocked.close()])
  }
  console.log(table([`${MIGRATIONS.length} migrations, ${isolation} mode, rows from a ${rowsFrom}`, 'Milliseconds'], [
    ['A signup and its first query, without a spare', spread(without.slice(1))],
    ['The same, from a spare', spread(from.slice(1))],
    ['Until the spare is replaced', spread(refill.slice(1))]
  ]))
  console.log(`\n${atMost('From a spare against without', ratios(from, without).slice(1), TARGET, 3)}\n`)
}

export async function run (): Promise<void> {
  await withPostgres({}, async (url, folder) => {
    const [first, ...others] = MIGRATIONS
    for (const [index, text] of others.entries()) await writeFile(join(folder, `${index + 1}_step.sql`), text)
    for (const rowsFrom of ['seed', 'migration'] as const) {
      await writeFile(join(folder, '0000_first.sql'), rowsFrom === 'seed' ? `${first}` : `${first} ${INSERT_ROLES}`)
      for (const isolation of ['schema', 'database'] as const) await compare(url, folder, { isolation, rowsFrom })
    }
  })
}
