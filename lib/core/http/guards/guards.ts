import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../shared/awaitable.js'
import { option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { Tenant, TenantId } from '../../../shared/tenant.js'
import { getKernel } from '../../get-kernel.js'
import { exactId } from '../../registry/fields.js'
import { runFailureHooks, type Refusal } from '../routes/failures.js'

/** A Fastify hook for `onRequest`, `preValidation` or `preHandler`. */
export type Guard = (request: FastifyRequest, reply: FastifyReply) => Promise<void>

export const forbidden = (): TenancyError => new TenancyError('FORBIDDEN', 'Access to this route is denied')

/**
 * Refuses a request on behalf of a guard. Resolves if a failure hook sent the reply, and otherwise throws the error.
 */
export async function refuse (
  error: TenancyError,
  kind: Refusal | undefined,
  request: FastifyRequest,
  reply: FastifyReply
): Promise<void> {
  const { settings, hooks } = getKernel(request.server)
  // Fastify goes on to the handler unless the reply has ended by the time that a hook resolves.
  if (
    await runFailureHooks(
      [settings.onGuardFailure, kind && hooks.first('refusalHandler')?.(kind)],
      error,
      request,
      reply
    )
  ) {
    await reply
  }
  if (!reply.sent) throw error
}

export function createGuard (
  findRefusal: (tenant: Tenant, request: FastifyRequest) => Awaitable<TenancyError | undefined>,
  kind: Refusal = 'denied'
): Guard {
  return async function guard (request, reply) {
    // Without the core plugin, `request.tenant` is undefined. `refuse` then reports the missing plugin.
    const error = request.tenant == null ? forbidden() : await findRefusal(request.tenant, request)
    if (error !== undefined) await refuse(error, error.statusCode === 401 ? 'login' : kind, request, reply)
  }
}

/** Admits a request only if the predicate gives exactly `true`. */
export function tenantGuard (predicate: (tenant: Tenant, request: FastifyRequest) => Awaitable<boolean>): Guard {
  option.function('The predicate of tenantGuard()', predicate)
  return createGuard(async (tenant, request) => await predicate(tenant, request) === true ? undefined : forbidden())
}

/** Admits tenants whose `type` is one of these. */
export function requireType (...types: string[]): Guard {
  if (types.length === 0) {
    throw new TenancyError('BAD_OPTION', 'requireType() needs at least one type, such as requireType("agency")')
  }
  const allowed = types.map((type) => option.text('A type given to requireType()', type, 64))
  return createGuard(({ type }) => type !== null && allowed.includes(type) ? undefined : forbidden(), 'unsupportedType')
}

/** Refuses a credential that was issued for another tenant, or for none. Return the tenant's id, never its slug. */
export function requireSameTenant (
  idInCredential: (request: FastifyRequest) => Awaitable<TenantId | null | undefined>
): Guard {
  option.function('The argument of requireSameTenant()', idInCredential)
  return createGuard(async (tenant, request) => {
    const id = exactId(await idInCredential(request))
    if (id === null) return forbidden()
    return id === tenant.id ? undefined : new TenancyError('MISMATCH', 'The credential belongs to another tenant')
  })
}
