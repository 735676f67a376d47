import type { MigrationResult } from '../database/migrations/types.js'
import { EXIT, failureOf, linesOf } from './failure.js'
import { table, tally } from './format.js'
import type { Outcome } from './types.js'

const REASONS = {
  provisioning: 'its creation has not finished: run provision',
  'not-provisioned': 'it has no database yet: run provision',
  aborted: 'not begun'
}

export const labelOf = ({ slug }: MigrationResult): string => slug ?? '(central)'

export const named = (label: string, names: readonly string[]): string[] =>
  names.length === 0 ? [] : [`${label} ${names.join(', ')}`]

/**
 * An error that lists several problems is the same for every tenant, so the table has its first line and the list
 * follows it.
 */
function detailOf ({ migrations, pending, reason, error, affected = 1 }: MigrationResult, verb: string): string {
  return [
    ...named(verb, migrations),
    ...(affected > 1 ? [`affects all ${affected} tenants that share its tables`] : []),
    ...(reason === undefined ? [] : [REASONS[reason]]),
    ...(error === undefined
      ? named(
        'pending:',
        pending.filter((name) => !migrations.includes(name))
      )
      : linesOf(failureOf(error)).slice(0, 1))
  ].join('; ')
}

/**
 * `verb` says what became of each result's `migrations`. A dry run's table says `planned` where its JSON says
 * `changed`.
 */
export function migrationOutcome (
  results: readonly MigrationResult[],
  verb: string,
  isBad: (result: MigrationResult) => boolean
): Outcome {
  const rows = results.map((result) => ({
    result,
    status: result.status === 'changed' && verb.startsWith('would') ? 'planned' : result.status
  }))
  const cells = rows.map(({ result, status }) => [labelOf(result), status, result.level ?? '-', detailOf(result, verb)])
  const widest = results.reduce((most, { affected = 0 }) => Math.max(most, affected), 0)
  const isWider = widest > 1 && widest > results.filter(({ affected }) => affected === widest).length
  return {
    code: results.some((result) => result.status === 'failed' || result.reason === 'aborted' || isBad(result))
      ? EXIT.failed
      : EXIT.ok,
    json: results.map((result) => ({
      ...result,
      error: result.error === undefined ? undefined : failureOf(result.error)
    })),
    lines: [
      ...(cells.length === 0 ? [] : table([['TENANT', 'RESULT', 'LEVEL', 'DETAIL'], ...cells])),
      ...new Set(
        [...new Set(results.map(({ error }) => error))].flatMap((error) =>
          error === undefined ? [] : linesOf(failureOf(error)).slice(1)
        )
      ),
      tally(rows) +
        (isWider
          ? `. Others share those tables: ${widest} tenants ${verb.startsWith('would') ? 'would be' : 'were'} affected`
          : '')
    ]
  }
}

/** A line for each set of tenants that are in for the same, so that a plan for a thousand fits on a screen. */
export function planOf (
  results: readonly MigrationResult[],
  changesOf: (result: MigrationResult) => readonly string[]
): string[] {
  const groups = new Map<string, string[]>()
  for (const result of results) {
    const changes = changesOf(result).join('; ')
    if (changes !== '') groups.set(changes, groups.get(changes) ?? [])
    groups.get(changes)?.push(labelOf(result))
  }
  return [...groups].map(
    ([changes, labels]) =>
      `  ${labels.slice(0, 10).join(', ')}${labels.length > 10 ? ` and ${labels.length - 10} more` : ''}: ${changes}`
  )
}
