import { TenancyError } from '../../../shared/errors.js'
import type { Resolver, Visit } from './resolver.js'
import { codeOf, type Publisher } from '../../monitoring/publisher.js'

/** `resolver.resolve`, with its outcome published. Like it, this makes a promise only if it has to wait. */
export function resolveAndPublish (resolver: Resolver, publisher: Publisher<'fastify-tenancy:resolve'>, visit: Visit): Promise<void> | undefined {
  const { request, plan } = visit
  const publish = publisher.begin()
  const about = { requestId: request.id, route: plan.url ?? null }

  function resolved (): undefined {
    const isMissing = visit.entry === null && plan.mode === 'tenant'
    publish({ ...about, tenantId: visit.entry?.tenant.id ?? null, code: isMissing ? resolver.unidentified(visit).code : null })
  }

  function failed (error: unknown): never {
    publish({ ...about, tenantId: error instanceof TenancyError ? error.tenant?.id ?? null : null, code: codeOf(error) })
    throw error
  }

  let pending
  try {
    pending = resolver.resolve(visit)
  } catch (error) {
    failed(error)
  }
  return pending === undefined ? resolved() : pending.then(resolved, failed)
}
