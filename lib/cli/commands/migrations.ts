import { matchesName } from '../../database/migrations/baseline.js'
import type { MigrationResult, MigrationSelection } from '../../database/migrations/types.js'
import { CliError } from '../failure.js'
import { migrationOutcome, named, planOf } from '../migration-results.js'
import { ledgerOf } from '../options.js'
import { requirePlugin } from '../plugins.js'
import { namedTenants } from '../selection.js'
import type { Command, Context } from '../types.js'

async function selectionOf ({ tenancy, options, signal, progress }: Context): Promise<MigrationSelection> {
  requirePlugin(tenancy, 'database')
  const tenants =
    options.tenants === undefined
      ? undefined
      : (await namedTenants(tenancy.tenants, options.tenants)).map(({ id }) => id)
  return {
    tenants,
    concurrency: options.concurrency,
    signal,
    onResult: (_result, { done, total }) => progress(done, total)
  }
}

/**
 * A half-made tenant does not fail a run over all, since one may be signing up just then. One that was asked for by
 * name does.
 */
const wasAskedFor =
  ({ options }: Context) =>
    ({ status }: MigrationResult): boolean =>
      status === 'skipped' && options.tenants !== undefined

export const migrate: Command = {
  name: 'migrate',
  args: [],
  summary: 'Apply the pending migrations, central ones first',
  options: ['tenants', 'canary', 'max-failures', 'concurrency', 'dry-run'],
  async run (context) {
    const dryRun = context.options['dry-run'] === true
    const request = {
      ...await selectionOf(context),
      dryRun,
      canary: context.options.canary,
      maxFailures: context.options['max-failures']
    }
    return migrationOutcome(
      await context.tenancy.migrations.run(request),
      dryRun ? 'would apply' : 'applied',
      wasAskedFor(context)
    )
  }
}

export const rollback: Command = {
  name: 'rollback',
  args: [],
  summary: 'Undo the newest migrations with their down parts',
  options: ['tenants', 'central', 'steps', 'to', 'concurrency', 'dry-run', 'yes'],
  async run (context) {
    const { tenancy, options } = context
    const request = { ...await selectionOf(context), steps: options.steps, to: options.to, central: options.central }
    const preview = async (): Promise<MigrationResult[]> =>
      await tenancy.migrations.rollback({ ...request, dryRun: true })
    const linesOf = (results: MigrationResult[]): string[] =>
      planOf(results, ({ migrations }) => named('roll back', migrations))
    const planned = await preview()
    const plan = linesOf(planned)
    if (options['dry-run'] === true || plan.length === 0) {
      return migrationOutcome(planned, 'would roll back', wasAskedFor(context))
    }
    await context.confirm(['This runs down migrations, and the data that they drop cannot be brought back:', ...plan])
    // "The newest" is another migration if a deploy ran while the question stood.
    if (options.yes !== true && linesOf(await preview()).join('\n') !== plan.join('\n')) {
      throw new CliError('CANCELLED', 'The plan no longer holds, so nothing was rolled back. Run the command again')
    }
    return migrationOutcome(await tenancy.migrations.rollback(request), 'rolled back', wasAskedFor(context))
  }
}

/** Without `through`, only an empty ledger gains migrations. */
function toRecord ({ pending, missing, level }: MigrationResult, through: string | undefined): string[] {
  const own = pending.filter((name) => !name.startsWith('shared/'))
  if (through === undefined) return named('record as applied', level === null && missing.length === 0 ? own : [])
  const last = own.findIndex((name) => matchesName(name, through))
  return last === -1
    ? named(`record as applied whichever come before ${through} of`, own)
    : named('record as applied', own.slice(0, last + 1))
}

export const baseline: Command = {
  name: 'baseline',
  args: [],
  summary: 'Make the ledgers match the folder, and run no migration',
  options: ['tenants', 'central', 'through', 'from-ledger', 'ledger', 'concurrency', 'yes'],
  async run (context) {
    const { tenancy, options: { central, through } } = context
    const ledger = ledgerOf(context.options)
    const selection = await selectionOf(context)
    const standing = (await tenancy.migrations.status(selection)).filter(
      ({ tenantId }) => (tenantId === null) === (central === true)
    )
    const plan = planOf(standing, (result) => [
      ...named(
        'record as applied, if their ledger is empty and their tables exist,',
        result.pending.filter((name) => name.startsWith('shared/'))
      ),
      ...(ledger === undefined
        ? toRecord(result, through)
        : named(
          "record as applied whichever the other tool's ledger lists of",
          result.pending.filter((name) => !name.startsWith('shared/'))
        )),
      ...named('accept the edits to', result.edited),
      ...named('forget', result.missing)
    ])
    if (plan.length === 0) return migrationOutcome(standing, 'recorded', wasAskedFor(context))
    await context.confirm([
      'This rewrites ledgers, and a migration that it records as applied will never run:',
      ...plan
    ])
    return migrationOutcome(
      await tenancy.migrations.baseline({ ...selection, central, through, ledger }),
      'recorded',
      wasAskedFor(context)
    )
  }
}

export const status: Command = {
  name: 'status',
  args: [],
  summary: 'Show who is behind on migrations',
  options: ['tenants', 'concurrency'],
  async run (context) {
    const { tenancy } = context
    const selection = await selectionOf(context)
    const results = await tenancy.migrations.status(selection)
    const halfMade = new Set<MigrationResult>()
    for (const result of results) {
      if (result.status !== 'skipped' || result.reason === 'aborted' || result.tenantId === null) continue
      if ((await tenancy.tenants.get(result.tenantId))?.status !== 'deleted') halfMade.add(result)
    }
    return migrationOutcome(results, 'applied', (result) => result.status === 'behind' || halfMade.has(result))
  }
}
