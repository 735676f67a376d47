import { hasCode, TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import { toRefusal } from '../../executor/errors.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Migration } from '../script.js'
import type { MigrationTask } from './task.js'

const NOT_NULL_VIOLATION = '23502'

function findCure ({ placement, isNew }: MigrationTask, migration: Migration, cause: unknown): string | undefined {
  const { code, column_name: column } = Object(cause) as Record<string, unknown>
  const isPerTenant = migration.isPerTenant === true
  const isSql = migration.up.moduleExport === undefined
  if (isPerTenant && isSql && hasCode(toRefusal(cause), 'NO_CONTEXT')) {
    return 'One of its tables requires a context. Write it as a module, which can call withContext() for each'
  }
  if (placement === undefined || !getStrategy(placement).sharesTables) return undefined
  if (isPerTenant && isNew === true) {
    return 'A new row tenant runs it against the tables as they are today. If new tenants do not need it, ' +
      (isSql ? 'add existing-only to its marker' : 'export newTenants = false')
  }
  if (isPerTenant || code !== NOT_NULL_VIOLATION || column !== 'tenant_id') return undefined
  return 'To insert rows for each tenant, put the statement in a migration with the line "-- tenancy:per-tenant"'
}

/** Builds the error to report for a failed task. `migration` is the one that was running, if any. */
export function explainFailure (task: MigrationTask, migration: Migration | undefined, cause: unknown): TenancyError {
  if (cause instanceof TenancyError && (migration === undefined || hasCode(cause, 'BAD_MIGRATION'))) return cause
  if (migration === undefined) {
    return new TenancyError('MIGRATION_FAILED', 'The ledger of migrations could not be used', { cause })
  }
  const cure = findCure(task, migration, cause)
  const message = `The migration ${quote(migration.name)} failed${cure === undefined ? '' : `. ${cure}`}`
  return new TenancyError('MIGRATION_FAILED', message, { cause })
}
