import { startPostgres } from '../../servers/postgres.js'
import { startRedis } from '../../servers/redis.js'
import { TENANTS } from '../http/tenants.js'
import { figure, ratios, spread, table, verdict } from '../report.js'
import { startServer } from '../server-process.js'
import { openLoad } from './load.js'
import type { Reading } from './server.js'

const TITLES = { memory: 'memory', postgres: 'Postgres', redis: 'Redis' }
type Store = keyof typeof TITLES

/** A round lasts until the app has worked for the default `flushInterval`, and ends with a flush. */
const ROUND_SECONDS = 10
const ROUNDS = 2
const WARM_UP_SECONDS = 1.5
/** The two apps take turns this often, so that the machine's changing speed affects both alike. */
const TURN_REQUESTS = 500

/** Requests per processor second, in each round. */
interface Rates {
  readonly plain: number[]
  readonly counted: number[]
}

export async function run (): Promise<void> {
  console.log(`${figure(TENANTS)} active tenants, ${ROUNDS} rounds of ${ROUND_SECONDS} s for each app`)
  const results = new Map<Store, Rates>()
  results.set('memory', await compare('memory'))
  const postgres = await startPostgres({})
  results.set('postgres', await compare('postgres', postgres.url).finally(postgres.stop))
  const redis = await startRedis('redis-server')
  results.set('redis', await compare('redis', redis.url).finally(redis.close))

  const rows = [...results].map(([store, { plain, counted }]) =>
    [TITLES[store], spread(plain), spread(counted), spread(ratios(counted, plain), 3)])
  console.log(`\n${table(['Usage store', 'Without counting', 'With counting', 'Ratio'], rows)}`)
  console.log('\nEvery answer was right, and every request was counted once.')
  for (const [store, { plain, counted }] of results) console.log(verdict(TITLES[store], counted, plain, 0.97))
}

async function compare (store: Store, url: string = ''): Promise<Rates> {
  const server = await startServer<Reading>(new URL('server.ts', import.meta.url), store, url)
  const plain = await openLoad((await server.read()).plainPort)
  const counted = await openLoad(server.port)

  async function ask (path: string): Promise<string> {
    const response = await fetch(`http://127.0.0.1:${server.port}${path}`)
    if (!response.ok) throw new Error(`${path} failed: ${await response.text()}`)
    return await response.text()
  }

  async function time (work: () => Promise<unknown>): Promise<number> {
    const { seconds } = await server.read()
    await work()
    return (await server.read()).seconds - seconds
  }

  async function round (seconds: number): Promise<[plain: number, counted: number]> {
    let [requests, plainSeconds, countedSeconds] = [0, 0, 0]
    for (; countedSeconds < seconds || requests < TENANTS; requests += TURN_REQUESTS) {
      plainSeconds += await time(async () => await plain.send(TURN_REQUESTS))
      countedSeconds += await time(async () => await counted.send(TURN_REQUESTS))
    }
    countedSeconds += await time(async () => await ask('/flush'))
    return [requests / plainSeconds, requests / countedSeconds]
  }

  try {
    await round(WARM_UP_SECONDS)
    const rates: Rates = { plain: [], counted: [] }
    for (let number = 0; number < ROUNDS; number++) {
      const [plainRate, countedRate] = await round(ROUND_SECONDS)
      rates.plain.push(plainRate)
      rates.counted.push(countedRate)
    }
    const total = Number(await ask('/total'))
    if (total !== counted.sent) throw new Error(`With ${store}, ${total} of ${counted.sent} requests were counted`)
    return rates
  } finally {
    plain.close()
    counted.close()
    await server.stop()
  }
}
