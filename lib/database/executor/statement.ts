// Runs a statement that is not in an explicit transaction.
import { PostgresError, type Sql } from 'postgres'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { Lease } from '../pool/fair-shares.js'
import { QUERY_CANCELED } from '../sql/error-codes.js'
import { sendBatch, sendLimitedBatch } from './batch.js'
import type { Binding } from './bindings.js'
import { listBlockedRelations } from './blocked-relations.js'
import { isEnterRefused, toEnterError, toRefusal } from './errors.js'
import type { Pipeline, Pipelines } from './pipelines.js'
import { buildEnterQuery, buildQuery, type QueryRequest } from './queries.js'
import { isLarge, parseTiming, type ReadProfile } from './quick-reads.js'
import { checkSql, type CheckedSql } from './raw-sql.js'
import { isFenceError } from './relocation.js'
import { isStalePlan } from './stale-plan.js'
import { beginTransaction, runInTransaction } from './transaction.js'

interface RunOptions {
  /** The profile to which this run's time is added. */
  readonly timed?: ReadProfile
  /** Whether other tenants' quick reads may go ahead of this one on its connection. */
  readonly opensPipeline?: boolean
  /** Whether the statement has already been refused once for a lack of privilege. */
  readonly isRetry?: boolean
}

interface JoinedPipeline {
  readonly pipeline: Pipeline
  readonly lease: Lease
  readonly profile: ReadProfile
}

const OPENS_PIPELINE: RunOptions = { opensPipeline: true }
const IS_RETRY: RunOptions = { isRetry: true }

export function runStatement (pending: Binding | Promise<Binding>, query: QueryRequest): Promise<unknown> {
  // If the SQL is refused, nothing awaits the binding, and its failure must not become an unhandled rejection.
  if (pending instanceof Promise) pending.catch(() => {})
  try {
    const checked = checkSql(query.text)
    if (pending instanceof Promise) return pending.then((binding) => runChecked(binding, checked, query))
    return runChecked(pending, checked, query)
  } catch (error) {
    return Promise.reject(error)
  }
}

function runChecked (binding: Binding, checked: CheckedSql, query: QueryRequest): Promise<unknown> {
  const { transaction, pipelines, contexts } = binding
  if (transaction !== undefined) return transaction.execute(query, contexts)
  if (checked.mayCommit || checked.refresh !== undefined) return runInOwnTransaction(binding, query)

  const mayPipeline = checked.isPreparable && listBlockedRelations(binding, contexts).length === 0
  const profile = mayPipeline ? pipelines?.profiles.get(query.text) : undefined
  if (profile?.countRun() === true) return runOnOwnConnection(binding, checked, query, { timed: profile })
  if (profile?.isQuick !== true) return runOnOwnConnection(binding, checked, query)
  const pipeline = pipelines?.find(binding, query.params)
  const lease = pipeline && binding.server.pool.acquireShared(binding.requester, binding.share)
  if (pipeline === undefined || lease === undefined) return runOnOwnConnection(binding, checked, query, OPENS_PIPELINE)
  return runInPipeline(binding, checked, query, { pipeline, lease, profile })
}

async function runInOwnTransaction (binding: Binding, query: QueryRequest): Promise<unknown> {
  const transaction = await beginTransaction(binding)
  return await runInTransaction(transaction, async () => await transaction.execute(query, binding.contexts))
}

async function runInPipeline (
  binding: Binding,
  checked: CheckedSql,
  query: QueryRequest,
  { pipeline, lease, profile }: JoinedPipeline
): Promise<unknown> {
  const { connection } = pipeline
  const handle = binding.handle as TenantHandle
  const { exclusions } = binding.pipelines as Pipelines
  let failure: PostgresError
  try {
    await pipeline.join(binding.requester)
    handle.assertLive()
    const [result, timed] = await sendLimitedBatch(connection, binding, query, exclusions.shouldTime(handle, profile))
    const timing = timed && parseTiming(timed)
    if (timing !== undefined) exclusions.recordTime(handle, profile, timing.ms)
    if (timing?.hasWritten === true) profile.markAsWriting()
    if (isLarge(result)) exclusions.add(handle)
    return result
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    if (connectionError !== undefined || !(error instanceof PostgresError)) throw connectionError ?? error
    failure = error
  } finally {
    pipeline.leave()
    binding.server.pool.releaseShared(lease)
  }
  if (failure.code === QUERY_CANCELED) {
    exclusions.add(handle)
    profile.markSlow()
  } else if (failure.index !== 0 && !isStalePlan(failure, 1)) {
    return await recover(binding, checked, query, toRefusal(failure) ?? failure, false)
  }
  // The read was stopped by the pipeline's short timeout, or it had not begun to run.
  return await runOnOwnConnection(binding, checked, query)
}

async function runOnOwnConnection (
  binding: Binding,
  checked: CheckedSql,
  query: QueryRequest,
  { timed, opensPipeline, isRetry = false }: RunOptions = {}
): Promise<unknown> {
  const { server, handle, share } = binding
  const acquired = server.acquire(binding.requester, binding, { preferred: binding.affinity?.preferred, share })
  const connection = acquired instanceof Promise ? await acquired : acquired
  const pipeline = opensPipeline === true ? binding.pipelines?.open(binding, connection) : undefined
  let isReusable = true
  let failure: unknown
  try {
    if (pipeline !== undefined) await pipeline.openerTurn
    // The tenant may have been purged while the statement waited for a connection.
    handle?.assertLive()
    if (checked.isNonTransactional && handle === null) return await sendUnbatched(connection.sql, binding, query)
    const prepare = binding.canPrepare && checked.isPreparable
    try {
      return await sendBatch(connection, binding, checked, query, prepare, timed)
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
    await pipeline?.waitForJoiners()
  } finally {
    server.pool.release(connection, isReusable)
  }
  return await recover(binding, checked, query, failure, isRetry)
}

/** Runs a failed statement again if its cause can be removed, and otherwise throws. It must have no connection. */
async function recover (
  binding: Binding,
  checked: CheckedSql,
  query: QueryRequest,
  failure: unknown,
  isRetry: boolean
): Promise<unknown> {
  if (!isRetry && isEnterRefused(failure)) return await runOnOwnConnection(binding, checked, query, IS_RETRY)
  const { recovery, location, enterParams: [role = null] } = binding
  if (recovery === undefined || location === null) throw failure
  const relocated = await binding.relocation?.follow(binding, failure, 0)
  if (relocated !== undefined) return await runOnOwnConnection(relocated, checked, query, { isRetry })
  const isRepaired = !isRetry && await recovery.grants.start(failure, location) === true
  if (isRepaired && checked.statements.length === 1) return await runOnOwnConnection(binding, checked, query, IS_RETRY)
  throw await recovery.explain(failure, location, role)
}

/** For the central site's VACUUM and similar statements, which Postgres refuses in a batch. */
async function sendUnbatched (sql: Sql, binding: Binding, query: QueryRequest): Promise<unknown> {
  await buildEnterQuery(sql, binding)
  return await buildQuery(sql, query.text, query, 'unprepared')
}
