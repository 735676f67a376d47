import { DelayedError, UnrecoverableError, type Job as BullJob } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import { assertLive, getTenantHandle, type Scope, type Tenancy } from '../../core/plugin-api/index.js'
import { hasCode, type TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { withDeadline } from '../../shared/time.js'
import type { Broker } from './broker.js'
import { getDelayedKey, overrideOptions } from './bullmq-internals.js'
import { isEnvelope } from './format.js'
import { JobView } from './job.js'
import type { JobHandler } from './types.js'

const FIRST_WAIT_MS = 500
const LONGEST_WAIT_MS = 30_000
const PERMANENT = ['INVALID', 'CONTEXT_NOT_FOUND', 'CONTEXT_FORBIDDEN'] as const
const TEMPORARY = ['SUSPENDED', 'UNAVAILABLE', 'STORE_UNAVAILABLE', 'INVALID_HIERARCHY', 'CLOSED'] as const

/**
 * A Lua script. Returns 1 if another run of the schedule is already postponed, and otherwise records this run as
 * postponed.
 */
const HOLD = `
local held = redis.call('GET', KEYS[1])
if held and held ~= ARGV[1] and redis.call('ZSCORE', KEYS[2], held) then return 1 end
redis.call('SET', KEYS[1], ARGV[1], 'EX', 3600)
return 0`

export interface ProcessorParts {
  readonly tenancy: Pick<Tenancy, 'runSerialized'>
  readonly broker: Broker
  readonly log: FastifyBaseLogger
}

/**
 * Runs a job as its tenant. If the tenant cannot be entered, the job is postponed or failed, depending on the reason.
 */
export async function processJob (
  parts: ProcessorParts,
  handler: JobHandler,
  job: BullJob,
  token?: string
): Promise<unknown> {
  const envelope: unknown = job.data
  if (!isEnvelope(envelope)) {
    throw new UnrecoverableError('FST_TENANCY_INVALID: The job does not say whose it is. Add jobs with scope.queue()')
  }
  let isEntered = false
  try {
    return await parts.tenancy.runSerialized(envelope.scope, async (scope) => {
      isEntered = true
      return dropUnlessJson(await runHandler(parts.broker, handler, job, scope), job, parts.log)
    })
  } catch (error) {
    // A thrown value that is not an Error is wrapped, because BullMQ reads its `message`.
    if (isEntered || !(error instanceof Error)) {
      throw error instanceof Error ? error : new Error(`The handler threw ${quote(error)}`, { cause: error })
    }
    const { tenantId } = envelope.scope
    if (hasCode(error, 'NOT_FOUND')) {
      throw new UnrecoverableError(`${error.code}: The job's tenant ${quote(tenantId)} was deleted, or never existed`)
    }
    if (PERMANENT.some((name) => hasCode(error, name))) {
      throw new UnrecoverableError(`${(error as TenancyError).code}: ${error.message}`)
    }
    if (!TEMPORARY.some((name) => hasCode(error, name))) throw error
    if (hasCode(error, 'STORE_UNAVAILABLE')) {
      parts.log.warn({ err: error, tenantId, queue: job.queueName }, 'a job waits for the tenant store')
    }
    return await postpone(parts.broker, job, token)
  }
}

/** BullMQ would count a result that it cannot store as a failure, and run the finished job again. */
function dropUnlessJson (result: unknown, job: BullJob, log: FastifyBaseLogger): unknown {
  try {
    JSON.stringify(result)
    return result
  } catch (err) {
    log.warn({ err, queue: job.queueName }, 'the result of a job is not JSON, and was dropped')
    return undefined
  }
}

async function runHandler (broker: Broker, handler: JobHandler, job: BullJob, scope: Scope): Promise<unknown> {
  const handle = job.data.scope.tenantId === null ? null : getTenantHandle(scope)
  try {
    return await handler(new JobView(job, async (send) => {
      if (handle !== null) assertLive(scope)
      return await broker.call(send)
    }), scope)
  } finally {
    // The tenant was purged while the job ran, and the purge could not remove a running job.
    if (handle?.revoked === true) overrideOptions(job, { removeOnComplete: true, removeOnFail: true, attempts: 0 })
  }
}

async function postpone (broker: Broker, job: BullJob, token?: string): Promise<void> {
  if (await isSurplusRun(broker, job)) {
    overrideOptions(job, { removeOnComplete: true })
    return
  }
  const waits = Math.max(job.attemptsStarted - job.attemptsMade - 1, 0)
  const due = Date.now() + Math.min(FIRST_WAIT_MS * 2 ** waits, LONGEST_WAIT_MS)
  // During a Redis outage the move would block, so it is not awaited for long. If it fails, BullMQ recovers the job as
  // stalled.
  await withDeadline(job.moveToDelayed(due, token), FIRST_WAIT_MS, () => new DelayedError()).catch(() => {})
  throw new DelayedError()
}

/**
 * Whether this run of a schedule can be dropped. A schedule keeps adding runs while its tenant is not served, and only
 * one of them is kept.
 */
async function isSurplusRun (broker: Broker, job: BullJob): Promise<boolean> {
  if (job.repeatJobKey === undefined) return false
  const keys = [`${job.queueQualifiedName}:held:${job.repeatJobKey}`, getDelayedKey(job)]
  return await broker.call(async (client) => await client.eval(HOLD, 2, ...keys, job.id ?? '')).catch(() => 0) === 1
}
