import { setTimeout as sleep } from 'node:timers/promises'
import type { Awaitable } from '../../shared/awaitable.js'
import { option } from '../../shared/checks.js'

/**
 * One test of a contract. `run` rejects if the test fails. It passes its argument, such as the test runner's own test
 * object, to your factory.
 */
export interface ContractTest<Context = void> {
  readonly name: string
  readonly run: (context: Context) => Promise<void>
}

/** Creates a new, empty store or driver for one test. */
export type Factory<Subject, Context> = (context: Context) => Awaitable<Subject>

/** A contract's tests, by title. */
export type Rules<Subject> = Readonly<Record<string, (subject: Subject) => Promise<void>>>

/**
 * Turns rules into tests that any runner can run. `using` sets up what the factory made, and calls the rule with it.
 */
export function buildContract<Made, Subject, Context> (
  create: Factory<Made, Context>,
  rules: Rules<Subject>,
  runRule: (made: Made, rule: (subject: Subject) => Promise<void>) => Promise<void>
): Array<ContractTest<Context>> {
  option.function('The factory of a contract', create)
  return Object.entries(rules).map(([name, rule]) => ({
    name,
    run: async (context) => await runRule(await create(context), rule)
  }))
}

/** Polls until a condition is met, and fails after four seconds. */
export async function waitUntil (what: string, isMet: () => Awaitable<boolean>): Promise<void> {
  for (const deadline = Date.now() + 4000; !await isMet(); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`After four seconds it was still not true that ${what}`)
  }
}
