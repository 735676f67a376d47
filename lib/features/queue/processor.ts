import { UnrecoverableError, WaitingError, type Job as BullJob } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import { assertLive, getTenantHandle, type PluginApi, type Scope, type Tenancy } from '../../core/plugin-api/index.js'
import { hasCode, type TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Admission } from './admission.js'
import type { Broker } from './broker.js'
import { overrideOptions } from './bullmq-internals/worker.js'
import { isEnvelope, withoutContexts, type Envelope } from './format.js'
import { JobView } from './job.js'
import { classifyRefusal } from './refusals.js'
import type { JobHandler } from './types.js'

/** These only repeat the status of the tenant or the app, so they are not logged. */
const STATUS_ERRORS = ['SUSPENDED', 'UNAVAILABLE', 'NOT_FOUND', 'INVALID_HIERARCHY', 'CLOSED'] as const
const WAITS_FOR_LIMITS = "a job waits for its tenant's limits"

export interface ProcessorParts {
  readonly tenancy: Pick<Tenancy, 'serialize' | 'runSerialized' | 'tenants' | 'on'>
  readonly api: Pick<PluginApi, 'getLimits' | 'countUsage'>
  readonly broker: Broker
  readonly log: FastifyBaseLogger
}

/** Runs a job as its tenant. A job that may not start is put back or failed, depending on the reason. */
export async function processJob (
  parts: ProcessorParts,
  admission: Admission,
  handler: JobHandler,
  job: BullJob
): Promise<unknown> {
  const envelope: unknown = job.data
  if (!isEnvelope(envelope)) {
    throw new UnrecoverableError('FST_TENANCY_INVALID: The job does not say whose it is. Add jobs with scope.queue()')
  }
  let isEntered = false
  try {
    return await parts.tenancy.runSerialized(envelope.scope, async (scope) => {
      isEntered = true
      if (envelope.scope.tenantId !== null) {
        // This error tells BullMQ that the job is no longer the worker's.
        if (!await isWithinLimit(parts, admission, job, scope)) throw new WaitingError()
        parts.api.countUsage(scope, 'jobs', 1)
      }
      return dropUnlessJson(await runHandler(parts.broker, handler, job, scope), job, parts.log)
    })
  } catch (error) {
    // A thrown value that is not an Error is wrapped, because BullMQ reads its `message`.
    if (!(error instanceof Error)) throw new Error(`The handler threw ${quote(error)}`, { cause: error })
    throw isEntered ? error : await handleRefusal(parts, admission, job, error)
  }
}

/** If this is false, the job has been put back. */
async function isWithinLimit (
  { api, log }: ProcessorParts,
  admission: Admission,
  job: BullJob<Envelope>,
  scope: Scope
): Promise<boolean> {
  let limit: number | undefined
  try {
    limit = (await api.getLimits(scope)).jobConcurrency
  } catch (err) {
    log.warn({ err, tenantId: job.data.scope.tenantId, queue: job.queueName }, WAITS_FOR_LIMITS)
    await admission.park(job, false)
    return false
  }
  return limit === undefined || await admission.admit(job, limit)
}

/** Whether a job of the same tenant that had no contexts could start. */
async function isTenantReady ({ tenancy, api }: ProcessorParts, { scope }: Envelope): Promise<boolean> {
  return await tenancy.runSerialized(withoutContexts(scope), async (entered) => {
    if (scope.tenantId !== null) await api.getLimits(entered)
    return true
  }).catch(() => false)
}

/** Makes the job wait if the cause can pass. Resolves to the error that BullMQ must get. */
async function handleRefusal (
  parts: ProcessorParts,
  admission: Admission,
  job: BullJob<Envelope>,
  error: Error
): Promise<Error> {
  const { tenancy, log } = parts
  const { tenantId, contexts } = job.data.scope
  const { code } = error as TenancyError
  const refusal = await classifyRefusal(tenancy, job.data.scope, error)
  if (refusal === 'permanent') return new UnrecoverableError(`${code}: ${error.message}`)
  if (refusal === 'gone') {
    return new UnrecoverableError(`${code}: The job's tenant ${quote(tenantId)} was purged, or never existed`)
  }
  // A context's loader can fail because `limits` does, and with any error, so the error does not show whose it is.
  const isOnlyThisJob = contexts === undefined ? refusal === 'other' : await isTenantReady(parts, job.data)
  if (isOnlyThisJob && refusal === 'other') return error
  const fields = { err: error, tenantId, queue: job.queueName }
  if (isOnlyThisJob) {
    log.warn(fields, 'a job waits for one of its contexts')
    await admission.postpone(job)
    return new WaitingError()
  }
  if (hasCode(error, 'STORE_UNAVAILABLE')) log.warn(fields, 'a job waits for the tenant store')
  else if (!STATUS_ERRORS.some((name) => hasCode(error, name))) log.warn(fields, WAITS_FOR_LIMITS)
  await admission.park(job, refusal === 'deleted')
  return new WaitingError()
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
    return await handler(new JobView(job, broker, async (send) => {
      if (handle !== null) assertLive(scope)
      return await broker.call(send)
    }), scope)
  } finally {
    // The tenant was purged while the job ran, and the purge could not remove a running job.
    if (handle?.revoked === true) overrideOptions(job, { removeOnComplete: true, removeOnFail: true, attempts: 0 })
  }
}
