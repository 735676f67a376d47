import { hasCode, TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import { refusalOf } from '../../executor/queries.js'
import type { Job } from './task.js'
import type { Migration } from '../script.js'

const NOT_NULL_VIOLATION = '23502'

function cureFor ({ site, isNew }: Job, { isPerTenant = false, up }: Migration, cause: unknown): string | undefined {
  const { code, column_name: column } = Object(cause) as Record<string, unknown>
  const isSql = up.moduleExport === undefined
  if (isPerTenant && isSql && hasCode(refusalOf(cause, []), 'NO_CONTEXT')) {
    return 'One of its tables requires a context. Write it as a module, which can call withContext() for each'
  }
  if (site?.isolation !== 'row') return undefined
  if (isPerTenant && isNew === true) {
    return 'A new row tenant runs it against the tables as they are today. If new tenants do not need it, ' +
      (isSql ? 'add existing-only to its marker' : 'export newTenants = false')
  }
  const lacksTenant = !isPerTenant && code === NOT_NULL_VIOLATION && column === 'tenant_id'
  return lacksTenant
    ? 'To insert rows for each tenant, put the statement in a migration with the line "-- tenancy:per-tenant"'
    : undefined
}

/** The error to report for a job, given the migration that it was at. */
export function explainFailure (job: Job, migration: Migration | undefined, cause: unknown): TenancyError {
  if (cause instanceof TenancyError && (migration === undefined || hasCode(cause, 'BAD_MIGRATION'))) return cause
  if (migration === undefined) {
    return new TenancyError('MIGRATION_FAILED', 'The ledger of migrations could not be used', { cause })
  }
  const cure = cureFor(job, migration, cause)
  return new TenancyError(
    'MIGRATION_FAILED',
    `The migration ${quote(migration.name)} failed${cure === undefined ? '' : `. ${cure}`}`,
    { cause }
  )
}
