import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { startPostgres } from '../../servers/postgres.js'
import { sweep } from '../client.js'
import { canPin } from '../cores.js'
import { CENTRAL_DOMAIN, hostOf, idOf, slugOf, TENANTS } from '../http/tenants.js'
import { assertWrk, load } from '../http/wrk.js'
import { figure, ratios, spread, table } from '../report.js'
import { startServer, type ServerProcess } from '../server-process.js'
import type { Reading } from './server.js'

const ROUNDS = 3
const WARM_UP_SECONDS = 8
/** More than twice the default `lookupCache.ttl`. */
const SECONDS = 62
const SERVER = new URL('server.ts', import.meta.url)

type Server = ServerProcess<Reading>

/** One server's round. Each rate is relative to the first hook's. */
interface Result {
  overall: number
  worstSecond: number
  perProcessorSecond: number
  answers: number
  waits: number
}

export async function run (): Promise<void> {
  assertWrk()
  console.log(`${figure(TENANTS)} tenants in postgresStore, ${ROUNDS} rounds of ${SECONDS} s`)
  if (!canPin) console.log('Without taskset and two cores nothing is pinned, so expect a wider spread')
  const postgres = await startPostgres()
  const rounds: Result[][] = []
  try {
    await createTenants(postgres.url)
    for (let number = 1; number <= ROUNDS; number++) rounds.push(await round(postgres.url))
  } finally {
    await postgres.stop()
  }

  const rows = ['a second hand-written hook', 'fastify-tenancy'].map((title, index) => {
    const column = (name: keyof Result): number[] => rounds.map((results) => results[index]?.[name] ?? NaN)
    const total = (name: keyof Result): string => figure(column(name).reduce((sum, each) => sum + each))
    const rates = (['overall', 'worstSecond', 'perProcessorSecond'] as const).map((name) => spread(column(name), 2))
    return [title, ...rates, `${total('waits')} of ${total('answers')}`]
  })
  const heading = ['Against the hook', 'Overall', 'Worst second', 'Per processor second', 'Waited for the store']
  console.log(`\n${table(heading, rows)}\n\nEvery answer checked was right.`)
}

async function createTenants (url: string): Promise<void> {
  const app = Fastify()
  try {
    await app.register(tenancy, { centralDomains: [CENTRAL_DOMAIN], store: postgresStore({ url }) })
    let next = 0
    await Promise.all(Array.from({ length: 5 }, async () => {
      for (let index = next++; index < TENANTS; index = next++) {
        await app.tenancy.tenants.create({ id: idOf(index), slug: slugOf(index) })
      }
    }))
  } finally {
    await app.close()
  }
}

/** The second hook shows how far two equal servers differ. */
async function round (url: string): Promise<Result[]> {
  const servers: Server[] = []
  try {
    for (const args of [[], [], [url]]) servers.push(await startServer(SERVER, ...args))
    await Promise.all(servers.map(check))
    // The load lasts longer than the readings, so that each second that is read has all of it.
    const [readings] = await Promise.all([
      readEachSecond(servers),
      ...servers.map(async ({ port }) => await load(port, WARM_UP_SECONDS + SECONDS + 2))
    ])
    await Promise.all(servers.map(check))
    const [hook = [], ...others] = servers.map((_, index) => readings.map((second) => second[index] as Reading))
    return others.map((server) => compare(server, hook))
  } finally {
    await Promise.all(servers.map(async (server) => await server.stop()))
  }
}

async function readEachSecond (servers: readonly Server[]): Promise<Reading[][]> {
  const start = performance.now() + WARM_UP_SECONDS * 1000
  const readings: Reading[][] = []
  for (let second = 0; second <= SECONDS; second++) {
    await sleep(Math.max(0, start + second * 1000 - performance.now()))
    readings.push(await Promise.all(servers.map(async (server) => await server.read())))
  }
  return readings
}

function compare (server: readonly Reading[], hook: readonly Reading[]): Result {
  const total = (readings: readonly Reading[], name: keyof Reading): number =>
    (readings.at(-1)?.[name] ?? NaN) - (readings[0]?.[name] ?? NaN)
  const eachSecond = (readings: readonly Reading[]): number[] =>
    readings.slice(1).map(({ answers }, second) => answers - (readings[second]?.answers ?? NaN))
  const overall = total(server, 'answers') / total(hook, 'answers')
  return {
    overall,
    worstSecond: Math.min(...ratios(eachSecond(server), eachSecond(hook))),
    perProcessorSecond: overall * total(hook, 'processorSeconds') / total(server, 'processorSeconds'),
    answers: total(server, 'answers'),
    waits: total(server, 'waits')
  }
}

async function check ({ port }: Server): Promise<void> {
  await sweep({
    port,
    count: TENANTS,
    hostOf,
    isRight: ({ status, body }, index) => status === 200 && body === JSON.stringify({ id: idOf(index) })
  })
}
