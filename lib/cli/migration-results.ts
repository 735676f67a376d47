// Formats the results and the plans of the migration commands.
import type { MigrationResult } from '../database/migrations/types.js'
import { EXIT, formatFailureLines, toFailure } from './failure.js'
import { formatTable, formatTotals } from './format.js'
import type { Outcome } from './types.js'

const REASONS = {
  provisioning: 'its creation has not finished: run provision',
  'not-provisioned': 'it has no database yet: run provision',
  aborted: 'not begun'
}

export const getLabel = ({ slug }: MigrationResult): string => slug ?? '(central)'

/** Returns the label followed by the names as a single item, or no item if there are no names. */
export const formatNames = (label: string, names: readonly string[]): string[] =>
  names.length === 0 ? [] : [`${label} ${names.join(', ')}`]

/**
 * Fills the DETAIL column, with only the first line of an error. An error that lists several problems is the same for
 * every tenant, so its other lines are printed once, below the table.
 */
function formatDetail ({ migrations, pending, reason, error, affected = 1 }: MigrationResult, verb: string): string {
  const stillPending = pending.filter((name) => !migrations.includes(name))
  return [
    ...formatNames(verb, migrations),
    ...(affected > 1 ? [`affects all ${affected} tenants that share its tables`] : []),
    ...(reason === undefined ? [] : [REASONS[reason]]),
    ...(error === undefined ? formatNames('pending:', stillPending) : formatFailureLines(toFailure(error)).slice(0, 1))
  ].join('; ')
}

/**
 * `verb` says what happened to each result's `migrations`, such as "applied" or "would apply". For a dry run, the table
 * says `planned` where the JSON says `changed`. `isBad` picks further results that make the command fail.
 */
export function toMigrationOutcome (
  results: readonly MigrationResult[],
  verb: string,
  isBad: (result: MigrationResult) => boolean
): Outcome {
  const isDryRun = verb.startsWith('would')
  const rows = results.map((result) => ({
    result,
    status: result.status === 'changed' && isDryRun ? 'planned' : result.status
  }))
  const cells = rows.map(({ result, status }) => {
    return [getLabel(result), status, result.level ?? '-', formatDetail(result, verb)]
  })
  const errors = [...new Set(results.map(({ error }) => error))].filter((error) => error !== undefined)
  const hasFailed = results.some((result) => result.status === 'failed' || result.reason === 'aborted' || isBad(result))
  return {
    code: hasFailed ? EXIT.failed : EXIT.ok,
    json: results.map((result) => ({
      ...result,
      error: result.error === undefined ? undefined : toFailure(result.error)
    })),
    lines: [
      ...(cells.length === 0 ? [] : formatTable([['TENANT', 'RESULT', 'LEVEL', 'DETAIL'], ...cells])),
      ...new Set(errors.flatMap((error) => formatFailureLines(toFailure(error)).slice(1))),
      formatTotals(rows) + describeOthersAffected(results, isDryRun)
    ]
  }
}

/** Tenants that share tables are migrated together, so a run can affect more tenants than it was asked to. */
function describeOthersAffected (results: readonly MigrationResult[], isDryRun: boolean): string {
  const most = results.reduce((max, { affected = 0 }) => Math.max(max, affected), 0)
  const listed = results.filter(({ affected }) => affected === most).length
  if (most <= 1 || most <= listed) return ''
  return `. Others share those tables: ${most} tenants ${isDryRun ? 'would be' : 'were'} affected`
}

/** Groups the tenants that get the same changes on one line, so that a plan for a thousand fits on a screen. */
export function formatPlan (
  results: readonly MigrationResult[],
  listChanges: (result: MigrationResult) => readonly string[]
): string[] {
  const groups = new Map<string, string[]>()
  for (const result of results) {
    const changes = listChanges(result).join('; ')
    if (changes !== '') groups.set(changes, groups.get(changes) ?? [])
    groups.get(changes)?.push(getLabel(result))
  }
  return [...groups].map(([changes, labels]) => {
    const others = labels.length > 10 ? ` and ${labels.length - 10} more` : ''
    return `  ${labels.slice(0, 10).join(', ')}${others}: ${changes}`
  })
}
