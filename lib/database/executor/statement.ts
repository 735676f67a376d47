// Runs a statement that is not in an explicit transaction.
import type { Sql } from 'postgres'
import type { Connection } from '../pool/connection.js'
import type { Binding } from './bindings.js'
import { buildBlockingQueries, listBlockedRelations } from './blocked-relations.js'
import { toEnterError, toRefusal } from './errors.js'
import { buildEnterQuery, buildQuery, toResult, type QueryMode, type QueryRequest } from './queries.js'
import { checkSql, getReplyTimeout, type CheckedSql } from './raw-sql.js'
import { isFenceError } from './relocation.js'
import { isStalePlan } from './stale-plan.js'
import { beginTransaction, runInTransaction } from './transaction.js'

/**
 * Sends the call that enters the tenant and then the statement, as one batch. A batch takes one round trip and is one
 * implicit transaction, so the tenant's settings end with it.
 */
export async function runStatement (
  pending: Binding | Promise<Binding>,
  query: QueryRequest,
  isRetry = false
): Promise<unknown> {
  // If the SQL is refused, nothing awaits the binding, and its failure must not become an unhandled rejection.
  if (pending instanceof Promise) pending.catch(() => {})
  const checked = checkSql(query.text)
  const binding = pending instanceof Promise ? await pending : pending
  if (binding.transaction !== undefined) return await binding.transaction.execute(query, binding.contexts)
  if (checked.mayCommit || checked.refresh !== undefined) {
    const transaction = await beginTransaction(binding)
    return await runInTransaction(transaction, async () => await transaction.execute(query, binding.contexts))
  }

  const { server, handle, share } = binding
  const acquired = server.acquire(binding.requester, binding, { preferred: binding.affinity?.preferred, share })
  const connection = acquired instanceof Promise ? await acquired : acquired
  let isReusable = true
  let failure: unknown
  try {
    // The tenant may have been purged while the statement waited for a connection.
    handle?.assertLive()
    if (checked.isNonTransactional && handle === null) return await sendUnbatched(connection.sql, binding, query)
    const prepare = binding.canPrepare && checked.isPreparable
    try {
      return await sendBatch(connection, binding, checked, query, prepare)
    } catch (error) {
      // The app's statement is at index 1 of its batch. It has not begun to run, so it is safe to send it again.
      if (!prepare || !isStalePlan(error, 1)) throw error
      return await sendBatch(connection, binding, checked, query, false)
    }
  } catch (error) {
    const discardReason = isFenceError(error, 0)
      ? undefined
      : connection.toConnectionError(error, checked.maySetReadOnly) ?? toEnterError(error, 0)
    isReusable = discardReason === undefined
    failure = discardReason ?? toRefusal(error, listBlockedRelations(binding, binding.contexts)) ?? error
  } finally {
    server.pool.release(connection, isReusable)
  }
  const { recovery, location, enterParams: [role = null] } = binding
  if (recovery === undefined || location === null) throw failure
  const relocated = await binding.relocation?.follow(binding, failure, 0)
  if (relocated !== undefined) return await runStatement(relocated, query, isRetry)
  const isRepaired = !isRetry && await recovery.grants.start(failure, location) === true
  if (isRepaired && checked.statements.length === 1) return await runStatement(binding, query, true)
  throw await recovery.explain(failure, location, role)
}

function sendBatch (
  connection: Connection,
  binding: Binding,
  checked: CheckedSql,
  query: QueryRequest,
  prepare: boolean
): Promise<unknown> {
  const { sql } = connection
  const { affinity } = binding
  const { statements } = checked
  // A tenant with an affinity must never use a prepared statement that other tenants share.
  const defaultMode: QueryMode = prepare && affinity === undefined ? 'prepared' : 'unprepared'
  const batch = [buildEnterQuery(sql, binding)]
  for (const text of statements) {
    const schemaText = prepare ? affinity?.register(connection, text) : undefined
    batch.push(buildQuery(sql, schemaText ?? text, query, schemaText === undefined ? defaultMode : 'prepared-inferred'))
  }
  batch.push(...buildBlockingQueries(sql, listBlockedRelations(binding, binding.contexts)))
  const pickResult = (results: readonly unknown[]): unknown => toResult(results.slice(1, statements.length + 1))
  return connection.watch(sql.batch(batch), getReplyTimeout(checked, binding.timeout), pickResult)
}

/** For the central site's VACUUM and similar statements, which Postgres refuses in a batch. */
async function sendUnbatched (sql: Sql, binding: Binding, query: QueryRequest): Promise<unknown> {
  await buildEnterQuery(sql, binding)
  return await buildQuery(sql, query.text, query, 'unprepared')
}
