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
import { expectedAnswer, FIRST_QUERY, MIGRATIONS } from './folder.js'

type Mode = 'schema' | 'database'

const ROUNDS = 7
const TARGET = 1 / 20
const MAX_WAIT_MS = 60_000

async function openApp (url: string, migrations: string, isolation: Mode, spares?: number): Promise<FastifyInstance> {
  const app = Fastify({ logger: { level: 'warn' } })
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantPostgres, { url, migrations, isolation, ...spares !== undefined && { spares } })
  return await app.ready()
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

async function compare (serverUrl: string, folder: string, mode: Mode): Promise<void> {
  const url = await newDatabase(serverUrl, `signups_${mode}`)
  const plain = await openApp(url, folder, mode)
  const stocked = await openApp(url, folder, mode, 1)
  const [without, from, refill]: [number[], number[], number[]] = [[], [], []]
  try {
    await waitForSpare(stocked)
    // Round 0 warms both apps up, and is not counted.
    for (let round = 0; round <= ROUNDS; round++) {
      without.push(await signUp(plain, `${mode}-plain-${round}`))
      const spare = await execute(url, "select name from tenancy.spares where state = 'ready'")
      from.push(await signUp(stocked, `${mode}-spare-${round}`))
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
  console.log(table([`${MIGRATIONS.length} migrations, ${mode} mode`, 'Milliseconds'], [
    ['A signup and its first query, without a spare', spread(without.slice(1))],
    ['The same, from a spare', spread(from.slice(1))],
    ['Until the spare is replaced', spread(refill.slice(1))]
  ]))
  console.log(`\n${atMost('From a spare against without', ratios(from, without).slice(1), TARGET, 3)}\n`)
}

export async function run (): Promise<void> {
  await withPostgres({}, async (url, folder) => {
    for (const [index, text] of MIGRATIONS.entries()) {
      await writeFile(join(folder, index === 0 ? '0000_first.sql' : `${String(index).padStart(4, '0')}_step.sql`), text)
    }
    for (const mode of ['schema', 'database'] as const) await compare(url, folder, mode)
  })
}
