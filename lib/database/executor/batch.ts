// Sends the call that enters a tenant and then the app's SQL, as one batch. A batch takes one round trip and is one
// implicit transaction, so the tenant's settings end with it.
import type { PendingQuery, Row } from 'postgres'
import type { Connection } from '../pool/connection.js'
import type { Binding } from './bindings.js'
import { buildBlockingQueries, listBlockedRelations } from './blocked-relations.js'
import { takeResults } from './postgres-internals.js'
import {
  buildEnterQuery,
  buildLimitedEnterQuery,
  buildQuery,
  toResult,
  type DriverResult,
  type QueryRequest
} from './queries.js'
import { buildTimingQuery, parseTiming, type ReadProfile } from './quick-reads.js'
import { getReplyTimeout, type CheckedSql } from './raw-sql.js'

/** `prepare` is for a text that is one statement. With `timed`, the batch's time is added to that profile. */
export function sendBatch (
  connection: Connection,
  binding: Binding,
  checked: CheckedSql,
  query: QueryRequest,
  prepare: boolean,
  timed?: ReadProfile
): Promise<unknown> {
  const { sql } = connection
  const { statements } = checked
  const batch = [buildEnterQuery(sql, binding)]
  if (prepare) batch.push(buildPreparedQuery(connection, binding, query))
  else for (const text of statements) batch.push(buildQuery(sql, text, query, 'unprepared'))
  batch.push(...buildBlockingQueries(sql, listBlockedRelations(binding, binding.contexts)))
  if (timed !== undefined) batch.push(buildTimingQuery(sql))
  return connection.watch(sql.batch(batch), getReplyTimeout(checked, binding.timeout), (results) => {
    timed?.record(parseTiming(results.at(-1)), results[1] as DriverResult)
    return toResult(takeResults(batch, results, 1, statements.length))
  })
}

/** For a read that other tenants' statements follow on the connection. It has a short statement timeout. */
export function sendLimitedBatch (
  connection: Connection,
  binding: Binding,
  query: QueryRequest,
  isTimed: boolean
): Promise<[result: DriverResult, timing?: DriverResult]> {
  const { sql } = connection
  const batch = [buildLimitedEnterQuery(sql, binding), buildPreparedQuery(connection, binding, query)]
  if (isTimed) batch.push(buildTimingQuery(sql))
  const take = (results: readonly unknown[]): [DriverResult] => takeResults(batch, results, 1, 2) as [DriverResult]
  return connection.watch(sql.batch(batch), binding.timeout, take)
}

function buildPreparedQuery (connection: Connection, { affinity }: Binding, query: QueryRequest): PendingQuery<Row[]> {
  const { sql } = connection
  if (affinity === undefined) return buildQuery(sql, query.text, query, 'prepared')
  // A tenant with an affinity must never use a prepared statement that other tenants share.
  const schemaText = affinity.register(connection, query.text)
  if (schemaText === undefined) return buildQuery(sql, query.text, query, 'unprepared')
  return buildQuery(sql, schemaText, query, 'prepared-inferred')
}
