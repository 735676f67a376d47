// The commands of the limits plugin: `usage` and `recount`.
import type { Tenancy } from '../../core/tenancy.js'
import { COUNTER_NAMES, STORAGE_BYTES } from '../../features/limits/names.js'
import { kUsageOperator, type TenantUsageRow, type UsageOperator } from '../../features/limits/operator-types.js'
import { findMonth, formatDay, type DayRange } from '../../features/limits/periods.js'
import { HISTORY_DAYS } from '../../features/limits/stores/store.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { STATUSES, type Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import { forEachTenant, toBatchOutcome } from '../batch.js'
import { CliError, EXIT, formatFailure, toFailure, usageError } from '../failure.js'
import { formatCount, formatTable } from '../format.js'
import { listTenants, requireTenants } from '../selection.js'
import { formatBytes } from '../transfer.js'
import type { Command, CommandContext } from '../types.js'

const DEFAULT_LIMIT = 20
const MEASURED_AT_ONCE = 4

interface Row extends Pick<Tenant, 'slug' | 'status'>, Pick<TenantUsageRow, 'totals'> {
  readonly tenantId: string
  readonly usage: Readonly<Record<string, number | null>>
}

function requireOperator (tenancy: Tenancy): UsageOperator {
  const operator = (tenancy as { [kUsageOperator]?: UsageOperator })[kUsageOperator]
  if (operator === undefined) {
    throw new CliError('PLUGIN_MISSING', 'This needs the limits plugin. Register fastify-tenancy/limits in the app')
  }
  if (operator.store !== 'memory') return operator
  throw new CliError(
    'REFUSED',
    "This app keeps usage in the server's memory, and a command cannot reach it. Give the limits plugin a url or redis"
  )
}

/** Deleted tenants are included, since they may have used something in the period, and still have their files. */
async function selectTenants ({ tenancy: { tenants }, options }: CommandContext): Promise<Tenant[]> {
  return options.tenants === undefined
    ? await listTenants(tenants, options.status ?? STATUSES)
    : await requireTenants(tenants, options.tenants)
}

function checkPeriod ({ from }: DayRange, today: number): void {
  if (from > today) throw usageError(`--period begins after today, which is ${formatDay(today)} in UTC`)
  if (from >= today - HISTORY_DAYS) return
  throw new CliError(
    'REFUSED',
    `Usage is kept for ${HISTORY_DAYS} days. Choose a period that begins on ${formatDay(today - HISTORY_DAYS)} or later`
  )
}

/** Measures the files of the tenants whose size the store does not know. A size that stays unknown is `null`. */
async function buildRows (context: CommandContext, operator: UsageOperator, found: TenantUsageRow[]): Promise<Row[]> {
  const unknown = operator.storesFiles() ? found.filter(({ storageBytes }) => storageBytes === null) : []
  const sizes = new Map<Tenant, number | null>()
  const failures: string[] = []
  await forEachLimited(unknown, MEASURED_AT_ONCE, async ({ tenant }) => {
    if (context.signal.aborted) throw new CliError('INTERRUPTED', 'Interrupted. Run the command again to go on')
    sizes.set(tenant, await operator.measure(tenant.id, false).then(({ bytes }) => bytes, (error: unknown) => {
      failures.push(`${tenant.slug}: ${formatFailure(toFailure(error))}`)
      return null
    }))
    context.progress(sizes.size, unknown.length)
  })
  if (failures.length > 0) {
    context.warn(`The files of ${formatCount(failures.length, 'tenant')} could not be measured. ${failures[0]}`)
  }
  return found.map(({ tenant, counts, totals, storageBytes }) => ({
    tenantId: tenant.id,
    slug: tenant.slug,
    status: tenant.status,
    usage: { ...counts, [STORAGE_BYTES]: sizes.has(tenant) ? sizes.get(tenant) ?? null : storageBytes ?? 0 },
    totals
  }))
}

function readAmount ({ usage }: Row, name: string): number | null {
  return Object.hasOwn(usage, name) ? usage[name] ?? null : 0
}

function formatRows (rows: readonly Row[], names: readonly string[]): string[] {
  const format = (name: string, amount: number | null): string =>
    amount === null ? '-' : name === STORAGE_BYTES ? formatBytes(amount) : String(Math.round(amount))
  // The headings keep their letter case, because `--sort` takes them.
  const cells = rows.map((row) => [row.slug, ...names.map((name) => format(name, readAmount(row, name)))])
  return formatTable([['SLUG', ...names], ...cells])
}

export const usage: Command = {
  name: 'usage',
  args: [],
  summary: 'List the tenants that used the most in a period',
  options: ['period', 'sort', 'limit', 'tenants', 'status'],
  async run (context) {
    const { tenancy, options } = context
    const operator = requireOperator(tenancy)
    const today = operator.today()
    const period = options.period ?? findMonth(today)
    checkPeriod(period, today)
    const found = await operator.read(await selectTenants(context), { ...period, to: Math.min(period.to, today + 1) })
    const used = found.flatMap(({ counts, totals }) => [...Object.keys(counts), ...Object.keys(totals)])
    const names = [...new Set([...COUNTER_NAMES, STORAGE_BYTES, ...[...new Set(used)].sort()])]
    const { sort = 'requests' } = options
    if (!names.includes(sort)) {
      // This is no error, because a scheduled report may name a quota that nobody has used yet.
      context.warn(`None of these tenants has usage named ${quote(sort)}. They have ${names.join(', ')}`)
    }

    const rows = (await buildRows(context, operator, found))
      .sort((a, b) => (readAmount(b, sort) ?? -1) - (readAmount(a, sort) ?? -1) || (a.slug < b.slug ? -1 : 1))
    const shown = rows.slice(0, options.limit ?? (options.json === true ? Infinity : DEFAULT_LIMIT))
    const [from, to] = [formatDay(period.from), formatDay(period.to)]
    const summary = `${shown.length} of ${formatCount(rows.length, 'tenant')} by ${sort}, from ${from} to ${to} in UTC`
    return {
      code: EXIT.ok,
      json: shown.map(({ usage, totals, ...tenant }) => ({ ...tenant, from, to, usage, totals })),
      lines: rows.length === 0 ? ['No tenants'] : [...formatRows(shown, names), summary]
    }
  }
}

export const recount: Command = {
  name: 'recount',
  args: [],
  summary: "Measure tenants' files again, and correct their stored bytes",
  options: ['tenants', 'status', 'concurrency'],
  async run (context) {
    const operator = requireOperator(context.tenancy)
    if (!operator.storesFiles()) {
      throw new CliError('PLUGIN_MISSING', 'This needs the storage plugin. Register fastify-tenancy/storage in the app')
    }
    return toBatchOutcome(await forEachTenant(context, await selectTenants(context), async (id) => {
      const { bytes, before } = await operator.measure(id, true)
      return { value: { storageBytes: bytes, before } }
    }))
  }
}
