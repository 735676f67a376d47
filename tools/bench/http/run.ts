import { sweep } from '../client.js'
import { canPin } from '../cores.js'
import { figure, ratios, spread, table, verdict } from '../report.js'
import { startServer, type ServerProcess } from '../server-process.js'
import type { Contender } from './server.js'
import { hostOf, idOf, TENANTS } from './tenants.js'
import { assertWrk, load } from './wrk.js'

const ROUNDS = 5
/** Five servers share a core with their compilers, which are still at work after half of this time. */
const WARM_UP_SECONDS = 14
const SECONDS = 6
const TITLES: Record<Contender, string> = {
  bare: 'bare Fastify',
  hook: 'hand-written hook',
  peer: '@giogaspa/fastify-multitenant',
  plugin: 'fastify-tenancy',
  contexts: 'the same, with unused contexts'
}
const CONTENDERS = Object.keys(TITLES) as Contender[]

/** Its reading is the processor time that it has used, in seconds. */
type Server = ServerProcess<number>

export async function run (): Promise<void> {
  assertWrk()
  console.log(`${figure(TENANTS)} tenants by subdomain, ${ROUNDS} rounds of ${SECONDS} s`)
  if (!canPin) console.log('Without taskset and two cores nothing is pinned, so expect a wider spread')

  const rates: Record<Contender, number[]> = { bare: [], hook: [], peer: [], plugin: [], contexts: [] }
  for (let number = 1; number <= ROUNDS; number++) {
    const results = await round()
    for (const [name, rate] of results) rates[name].push(rate)
    console.log(`round ${number}: ${results.map(([name, rate]) => `${TITLES[name]} ${figure(rate)}`).join(', ')}`)
  }

  const against = (name: Contender, baseline: Contender): string =>
    name === baseline ? '1' : spread(ratios(rates[name], rates[baseline]), 2)
  const rows = CONTENDERS.map((name) => [
    TITLES[name],
    spread(rates[name]),
    against(name, 'hook'),
    against(name, 'bare')
  ])
  console.log(
    `\n${table(['Server', 'Requests per processor second', 'Against the hook', 'Against bare Fastify'], rows)}`
  )
  console.log('\nEvery answer checked was right.')
  console.log(verdict('Against the hook', rates.plugin, rates.hook, 0.97))
  console.log(verdict(`Against ${TITLES.peer}`, rates.plugin, rates.peer, 1))
}

/** With new processes each time, because the compiler's luck differs between processes more than between seconds. */
async function round (): Promise<Array<[Contender, number]>> {
  const servers = new Map<Contender, Server>()
  async function forAll<T> (work: (server: Server, name: Contender) => Promise<T>): Promise<T[]> {
    return await Promise.all([...servers].map(async ([name, server]) => await work(server, name)))
  }

  try {
    for (const name of CONTENDERS) servers.set(name, await startServer(new URL('server.ts', import.meta.url), name))
    await forAll(check)
    await forAll(async ({ port }) => await load(port, WARM_UP_SECONDS))
    const results = await forAll(async (server, name): Promise<[Contender, number]> => [name, await measure(server)])
    await forAll(check)
    return results
  } finally {
    await forAll(async (server) => await server.stop())
  }
}

async function measure (server: Server): Promise<number> {
  const before = await server.read()
  const answered = await load(server.port, SECONDS)
  return answered / (await server.read() - before)
}

async function check ({ port }: Server, name: Contender): Promise<void> {
  await sweep({
    port,
    count: TENANTS,
    hostOf,
    isRight: ({ status, body }, index) =>
      status === 200 && body === JSON.stringify({ id: idOf(name === 'bare' ? 0 : index) })
  })
}
