// What the doctor examines, and how a problem names it.
import { PostgresError } from 'postgres'
import { forEachLimited } from '../../shared/concurrency.js'
import { printable } from '../../shared/text.js'
import { findSharedTablesKey } from '../isolation/strategies.js'
import type { MigrationResult } from '../migrations/types.js'
import type { PlacementRecord } from '../placement/placements.js'
import { LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'
import type { Problem } from '../types.js'

/** One tenant's own tables, or the tables that the row tenants of one server share. */
export interface Subject {
  /** For the row-mode tables, that of any one of their tenants. */
  readonly placement: PlacementRecord
  /** The fields that every problem with it has. */
  readonly about: Pick<Problem, 'subject' | 'tenantId'>
  /** Whether it has had all migrations. */
  readonly isCurrent: boolean
}

const CONCURRENCY = 4

/** Leaves out the tenants whose ledger could not be read, since that is a problem of its own. */
export function listSubjects (
  results: readonly MigrationResult[],
  placements: ReadonlyMap<string, PlacementRecord>
): Subject[] {
  const subjects = new Map<string, Subject>()
  for (const { tenantId, slug, status, error, edited, missing } of results) {
    const placement = placements.get(tenantId ?? '')
    const isUnreachable = error !== undefined && edited.length + missing.length === 0
    if (placement?.state !== 'ready' || status === 'skipped' || isUnreachable) continue
    const sharedKey = findSharedTablesKey(placement)
    const key = sharedKey ?? `tenant ${placement.tenantId}`
    const about = sharedKey === null
      ? { subject: printable(slug ?? ''), tenantId: placement.tenantId }
      : { subject: `the row tenants of the server ${placement.server}` }
    if (subjects.get(key)?.isCurrent !== true) subjects.set(key, { placement, about, isCurrent: status === 'current' })
  }
  return [...subjects.values()]
}

export function toUnreachable (subject: string, error: Error): Problem {
  const detail = error.cause instanceof Error ? ` (${error.cause.message})` : ''
  return {
    kind: 'unreachable',
    subject,
    message: printable(`Could not examine ${subject}: ${error.message}${detail}`),
    cure: error instanceof PostgresError && error.code === LOCK_NOT_AVAILABLE
      ? 'A table is locked. If a migration is running, run doctor when it has ended'
      : 'Check that the server is up and in the options, and restore the schema or database if it is gone'
  }
}

/** Runs a check of each subject, several at a time, and keeps the subjects' order. */
export async function checkEach (
  subjects: readonly Subject[],
  check: (subject: Subject) => Promise<Problem[]>
): Promise<Problem[]> {
  const results: Problem[][] = []
  await forEachLimited(subjects.entries(), CONCURRENCY, async ([index, subject]) => {
    const { about } = subject
    results[index] = await check(subject)
      .catch((error: Error) => [{ ...toUnreachable(about.subject, error), ...about }])
  })
  return results.flat()
}

/** Groups the subjects by key, in the order of each key's first use. */
export function groupBy (subjects: readonly Subject[], toKey: (placement: PlacementRecord) => string): Subject[][] {
  const groups = new Map<string, Subject[]>()
  for (const subject of subjects) {
    const key = toKey(subject.placement)
    if (!groups.has(key)) groups.set(key, [])
    groups.get(key)?.push(subject)
  }
  return [...groups.values()]
}
