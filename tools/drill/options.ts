import { parseArgs } from 'node:util'

export const SABOTAGES = [
  'scope', 'policy', 'writes', 'doubles', 'hang', 'crash', 'budget', 'recovery', 'status', 'readiness', 'reserve',
  'limits'
] as const
export type Sabotage = typeof SABOTAGES[number]

export interface Options {
  readonly operations: number
  readonly rounds: number
  /** In seconds. */
  readonly rest: number
  readonly seed: number
  readonly minutes: number
  readonly faults: readonly string[]
  readonly sabotage: readonly Sabotage[]
}

export function parseOptions (args: string[], faults: readonly string[]): Options {
  const { values } = parseArgs({
    args,
    options: {
      operations: { type: 'string', default: '1000000' },
      rounds: { type: 'string', default: '3' },
      rest: { type: 'string', default: '10' },
      seed: { type: 'string', default: '1' },
      minutes: { type: 'string', default: '60' },
      faults: { type: 'string', default: faults.join() },
      sabotage: { type: 'string', default: 'none' }
    }
  })
  return {
    operations: integer('operations', values.operations, 100_000_000),
    rounds: integer('rounds', values.rounds, 1000),
    rest: integer('rest', values.rest, 3600),
    seed: integer('seed', values.seed, 2 ** 32 - 1),
    minutes: integer('minutes', values.minutes, 1440),
    faults: choices('faults', values.faults, faults),
    sabotage: choices('sabotage', values.sabotage, SABOTAGES)
  }
}

function integer (name: string, text: string, max: number): number {
  if (!/^[1-9]\d*$/.test(text) || Number(text) > max) {
    throw new Error(`--${name} must be a whole number from 1 to ${max}, and is "${text}"`)
  }
  return Number(text)
}

function choices<T extends string> (name: string, text: string, known: readonly T[]): T[] {
  const names = text === 'none' ? [] : text.split(',')
  const unknown = names.find((given) => !known.includes(given as T))
  if (unknown !== undefined) throw new Error(`--${name} has no "${unknown}". Give none, or some of: ${known.join()}`)
  return known.filter((choice) => names.includes(choice))
}
