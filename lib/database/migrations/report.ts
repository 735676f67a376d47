import { TenancyError } from '../../shared/errors.js'
import type { GroupOutcome, TenantOutcome } from './apply/row-mode-migrator.js'
import type { LedgerEntry } from './ledger/ledger.js'
import { compareWithFolder, findDriftError } from './ledger/status.js'
import type { Folder } from './script.js'
import type { MigrationResult } from './types.js'

/** The result for one target, from which the public results of its tenants are made. */
export interface Report extends Omit<MigrationResult, 'tenantId' | 'slug' | 'status' | 'reason'> {
  /** The ledger's entries, if it could be read. */
  readonly entries?: readonly LedgerEntry[]
  readonly isAborted?: boolean
  /** Set for row tenants that have per-tenant migrations, and so can differ from each other. */
  readonly byTenant?: ReadonlyMap<string, Report>
}

export const EMPTY_REPORT: Report = { migrations: [], pending: [], level: null, edited: [], missing: [] }

/** In results, the names of the shared folder's migrations start with this. */
export const SHARED_PREFIX = 'shared/'

/** Applies a change to a report, and to the report of each of its tenants. */
export function mapReport (report: Report, change: (report: Report) => Report): Report {
  const byTenant = report.byTenant && new Map([...report.byTenant].map(([id, each]) => [id, change(each)]))
  return { ...change(report), ...byTenant !== undefined && { byTenant } }
}

function toReport (folder: Folder, { done, entries, ...failure }: TenantOutcome): Report {
  if (entries === undefined) return { ...EMPTY_REPORT, ...failure }
  const status = compareWithFolder(entries, folder)
  const error = failure.error ?? findDriftError(status, folder)
  return { migrations: done, ...status, ...failure, ...error !== undefined && { error }, entries }
}

function toFailedOutcome (cause: unknown): GroupOutcome {
  const error = cause instanceof TenancyError
    ? cause
    : new TenancyError('MIGRATION_FAILED', 'The database could not be made ready for its migrations', { cause })
  return { done: [], entries: undefined, error }
}

/** Runs the work, and compares the ledger that it leaves with the folder. It never rejects. */
export async function createReport (folder: Folder, work: () => Promise<GroupOutcome>): Promise<Report> {
  const { byTenant, ...outcome } = await work().catch(toFailedOutcome)
  const report = toReport(folder, outcome)
  if (byTenant === undefined) return report
  return { ...report, byTenant: new Map([...byTenant].map(([id, each]) => [id, toReport(folder, each)])) }
}

export function mergeSharedReport (shared: Report, report: Report): Report {
  return mapReport(report, (own) => {
    const merge = (key: 'migrations' | 'pending' | 'edited' | 'missing'): string[] =>
      [...shared[key].map((name) => SHARED_PREFIX + name), ...own[key]]
    return {
      ...own,
      ...shared.error !== undefined && { error: shared.error },
      ...shared.failedMigration !== undefined && { failedMigration: SHARED_PREFIX + shared.failedMigration },
      migrations: merge('migrations'),
      pending: merge('pending'),
      edited: merge('edited'),
      missing: merge('missing')
    }
  })
}
