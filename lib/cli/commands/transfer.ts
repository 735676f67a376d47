// The commands `export`, `import` and `clone`.
import { existsSync } from 'node:fs'
import { SECRETS_PROVISIONER, type ArchiveSummary, type ImportPlan } from '../../features/transfer/types.js'
import type { Tenant } from '../../shared/tenant.js'
import { EXIT, usageError } from '../failure.js'
import { formatTable } from '../format.js'
import { findPlacement } from '../placement.js'
import { maskSecrets } from '../secrets/data.js'
import { requireTenant } from '../selection.js'
import { formatBytes, formatTables, ON_INTERRUPT, requireTransfer, runTransfer } from '../transfer.js'
import type { Command, CommandContext, Outcome } from '../types.js'
import { buildCreateInput } from './create.js'
import { toTenantOutcome } from './inspect.js'

const NEW_TENANT = ['id', 'domain', 'type', 'parent', 'sharing', 'data', 'isolation', 'server', 'name'] as const

function formatSummary (summary: ArchiveSummary & { readonly migrations?: readonly string[] }): string[] {
  const { tables, provisioners, migrations = [], leftOut } = summary
  const entries = provisioners.map(({ name, entries }) => [name, String(entries)])
  return [
    formatTables(tables),
    entries.length === 0 ? [] : formatTable([['PROVISIONER', 'FILES'], ...entries]),
    migrations.length === 0 ? [] : [`Newer migrations, which are applied to the rows: ${migrations.join(', ')}`],
    leftOut
  ].flatMap((section) => section.length === 0 ? [] : ['', ...section])
}

const formatSource = ({ source, exportedAt }: ArchiveSummary): string =>
  `the data of ${source.slug} (id ${source.id}) as of ${exportedAt}`

const toSecretsOption = ({ options }: CommandContext): { secrets?: false } =>
  options['no-secrets'] === true ? { secrets: false } : {}

export const exportTenant: Command = {
  name: 'export',
  args: ['TENANT', 'FILE'],
  summary: "Write a tenant's record, tables and files to a .tar.gz",
  options: ['secrets', 'dry-run', 'yes'],
  onInterrupt: ON_INTERRUPT,
  async run (context) {
    const { tenancy, args: [name, file = ''], options: { 'dry-run': dryRun, secrets } } = context
    const transfer = requireTransfer(tenancy)
    if (file === '-') throw usageError('An archive cannot be written to stdout. Name a file')
    const { id, slug } = await requireTenant(tenancy.tenants, name)
    if (dryRun !== true && existsSync(file)) await context.confirm([`This replaces the file ${file}`])
    const result = await runTransfer(context, (options) => transfer.export(id, file, { ...options, dryRun, secrets }))
    const headline = result.status === 'planned'
      ? `Would export ${slug} to ${file}`
      : `Exported ${slug} to ${file} (${formatBytes(result.bytes)})`
    return { code: EXIT.ok, json: result, lines: [headline, ...formatSummary(result)] }
  }
}

async function toCreationOutcome ({ tenancy }: CommandContext, result: Tenant | ImportPlan): Promise<Outcome> {
  if (result.status !== 'planned') return toTenantOutcome(result, await findPlacement(tenancy, result.id))
  return {
    code: EXIT.ok,
    json: { ...result, tenant: maskSecrets(result.tenant) },
    lines: [`Would create ${result.tenant.slug} with ${formatSource(result)}`, ...formatSummary(result)]
  }
}

async function restore (context: CommandContext, name: string, file: string): Promise<Outcome> {
  const { tenancy, options: { 'dry-run': isDryRun, 'allow-other-tenant': allowOtherTenant, yes } } = context
  const transfer = requireTransfer(tenancy)
  const { id, slug } = await requireTenant(tenancy.tenants, name)
  const chosen = { allowOtherTenant, ...toSecretsOption(context) }
  const run = async (dryRun: boolean): ReturnType<typeof transfer.restore> =>
    await runTransfer(context, (options) => transfer.restore(id, file, { ...options, ...chosen, dryRun }))
  if (isDryRun !== true) {
    // With --yes nobody reads the plan before it is carried out, so the archive is not read twice for it.
    const plan = yes === true ? undefined : await run(true)
    const hasSecrets = chosen.secrets !== false && plan?.provisioners.some(({ name }) => name === SECRETS_PROVISIONER)
    await context.confirm([
      `This replaces all data and files of ${slug} (id ${id}) with ${plan === undefined ? file : formatSource(plan)}`,
      ...hasSecrets === true ? ["Its secrets are replaced with the archive's too. To keep them, pass --no-secrets"] : []
    ])
  }
  const result = await run(isDryRun === true)
  result.warnings.forEach(context.warn)
  const headline = `${isDryRun === true ? 'Would restore' : 'Restored'} ${slug} with ${formatSource(result)}`
  const code = result.warnings.length === 0 ? EXIT.ok : EXIT.failed
  return { code, json: result, lines: [headline, ...formatSummary(result)] }
}

export const importTenant: Command = {
  name: 'import',
  args: ['FILE'],
  summary: "Create a tenant from an archive, or with --replace restore a tenant's data",
  options: ['slug', ...NEW_TENANT, 'replace', 'allow-other-tenant', 'no-secrets', 'dry-run', 'yes'],
  writes: true,
  onInterrupt: ON_INTERRUPT,
  async run (context) {
    const { tenancy, args: [file = ''], options: given } = context
    if (file === '-') throw usageError('An archive cannot be read from stdin. Name a file')
    if (given.replace !== undefined) {
      const stray = (['slug', ...NEW_TENANT] as const).find((name) => given[name] !== undefined)
      if (stray !== undefined) throw usageError(`--${stray} is for a new tenant, and --replace creates none`)
      return await restore(context, given.replace, file)
    }
    if (given['allow-other-tenant'] === true) throw usageError('--allow-other-tenant needs --replace')
    const transfer = requireTransfer(tenancy)
    const input = await buildCreateInput(context, given.slug)
    const chosen = { dryRun: given['dry-run'], ...toSecretsOption(context) }
    const result = await runTransfer(context, (options) => transfer.import(file, input, { ...options, ...chosen }))
    return await toCreationOutcome(context, result)
  }
}

export const clone: Command = {
  name: 'clone',
  args: ['TENANT', 'SLUG'],
  summary: "Create a tenant with a copy of another's data",
  options: [...NEW_TENANT, 'secrets', 'dry-run'],
  writes: true,
  onInterrupt: ON_INTERRUPT,
  async run (context) {
    const { tenancy, args: [name, slug], options: { 'dry-run': dryRun, secrets } } = context
    const transfer = requireTransfer(tenancy)
    const { id } = await requireTenant(tenancy.tenants, name)
    const input = await buildCreateInput(context, slug)
    const result = await runTransfer(context, (options) => transfer.clone(id, input, { ...options, dryRun, secrets }))
    return await toCreationOutcome(context, result)
  }
}
