import { fork } from 'node:child_process'
import { once } from 'node:events'
import type { Redis } from 'ioredis'
import { ratios, spread, table, verdict } from '../report.js'
import type { Rates } from './contender.js'

const ROUNDS = 15
const WARM_UP_ROUNDS = 2
const TARGET = 0.8

interface Runner {
  measure (concurrency: number): Promise<Rates>
  stop (): void
}

function start (name: string, client: Redis): Runner {
  const child = fork(new URL('contender.ts', import.meta.url), [name, String(client.options.port)], {
    execArgv: ['--import=tsx'],
    timeout: 280_000
  })
  const ended = once(child, 'exit').then(() => [undefined])
  return {
    async measure (concurrency) {
      await client.flushall()
      child.send(concurrency, () => {})
      const [rates] = await Promise.race([once(child, 'message'), ended])
      if (rates === undefined) throw new Error(`The process for ${name} ended early`)
      return rates
    },
    stop: () => child.kill()
  }
}

export async function compareThroughput (client: Redis): Promise<void> {
  const runners = { plain: start('plain', client), fair: start('fair', client) }
  const lines: Array<{ title: string, plain: number[], fair: number[] }> = []
  try {
    for (const concurrency of [1, 10]) {
      const rates = { plain: [] as Rates[], fair: [] as Rates[] }
      for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
        for (const name of round % 2 === 0 ? ['plain', 'fair'] as const : ['fair', 'plain'] as const) {
          const result = await runners[name].measure(concurrency)
          if (round >= 0) rates[name].push(result)
        }
      }
      const addLine = (title: string, read: (each: Rates) => number): unknown =>
        lines.push({ title, plain: rates.plain.map(read), fair: rates.fair.map(read) })
      if (concurrency === 1) addLine('Adding', ({ add }) => add)
      addLine(`Running, concurrency ${concurrency}`, ({ work }) => work)
      addLine(`Adding and running, concurrency ${concurrency}`, ({ add, work }) => 1 / (1 / add + 1 / work))
    }
  } finally {
    for (const runner of Object.values(runners)) runner.stop()
  }
  const rows = lines.map(({ title, plain, fair }) =>
    [title, spread(plain), spread(fair), spread(ratios(fair, plain), 2)]
  )
  console.log(`${table(['Jobs a second', 'Plain BullMQ', 'fastify-tenancy', 'Ratio'], rows)}\n`)
  for (const { title, plain, fair } of lines) console.log(verdict(title, fair, plain, TARGET))
}
