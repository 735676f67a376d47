// Sometimes a statement must fail if it uses certain tables, and run normally if it does not. A policy cannot do that,
// because Postgres evaluates none for an empty table. So an extra query follows the statement in its batch. It looks at
// the transaction's locks, which also show use through a view or a function, and it rolls the batch back by failing.
import type { ISql, PendingQuery, PostgresError, Row } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { contextSetting, SHARING_POLICY } from '../../shared/postgres/session-settings.js'
import { describeMissingPolicy, type MissingPolicy } from '../security/missing-policies.js'
import type { Binding } from './bindings.js'
import { UNPREPARED } from './queries.js'

/** Relations that a statement must not use. */
export interface BlockedRelations {
  /** Their oids, as SQL that can stand inside `in (…)`. */
  readonly oidsSql: string
  /** What the statement fails with if it uses one. */
  readonly error: Error
}

const NONE: readonly BlockedRelations[] = []
const TABLES_WITH_SHARING = `select polrelid from pg_catalog.pg_policy where polname = '${SHARING_POLICY}'`

const buildMarker = (index: number): string => `tenancy block ${index} on `

export function listBlockedRelations (
  { sharingError, missingPolicies }: Binding,
  contexts: ScopeContexts | undefined
): readonly BlockedRelations[] {
  if (sharingError === undefined && missingPolicies === undefined) return NONE
  // A missing policy does no harm while its context is optional and not set.
  const isHarmful = ({ context, isRequired }: MissingPolicy): boolean =>
    isRequired || contexts?.settings.some(([name]) => name === contextSetting(context)) === true
  return [
    ...sharingError === undefined ? [] : [{ oidsSql: TABLES_WITH_SHARING, error: sharingError }],
    ...(missingPolicies ?? []).filter(isHarmful).map((missing) => {
      const { message, cure } = describeMissingPolicy(missing)
      return { oidsSql: String(missing.oid), error: new TenancyError('NOT_PROVISIONED', `${message}. ${cure}`) }
    })
  ]
}

/** Each query fails by casting a marker to an integer, since plain SQL has no other way to raise an error. */
export function buildBlockingQueries (sql: ISql, blocked: readonly BlockedRelations[]): Array<PendingQuery<Row[]>> {
  return blocked.map(({ oidsSql }, index) => sql.unsafe(
    `select ('${buildMarker(index)}' || relation)::integer from pg_catalog.pg_locks
      where pid = pg_catalog.pg_backend_pid() and relation in (${oidsSql}) limit 1`,
    [],
    UNPREPARED
  ))
}

/** If the error came from one of the blocking queries, returns the error to report instead. */
export function findBlockingError (error: PostgresError, blocked: readonly BlockedRelations[]): Error | undefined {
  return blocked.find((_, index) => error.message.includes(buildMarker(index)))?.error
}
