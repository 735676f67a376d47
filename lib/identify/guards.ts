import type { FastifyReply, FastifyRequest } from 'fastify'
import { TenancyError } from '../errors.js'
import { kernelOf } from '../kernel.js'
import { offerFailure } from '../routes/failures.js'
import type { Awaitable } from '../stores/store.js'
import { exactId } from '../tenants/fields.js'
import type { Tenant, TenantId } from '../tenants/tenant.js'
import { option } from '../util/checks.js'

/** A Fastify hook for `onRequest`, `preValidation` or `preHandler`. */
export type Guard = (request: FastifyRequest, reply: FastifyReply) => Promise<void>

const forbidden = (): TenancyError => new TenancyError('FORBIDDEN', 'Access to this route is denied')

function guardOf (objection: (tenant: Tenant, request: FastifyRequest) => Promise<TenancyError | undefined>): Guard {
  return async function guard (request, reply) {
    const { settings } = kernelOf(request.server)
    const error = request.tenant === null ? forbidden() : await objection(request.tenant, request)
    if (error === undefined) return
    // Fastify goes on to the handler unless the reply has ended by the time that this hook resolves.
    if (await offerFailure(settings.onGuardFailure, error, request, reply)) await reply
    if (!reply.sent) throw error
  }
}

/** Admits a request only if the predicate gives exactly `true`. */
export function tenantGuard (predicate: (tenant: Tenant, request: FastifyRequest) => Awaitable<boolean>): Guard {
  option.function('The predicate of tenantGuard()', predicate)
  return guardOf(async (tenant, request) => await predicate(tenant, request) === true ? undefined : forbidden())
}

/** Admits tenants whose `type` is one of these. */
export function requireType (...types: string[]): Guard {
  if (types.length === 0) throw new TenancyError('BAD_OPTION', 'requireType() needs at least one type, such as requireType("agency")')
  const allowed = types.map((type) => option.text('A type given to requireType()', type, 64))
  return tenantGuard(({ type }) => type !== null && allowed.includes(type))
}

/** Refuses a credential that was issued for another tenant, or for none. Return the tenant's id, never its slug. */
export function requireSameTenant (idInCredential: (request: FastifyRequest) => Awaitable<TenantId | null | undefined>): Guard {
  option.function('The argument of requireSameTenant()', idInCredential)
  return guardOf(async (tenant, request) => {
    const id = exactId(await idInCredential(request))
    if (id === null) return forbidden()
    return id === tenant.id ? undefined : new TenancyError('MISMATCH', 'The credential belongs to another tenant')
  })
}
