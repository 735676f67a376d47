import { fork } from 'node:child_process'
import { once } from 'node:events'
import { figure, median, ratios, spread, table } from '../report.js'
import type { Contender } from './contender.js'
import { CALLERS, POOL, TENANTS } from './fleet.js'

const ROUNDS = 8
const ROUND_MS = 1500
const WARM_UP_MS: Record<Contender, number> = {
  plain: 3000,
  prepared: 3000,
  row: 3000,
  // Each connection must read each schema's catalogue entries once.
  schema: 15_000
}
const TITLES: Record<Contender, string> = { plain: 'plain Drizzle', prepared: 'plain Drizzle, prepared', row: 'row mode', schema: 'schema mode' }
const CONTENDERS = Object.keys(TITLES) as Contender[]
const TARGETS = [['row', 1], ['schema', 0.95]] as const

interface Runner {
  readonly name: Contender
  /** Resolves to queries a second. */
  measure (ms: number): Promise<number>
  stop (): Promise<void>
}

async function start (name: Contender, serverUrl: string, migrations: string): Promise<Runner> {
  const child = fork(new URL('contender.ts', import.meta.url), [name, serverUrl, migrations], { execArgv: ['--import=tsx'] })
  const exited = once(child, 'exit')
  async function answer (): Promise<number> {
    const [value] = await Promise.race([once(child, 'message'), exited.then(() => { throw new Error(`The process for ${TITLES[name]} ended early`) })])
    return value
  }

  await answer()
  return {
    name,
    async measure (ms) {
      child.send(ms, () => {})
      return await answer()
    },
    async stop () {
      if (child.connected) child.disconnect()
      await exited
    }
  }
}

export async function compareQueries (serverUrl: string, migrations: string): Promise<void> {
  console.log(`${figure(TENANTS)} tenants, ${CALLERS} callers, a pool of ${POOL}, ${ROUNDS} rounds of ${ROUND_MS / 1000} s\n`)
  const rates: Record<Contender, number[]> = { plain: [], prepared: [], row: [], schema: [] }
  const runners: Runner[] = []
  try {
    for (const name of CONTENDERS) runners.push(await start(name, serverUrl, migrations))
    for (const { name, measure } of runners) await measure(WARM_UP_MS[name])
    for (let round = 0; round < ROUNDS; round++) {
      const shift = round % runners.length
      for (const { name, measure } of [...runners.slice(shift), ...runners.slice(0, shift)]) rates[name].push(await measure(ROUND_MS))
    }
  } finally {
    for (const { stop } of runners) await stop()
  }

  const against = (name: Contender, baseline: Contender): string => name === baseline ? '1' : spread(ratios(rates[name], rates[baseline]), 2)
  const rows = CONTENDERS.map((name) => [TITLES[name], spread(rates[name]), against(name, 'plain'), against(name, 'prepared')])
  console.log(`${table(['Contender', 'Queries a second', 'Against plain', 'Against prepared'], rows)}\n\nEvery answer was right.`)
  for (const [name, target] of TARGETS) {
    console.log(`In ${TITLES[name]}, ${figure(median(ratios(rates[name], rates.plain)), 3)} of plain Drizzle; the target is ${figure(target, 2)}.`)
  }
}
