import { setTimeout as sleep } from 'node:timers/promises'
import type { Tenancy } from '../core/tenancy.js'
import { checkQueueName } from '../features/queue/options.js'
import { findUnfinishedJobsReader, type UnfinishedJobs } from '../features/queue/unfinished.js'
import { MAX_DELAY, option } from '../shared/checks.js'
import { badOption, TenancyError } from '../shared/errors.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import type { WaitForJobsOptions } from './types.js'

const DEFAULT_TIMEOUT_MS = 5000
const POLL_MS = 10

function describe (jobs: UnfinishedJobs): string {
  const states = (['waiting', 'active', 'delayed'] as const).filter((state) => jobs[state] > 0)
  const counts = states.map((state) => `${jobs[state]} ${state}`).join(', ')
  return `${counts} on ${quote(jobs.queue)}${jobs.isPaused ? ', which is paused' : ''}`
}

export async function waitForJobs (
  tenancy: Tenancy,
  tenant: Tenant | TenantId | null,
  options: WaitForJobsOptions = {}
): Promise<void> {
  option.keys('The options of waitForJobs()', options, ['queue', 'timeout'])
  const timeout = option.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT_MS, 1, MAX_DELAY)
  if (options.queue !== undefined) checkQueueName(option, options.queue)
  const read = findUnfinishedJobsReader(tenancy)
  if (read === undefined) throw badOption('waitForJobs() needs the queue plugin. Register fastify-tenancy/queue')

  const deadline = Date.now() + timeout
  const scope = await (tenant === null
    ? tenancy.runWithoutTenant(() => tenancy.serialize())
    : tenancy.run(tenant, () => tenancy.serialize()))
  for (;;) {
    const left = (await read(scope, deadline)).filter(({ queue }) => queue === (options.queue ?? queue))
    if (left.length === 0) return
    if (Date.now() >= deadline) {
      const owner = scope.tenantId === null ? 'the central site' : `the tenant ${quote(scope.tenantId)}`
      throw new TenancyError(
        'JOBS_UNFINISHED',
        `The jobs of ${owner} did not finish in ${timeout} ms: ${left.map(describe).join('; ')}. Check that each ` +
          'queue has a worker and that the tenant is active, or raise timeout'
      )
    }
    await sleep(POLL_MS)
  }
}
