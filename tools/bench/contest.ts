// Each contender has a process of its own: AsyncLocalStorage slows every promise in a process, and the others must not
// pay for ours.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { ratios, spread, table } from './report.js'

export const CALLERS = 32
/** Many short turns, so that the two sides of a ratio are close in time on a machine whose speed drifts. */
const ROUNDS = 40
const ROUND_MS = 400
const WARM_UP_MS = 3000

export interface Entrant {
  readonly title: string
  readonly warmUpMs?: number
}

/** Operations a second, round by round. */
export type Rates<Name extends string> = Record<Name, number[]>

interface Runner {
  measure (ms: number): Promise<number>
  stop (): Promise<void>
}

async function start (file: URL, { title }: Entrant, args: readonly string[]): Promise<Runner> {
  const child = fork(file, args, { execArgv: ['--import=tsx'] })
  const exited = once(child, 'exit')
  async function answer (): Promise<number> {
    const [value] = await Promise.race([
      once(child, 'message'),
      exited.then(() => {
        throw new Error(`The process for ${title} ended early`)
      })
    ])
    return value
  }

  await answer()
  return {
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

/** Runs `file` once for each entrant, with its name and `args`. They take turns, in an order that rotates. */
export async function contest<Name extends string> (
  file: URL,
  entrants: Record<Name, Entrant>,
  args: readonly string[],
  rounds: number = ROUNDS
): Promise<Rates<Name>> {
  console.log(`${CALLERS} callers, ${rounds} rounds of ${ROUND_MS / 1000} s\n`)
  const names = Object.keys(entrants) as Name[]
  const rates = Object.fromEntries(names.map((name) => [name, [] as number[]])) as Rates<Name>
  const runners: Array<[Name, Runner]> = []
  try {
    for (const name of names) runners.push([name, await start(file, entrants[name], [name, ...args])])
    for (const [name, { measure }] of runners) await measure(entrants[name].warmUpMs ?? WARM_UP_MS)
    for (let round = 0; round < rounds; round++) {
      const shift = round % runners.length
      for (const [name, { measure }] of [...runners.slice(shift), ...runners.slice(0, shift)]) {
        rates[name].push(await measure(ROUND_MS))
      }
    }
  } finally {
    for (const [, { stop }] of runners) await stop()
  }
  return rates
}

export function standings<Name extends string> (
  entrants: Record<Name, Entrant>,
  rates: Rates<Name>,
  baselines: ReadonlyArray<NoInfer<Name>>
): string {
  const rows = (Object.keys(entrants) as Name[]).map((name) => [
    entrants[name].title,
    spread(rates[name]),
    ...baselines.map((baseline) => (name === baseline ? '1' : spread(ratios(rates[name], rates[baseline]), 2)))
  ])
  const headings = ['Contender', 'Queries a second', ...baselines.map((name) => `Against ${entrants[name].title}`)]
  return `${table(headings, rows)}\n\nEvery answer was right.`
}

/** The contender's side. `operate` gets a number that goes up from round to round, and throws at a wrong answer. */
export function contend (operate: (turn: number) => Promise<void>): void {
  let turn = 0
  process.on('disconnect', () => process.exit())
  process.on('message', async (ms: number) => {
    const [start, first] = [performance.now(), turn]
    await Promise.all(Array.from({ length: CALLERS }, async () => {
      while (performance.now() - start < ms) await operate(turn++)
    }))
    process.send?.((turn - first) / (performance.now() - start) * 1000)
  })
  process.send?.('ready')
}
