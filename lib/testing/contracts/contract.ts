import { setTimeout as sleep } from 'node:timers/promises'
import type { Awaitable } from '../../shared/awaitable.js'
import { option } from '../../shared/checks.js'

/**
 * `run` rejects if the rule is broken. It hands its argument, such as the runner's own test object, to your factory.
 */
export interface ContractTest<Context = void> {
  readonly name: string
  readonly run: (context: Context) => Promise<void>
}

/** Makes a new, empty subject for one test. */
export type Factory<Subject, Context> = (context: Context) => Awaitable<Subject>

export type Rules<Subject> = Readonly<Record<string, (subject: Subject) => Promise<void>>>

export function contractOf<Made, Subject, Context> (
  create: Factory<Made, Context>,
  rules: Rules<Subject>,
  using: (made: Made, rule: (subject: Subject) => Promise<void>) => Promise<void>
): Array<ContractTest<Context>> {
  option.function('The factory of a contract', create)
  return Object.entries(rules).map(([name, rule]) => ({
    name,
    run: async (context) => await using(await create(context), rule)
  }))
}

export async function eventually (what: string, isMet: () => Awaitable<boolean>): Promise<void> {
  for (const deadline = Date.now() + 4000; !await isMet(); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`After four seconds it was still not true that ${what}`)
  }
}
