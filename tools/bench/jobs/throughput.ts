import { fork } from 'node:child_process'
import { once } from 'node:events'
import type { Redis } from 'ioredis'
import { ratios, spread, table, verdict } from '../report.js'
import type { Rates, Round } from './contender.js'

const ROUNDS = 9
const WARM_UP_ROUNDS = 1
const TARGET = 0.8
const NAMES = ['plain', 'byHand', 'fair'] as const
const CASES: Readonly<Record<string, Round>> = {
  'Empty jobs, concurrency 10': { concurrency: 10, jobs: 3000, jobMs: 0 },
  'Empty jobs, concurrency 1': { concurrency: 1, jobs: 1500, jobMs: 0 },
  'Jobs of 2 ms, concurrency 10': { concurrency: 10, jobs: 2000, jobMs: 2 },
  'Jobs of 2 ms, concurrency 1': { concurrency: 1, jobs: 200, jobMs: 2 }
}

type Samples = Record<typeof NAMES[number], number[]>

interface Runner {
  measure (round: Round): Promise<Rates>
  stop (): void
}

function start (name: string, client: Redis): Runner {
  const child = fork(new URL('contender.ts', import.meta.url), [name, String(client.options.port)], {
    execArgv: ['--import=tsx'],
    timeout: 280_000
  })
  const ended = once(child, 'exit').then(() => [undefined])
  return {
    async measure (round) {
      await client.flushall()
      child.send(round, () => {})
      const [rates] = await Promise.race([once(child, 'message'), ended])
      if (rates === undefined) throw new Error(`The process for ${name} ended early`)
      return rates
    },
    stop: () => child.kill()
  }
}

export async function compareThroughput (client: Redis): Promise<void> {
  const runners = NAMES.map((name) => ({ name, ...start(name, client) }))
  const adding: Samples = { plain: [], byHand: [], fair: [] }
  const lines = new Map<string, Samples>()
  try {
    for (const [title, round] of Object.entries(CASES)) {
      const running: Samples = { plain: [], byHand: [], fair: [] }
      for (let index = -WARM_UP_ROUNDS; index < ROUNDS; index++) {
        for (const { name, measure } of index % 2 === 0 ? runners : runners.toReversed()) {
          const { add, work } = await measure(round)
          if (index >= 0) running[name].push(work)
          if (index >= 0 && lines.size === 0) adding[name].push(add)
        }
      }
      lines.set(title, running)
    }
  } finally {
    for (const runner of runners) runner.stop()
  }
  lines.set('Adding', adding)
  const rows = [...lines].map(([title, { plain, byHand, fair }]) =>
    [title, spread(plain), spread(ratios(fair, plain), 2), spread(ratios(fair, byHand), 2)]
  )
  const heading = ['Work', 'Plain BullMQ, jobs a second', 'Against plain BullMQ', 'Against AsyncLocalStorage by hand']
  console.log(`${table(heading, rows)}\n`)
  for (const [title, { plain, fair }] of lines) console.log(verdict(title, fair, plain, TARGET))
}
