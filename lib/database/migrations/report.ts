import { TenancyError } from '../../shared/errors.js'
import { driftOf, standingOf, type LedgerEntry } from './ledger/ledger.js'
import type { RowOutcome, TenantOutcome } from './apply/row-mode-migrator.js'
import type { Folder } from './script.js'
import type { MigrationResult } from './types.js'

/** What became of one place. */
export interface Report extends Omit<MigrationResult, 'tenantId' | 'slug' | 'status' | 'reason'> {
  /** The ledger's entries, if it could be read. */
  readonly recorded?: readonly LedgerEntry[]
  readonly isAborted?: boolean
  /** For row tenants that have per-tenant migrations, and so can differ. */
  readonly byTenant?: ReadonlyMap<string, Report>
}

export const NOTHING: Report = { migrations: [], pending: [], level: null, edited: [], missing: [] }

/** Applies a change to a report, and to that of each of its tenants. */
export function mapReport (report: Report, change: (report: Report) => Report): Report {
  const { byTenant } = report
  return {
    ...change(report),
    ...byTenant !== undefined && { byTenant: new Map([...byTenant].map(([id, each]) => [id, change(each)])) }
  }
}

function fromOutcome (folder: Folder, { done, ledger, ...failure }: TenantOutcome): Report {
  if (ledger === undefined) return { ...NOTHING, ...failure }
  const standing = standingOf(ledger, folder)
  const error = failure.error ?? driftOf(standing)
  return { migrations: done, ...standing, ...failure, ...error !== undefined && { error }, recorded: ledger }
}

/** Never throws. */
export async function toReport (folder: Folder, work: () => Promise<RowOutcome>): Promise<Report> {
  const { byTenant, ...outcome } = await work().catch((cause: unknown): RowOutcome => ({
    done: [],
    ledger: undefined,
    error:
      cause instanceof TenancyError
        ? cause
        : new TenancyError('MIGRATION_FAILED', 'The database could not be made ready for its migrations', { cause })
  }))
  const report = fromOutcome(folder, outcome)
  return byTenant === undefined
    ? report
    : { ...report, byTenant: new Map([...byTenant].map(([id, each]) => [id, fromOutcome(folder, each)])) }
}

/** Adds what became of the shared folder, whose migrations' names start with `shared/`. */
export function afterShared (shared: Report, report: Report): Report {
  return mapReport(report, (own) => {
    const joined = (key: 'migrations' | 'pending' | 'edited' | 'missing'): string[] => [
      ...shared[key].map((name) => `shared/${name}`),
      ...own[key]
    ]
    return {
      ...own,
      ...shared.error !== undefined && { error: shared.error },
      ...shared.failedMigration !== undefined && { failedMigration: `shared/${shared.failedMigration}` },
      migrations: joined('migrations'),
      pending: joined('pending'),
      edited: joined('edited'),
      missing: joined('missing')
    }
  })
}
