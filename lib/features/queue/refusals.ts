import type { SerializedScope, Tenancy } from '../../core/plugin-api/index.js'
import { hasCode } from '../../shared/errors.js'

const PERMANENT = ['INVALID', 'CONTEXT_NOT_FOUND', 'CONTEXT_FORBIDDEN'] as const
/** The `limits` function can fail with `LIMITS_FAILED`, or with the code of any outage that it meets. */
const TEMPORARY = [
  'SUSPENDED', 'UNAVAILABLE', 'STORE_UNAVAILABLE', 'INVALID_HIERARCHY', 'CLOSED', 'LIMITS_FAILED', 'DATABASE_BUSY',
  'DATABASE_UNAVAILABLE', 'REDIS_UNAVAILABLE', 'USAGE_UNAVAILABLE'
] as const

/**
 * Why a job's scope could not be entered. A `deleted` tenant can be restored, and one that is `gone` cannot. `other` is
 * an error of the app's own code, such as a context's loader.
 */
export type Refusal = 'temporary' | 'deleted' | 'gone' | 'permanent' | 'other'

export async function classifyRefusal (
  tenancy: Pick<Tenancy, 'tenants' | 'runSerialized'>,
  scope: SerializedScope,
  error: unknown
): Promise<Refusal> {
  if (PERMANENT.some((name) => hasCode(error, name))) return 'permanent'
  if (TEMPORARY.some((name) => hasCode(error, name))) return 'temporary'
  if (!hasCode(error, 'NOT_FOUND')) return 'other'

  const { tenantId } = scope
  const isNotFound = async (value: SerializedScope): Promise<boolean> =>
    await tenancy.runSerialized(value, () => false).catch((failure: unknown) => hasCode(failure, 'NOT_FOUND'))
  try {
    if (tenantId === null || await tenancy.tenants.get(tenantId) === null) return 'gone'
  } catch {
    return 'temporary'
  }
  // The tenant that has the id now is deleted, or has a deleted ancestor.
  if (await isNotFound({ v: 1, tenantId })) return 'deleted'
  // Either it is a later tenant with the same id, or the job's tenant has just been restored.
  return await isNotFound(scope) ? 'gone' : 'temporary'
}
