// The commands `migrate`, `rollback`, `baseline`, `upgrade` and `status`.
import { matchesName } from '../../database/migrations/apply/baseline.js'
import type { MigrationResult, MigrationSelection } from '../../database/migrations/types.js'
import { CliError } from '../failure.js'
import { formatNames, formatPlan, toMigrationOutcome } from '../migration-results.js'
import { parseLedgerOptions } from '../options.js'
import { requirePlugin } from '../plugins.js'
import { requireTenants } from '../selection.js'
import type { Command, CommandContext } from '../types.js'

async function buildSelection ({ tenancy, options, signal, progress }: CommandContext): Promise<MigrationSelection> {
  requirePlugin(tenancy, 'database')
  const tenants =
    options.tenants === undefined
      ? undefined
      : (await requireTenants(tenancy.tenants, options.tenants)).map(({ id }) => id)
  return {
    tenants,
    concurrency: options.concurrency,
    signal,
    onResult: (_result, { done, total }) => progress(done, total)
  }
}

/**
 * A tenant that is not fully provisioned is skipped. That fails the command only if tenants were named, because in a
 * run over all tenants someone may simply be signing up at that moment.
 */
function createSkipCheck ({ options }: CommandContext): (result: MigrationResult) => boolean {
  return ({ status }) => status === 'skipped' && options.tenants !== undefined
}

export const migrate: Command = {
  name: 'migrate',
  args: [],
  summary: 'Apply the pending migrations, central ones first',
  options: ['tenants', 'canary', 'max-failures', 'concurrency', 'dry-run'],
  async run (context) {
    const dryRun = context.options['dry-run'] === true
    const request = {
      ...await buildSelection(context),
      dryRun,
      canary: context.options.canary,
      maxFailures: context.options['max-failures']
    }
    return toMigrationOutcome(
      await context.tenancy.migrations.run(request),
      dryRun ? 'would apply' : 'applied',
      createSkipCheck(context)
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
    const request = { ...await buildSelection(context), steps: options.steps, to: options.to, central: options.central }
    const preview = async (): Promise<MigrationResult[]> =>
      await tenancy.migrations.rollback({ ...request, dryRun: true })
    const formatRollbackPlan = (results: MigrationResult[]): string[] =>
      formatPlan(results, ({ migrations }) => formatNames('roll back', migrations))
    const planned = await preview()
    const plan = formatRollbackPlan(planned)
    if (options['dry-run'] === true || plan.length === 0) {
      return toMigrationOutcome(planned, 'would roll back', createSkipCheck(context))
    }
    await context.confirm(['This runs down migrations, and the data that they drop cannot be brought back:', ...plan])
    // Plan again: if a deploy ran while the prompt was waiting, "the newest" now means a different migration.
    if (options.yes !== true && formatRollbackPlan(await preview()).join('\n') !== plan.join('\n')) {
      throw new CliError('CANCELLED', 'The plan no longer holds, so nothing was rolled back. Run the command again')
    }
    return toMigrationOutcome(await tenancy.migrations.rollback(request), 'rolled back', createSkipCheck(context))
  }
}

/** Describes what a baseline would record. Without `through`, it records migrations only in an empty ledger. */
function describeBaseline ({ pending, missing, level }: MigrationResult, through: string | undefined): string[] {
  const own = pending.filter((name) => !name.startsWith('shared/'))
  if (through === undefined) return formatNames('record as applied', level === null && missing.length === 0 ? own : [])
  const last = own.findIndex((name) => matchesName(name, through))
  return last === -1
    ? formatNames(`record as applied whichever come before ${through} of`, own)
    : formatNames('record as applied', own.slice(0, last + 1))
}

export const baseline: Command = {
  name: 'baseline',
  args: [],
  summary: 'Make the ledgers match the folder, and run no migration',
  options: ['tenants', 'central', 'through', 'from-ledger', 'ledger', 'concurrency', 'yes'],
  async run (context) {
    const { tenancy, options: { central, through } } = context
    const ledger = parseLedgerOptions(context.options)
    const selection = await buildSelection(context)
    const statuses = await tenancy.migrations.status(selection)
    const current = statuses.filter(({ tenantId }) => (tenantId === null) === (central === true))
    const plan = formatPlan(current, (result) => {
      const shared = result.pending.filter((name) => name.startsWith('shared/'))
      const own = result.pending.filter((name) => !name.startsWith('shared/'))
      const recorded = ledger === undefined
        ? describeBaseline(result, through)
        : formatNames("record as applied whichever the other tool's ledger lists of", own)
      return [
        ...formatNames('record as applied, if their ledger is empty and their tables exist,', shared),
        ...recorded,
        ...formatNames('accept the edits to', result.edited),
        ...formatNames('forget', result.missing)
      ]
    })
    if (plan.length === 0) return toMigrationOutcome(current, 'recorded', createSkipCheck(context))
    await context.confirm([
      'This rewrites ledgers, and a migration that it records as applied will never run:',
      ...plan
    ])
    return toMigrationOutcome(
      await tenancy.migrations.baseline({ ...selection, central, through, ledger }),
      'recorded',
      createSkipCheck(context)
    )
  }
}

export const upgrade: Command = {
  name: 'upgrade',
  args: [],
  summary: 'Give existing tenants their own roles and the use of all their indexes',
  options: ['tenants', 'concurrency'],
  async run (context) {
    const results = await context.tenancy.migrations.upgrade(await buildSelection(context))
    return toMigrationOutcome(results, 'upgraded', createSkipCheck(context))
  }
}

export const status: Command = {
  name: 'status',
  args: [],
  summary: 'Show who is behind on migrations',
  options: ['tenants', 'concurrency'],
  async run (context) {
    const { tenancy } = context
    const selection = await buildSelection(context)
    const results = await tenancy.migrations.status(selection)
    const unprovisioned = new Set<MigrationResult>()
    for (const result of results) {
      if (result.status !== 'skipped' || result.reason === 'aborted' || result.tenantId === null) continue
      if ((await tenancy.tenants.get(result.tenantId))?.status !== 'deleted') unprovisioned.add(result)
    }
    return toMigrationOutcome(results, 'applied', (result) => result.status === 'behind' || unprovisioned.has(result))
  }
}
