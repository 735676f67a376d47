import { forEachLimited } from '../shared/concurrency.js'
import type { Tenant } from '../shared/tenant.js'
import { describe, EXIT, failureOf, type Failure } from './failure.js'
import { shown, table, tally } from './format.js'
import type { Context, Outcome } from './types.js'

export type Subject = Pick<Tenant, 'id' | 'slug'>

/** What the work on one tenant adds to its result. */
export interface Done {
  readonly tenant?: Tenant
  readonly value?: unknown
}

export interface Result extends Done {
  readonly tenantId: string
  readonly slug: string
  readonly status: 'done' | 'failed' | 'skipped'
  readonly reason?: 'aborted'
  readonly error?: Failure
}

const DEFAULT_CONCURRENCY = 4

/** A failure does not stop the others. An abort lets those under way finish, and begins no more. */
export async function forEachTenant (
  context: Context,
  subjects: readonly Subject[],
  work: (id: string) => Promise<Done | void>
): Promise<Result[]> {
  const results: Result[] = subjects.map(({ id, slug }) => ({
    tenantId: id,
    slug,
    status: 'skipped',
    reason: 'aborted'
  }))
  let finished = 0
  context.progress(0, subjects.length)
  await forEachLimited(
    subjects.entries(),
    context.options.concurrency ?? DEFAULT_CONCURRENCY,
    async ([index, { id, slug }]) => {
      if (context.signal.aborted) return
      try {
        const { tenant, value } = await work(id) ?? {}
        results[index] = {
          tenantId: id,
          slug,
          status: 'done',
          tenant: tenant === undefined ? undefined : shown(tenant),
          value
        }
      } catch (error) {
        results[index] = { tenantId: id, slug, status: 'failed', error: failureOf(error) }
      }
      context.progress(++finished, subjects.length)
    }
  )
  return results
}

function detailOf ({ status, error, tenant, value }: Result): string {
  if (error !== undefined) return describe(error)
  if (status === 'skipped') return 'not begun'
  return tenant !== undefined ? `now ${tenant.status}` : JSON.stringify(value) ?? ''
}

export function outcomeOf (results: readonly Result[]): Outcome {
  return {
    code: results.every(({ status }) => status === 'done') ? EXIT.ok : EXIT.failed,
    json: results,
    lines: [
      ...table(results.map((result) => [result.slug, result.status, detailOf(result)])),
      ...(results.length === 1 ? [] : [tally(results)])
    ]
  }
}
