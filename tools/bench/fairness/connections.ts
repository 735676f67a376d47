// Times a quiet tenant's query while other tenants' statements hold connections. Their statements sleep or wait for a
// lock, so the figures show the sharing of connections, and not that of the server's processors.
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import { assertItems, idOf, openFleet, POOL, selectItems } from '../database/fleet.js'
import { execute } from '../postgres.js'
import { figure, median, ratios, spread, table } from '../report.js'

const ROUNDS = 5
const ROW_TENANTS = 40
const NOISE_SECONDS = 6
/** The quiet tenant is timed for this long, from the moment that the noise starts. */
const SAMPLE_MS = 4000
const PAUSE_MS = 10

interface Sample {
  readonly latencies: readonly number[]
  readonly errors: number
}

interface Noise {
  readonly title: string
  /** Resolves once the noise has ended. */
  make (app: FastifyInstance, migrations: string, round: number): Promise<unknown>
}

const sleepAs = async (app: FastifyInstance, id: string): Promise<unknown> =>
  await app.tenancy.run(id, async ({ pg }) => await pg.query(`select pg_sleep(${NOISE_SECONDS})`))

const NOISES: readonly Noise[] = [
  {
    title: 'Two tenants with ten slow queries each',
    make: async (app) =>
      await Promise.all([0, 1].flatMap((index) => Array.from({ length: 10 }, () => sleepAs(app, idOf(index)))))
  },
  {
    title: `A migration of the shared rows blocks ${ROW_TENANTS} row tenants`,
    async make (app, migrations, round) {
      const text = `alter table items add column extra${round} int; select pg_sleep(${NOISE_SECONDS})`
      await writeFile(join(migrations, `000${round + 1}_slow.sql`), text)
      let isOver = false
      const read = async (id: string): Promise<void> => {
        for (;;) {
          await app.tenancy.run(id, async ({ db }) => await selectItems(db, 'low'))
          if (isOver) return
          await sleep(200)
        }
      }
      await Promise.all([
        app.tenancy.migrations.run({ tenants: [idOf(0)] }).finally(() => { isOver = true }),
        ...Array.from({ length: ROW_TENANTS }, async (_, index) => await read(idOf(index)))
      ])
    }
  }
]

async function sampleQuietTenant (app: FastifyInstance): Promise<Sample> {
  const latencies: number[] = []
  let errors = 0
  for (const end = performance.now() + SAMPLE_MS; performance.now() < end; await sleep(PAUSE_MS)) {
    const start = performance.now()
    const rows = await app.tenancy.run('quiet', async ({ db }) => await selectItems(db, 'low')).catch(() => undefined)
    latencies.push(performance.now() - start)
    if (rows === undefined) errors++
    else assertItems(rows, 'quiet', 'low')
  }
  return { latencies, errors }
}

function percentile ({ latencies }: Sample, fraction: number): number {
  return latencies.toSorted((a, b) => a - b)[Math.ceil(fraction * latencies.length) - 1] ?? NaN
}

async function measureNoise (app: FastifyInstance, migrations: string, noise: Noise): Promise<string[]> {
  const [calm, noisy]: [Sample[], Sample[]] = [[], []]
  const waiting: number[] = []
  for (let round = 0; round < ROUNDS; round++) {
    calm.push(await sampleQuietTenant(app))
    const making = noise.make(app, migrations, round)
    noisy.push(await sampleQuietTenant(app))
    waiting.push(app.tenancy.stats().connections.default?.waiting ?? 0)
    await making
  }
  if (waiting.includes(0)) throw new Error(`No statement had to wait in: ${noise.title}`)
  const compare = (fraction: number): string => {
    const read = (samples: readonly Sample[]): number[] => samples.map((sample) => percentile(sample, fraction))
    return spread(ratios(read(noisy), read(calm)), 2)
  }
  const slowest = (samples: readonly Sample[]): string => figure(Math.max(...samples.map((one) => percentile(one, 1))))
  return [
    noise.title,
    String(noisy.reduce((sum, { errors }) => sum + errors, 0)),
    `${figure(median(calm.map((sample) => percentile(sample, 0.5))), 2)} ms`,
    compare(0.5),
    compare(0.95),
    `${slowest(noisy)} ms, against ${slowest(calm)}`
  ]
}

async function countSingleTenantShare (app: FastifyInstance): Promise<number> {
  const statements = Promise.all(Array.from({ length: POOL }, async () =>
    await app.tenancy.run(idOf(0), async ({ pg }) => await pg.query('select pg_sleep(1)'))))
  await sleep(500)
  const inUse = app.tenancy.stats().connections.default?.inUse ?? 0
  await statements
  return inUse
}

export async function measureConnections (serverUrl: string, migrations: string): Promise<void> {
  await execute(serverUrl, 'create database row_tenants')
  const app = await openFleet(serverUrl, 'row', migrations)
  try {
    for (let index = 0; index < ROW_TENANTS; index++) await app.tenancy.tenants.create({ id: idOf(index) })
    await app.tenancy.tenants.create({ id: 'quiet', database: { isolation: 'schema' } })
    await sampleQuietTenant(app)
    const rows = []
    for (const noise of NOISES) rows.push(await measureNoise(app, migrations, noise))
    console.log(`A schema tenant's query every ${PAUSE_MS} ms, ${ROUNDS} rounds with and without the noise\n`)
    const heading = ['Noise', 'Errors', 'Median with no noise', 'Median, as a ratio', '95th percentile', 'Slowest']
    console.log(table(heading, rows))
    console.log(`\nOne busy tenant on an idle server gets ${await countSingleTenantShare(app)} of ${POOL} connections.`)
  } finally {
    await app.close()
  }
}
