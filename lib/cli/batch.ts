// Runs a command's work for many tenants, and reports one result per tenant.
import type { Placement } from '../database/types.js'
import { forEachLimited } from '../shared/concurrency.js'
import type { Tenant } from '../shared/tenant.js'
import { EXIT, formatFailure, toFailure, type Failure } from './failure.js'
import { formatTable, formatTotals } from './format.js'
import { formatPlacement } from './placement.js'
import { maskKnownSecrets, maskSecrets } from './secrets/data.js'
import type { CommandContext, Outcome } from './types.js'

export type TenantRef = Pick<Tenant, 'id' | 'slug'> & Partial<Pick<Tenant, 'data'>>

/** What the work on one tenant adds to its result. */
export interface WorkOutput {
  readonly tenant?: Tenant
  readonly value?: unknown
  /** Set if the tenant was left in this placement, although the command named another. */
  readonly placement?: Placement
}

export interface TenantResult extends WorkOutput {
  readonly tenantId: string
  readonly slug: string
  readonly status: 'done' | 'failed' | 'skipped'
  readonly reason?: 'aborted' | 'placed'
  readonly error?: Failure
}

const DEFAULT_CONCURRENCY = 4

/** One tenant's failure does not stop the others. After an abort, running work finishes and no more is started. */
export async function forEachTenant (
  context: CommandContext,
  tenants: readonly TenantRef[],
  work: (id: string) => Promise<WorkOutput | void>
): Promise<TenantResult[]> {
  const results: TenantResult[] = tenants.map(({ id, slug }) => ({
    tenantId: id,
    slug,
    status: 'skipped',
    reason: 'aborted'
  }))
  let finished = 0
  context.progress(0, tenants.length)
  const concurrency = context.options.concurrency ?? DEFAULT_CONCURRENCY
  await forEachLimited(tenants.entries(), concurrency, async ([index, { id, slug, data }]) => {
    if (context.signal.aborted) return
    try {
      const { tenant, value, placement } = await work(id) ?? {}
      const masked = tenant === undefined ? undefined : maskSecrets(tenant)
      const left = placement && { status: 'skipped', reason: 'placed', placement } as const
      const output = { tenant: masked, value: maskKnownSecrets(value, data) }
      results[index] = { tenantId: id, slug, status: 'done', ...output, ...left }
    } catch (error) {
      results[index] = { tenantId: id, slug, status: 'failed', error: maskKnownSecrets(toFailure(error), data) }
    }
    context.progress(++finished, tenants.length)
  })
  return results
}

function formatDetail ({ status, error, tenant, value, placement }: TenantResult): string {
  if (error !== undefined) return formatFailure(error)
  if (placement !== undefined) return `left where it is: ${formatPlacement(placement)}`
  if (status === 'skipped') return 'not begun'
  return tenant !== undefined ? `now ${tenant.status}` : JSON.stringify(value) ?? ''
}

export function toBatchOutcome (results: readonly TenantResult[]): Outcome {
  return {
    code: results.every(({ status, reason }) => status === 'done' || reason === 'placed') ? EXIT.ok : EXIT.failed,
    json: results,
    lines: [
      ...formatTable(results.map((result) => [result.slug, result.status, formatDetail(result)])),
      ...(results.length === 1 ? [] : [formatTotals(results)])
    ]
  }
}
