import { TenancyError } from '../../../shared/errors.js'
import { toErrorCode, type Publisher } from '../../monitoring/publisher.js'
import type { Resolution, Resolver } from './resolver.js'

/** Calls `resolver.resolve()` and publishes the outcome. Returns a promise only if the resolver has to wait. */
export function resolveAndPublish (
  resolver: Resolver,
  publisher: Publisher<'fastify-tenancy:resolve'>,
  resolution: Resolution
): Promise<void> | undefined {
  const { request, routeConfig } = resolution
  const publish = publisher.begin()
  const about = { requestId: request.id, route: routeConfig.url ?? null }

  function resolved (): undefined {
    const isMissing = resolution.entry === null && routeConfig.mode === 'tenant'
    publish({
      ...about,
      tenantId: resolution.entry?.tenant.id ?? null,
      code: isMissing ? resolver.buildUnidentifiedError(resolution).code : null
    })
  }

  function failed (error: unknown): never {
    publish({
      ...about,
      tenantId: error instanceof TenancyError ? error.tenant?.id ?? null : null,
      code: toErrorCode(error)
    })
    throw error
  }

  let pending
  try {
    pending = resolver.resolve(resolution)
  } catch (error) {
    failed(error)
  }
  return pending === undefined ? resolved() : pending.then(resolved, failed)
}
