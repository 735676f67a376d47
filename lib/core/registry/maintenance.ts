import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { input, isObject } from '../../shared/checks.js'
import { readCookie } from '../../shared/cookies.js'
import { TenancyError, tenantNotFound } from '../../shared/errors.js'
import { toSafeName } from '../../shared/names.js'
import type { CachedTenant } from './lookups.js'
import type { MaintenanceState } from './record.js'

export interface MaintenanceOptions {
  /** Shown to clients, as the message of the 503. */
  message?: string
  /** Seconds, for `Retry-After`. 60 by default. */
  retryAfter?: number
  /** Admits requests that send this secret in the header `x-tenancy-bypass` or the query parameter `tenancy-bypass`. */
  secret?: string
}

type TenantState = Pick<CachedTenant, 'tenant' | 'handle' | 'maintenance'>

const BYPASS = 'tenancy-bypass'

function hashSecret (salt: string, secret: string): Buffer {
  return createHash('sha256').update(salt).update(secret).digest()
}

export function parseMaintenanceOptions (options: MaintenanceOptions): MaintenanceState {
  input.keys('The options of startMaintenance()', options, ['message', 'retryAfter', 'secret'])
  const { message, retryAfter, secret } = options
  if (secret !== undefined && (typeof secret !== 'string' || !/^[ -~]{1,256}$/.test(secret.trim()))) {
    throw new TenancyError('INVALID', 'The secret must be 1 to 256 printable ASCII characters')
  }
  const salt = randomBytes(16).toString('hex')
  return {
    ...message !== undefined && { message: input.text('The message', message, 1000) },
    ...retryAfter !== undefined && { retryAfter: input.integer('retryAfter', retryAfter, 0, 31_536_000) },
    ...secret !== undefined && { bypass: { salt, hash: hashSecret(salt, secret.trim()).toString('hex') } }
  }
}

function isSecret ({ maintenance }: TenantState, offered: unknown): offered is string {
  const bypass = maintenance?.bypass
  return bypass !== undefined && typeof offered === 'string' &&
    timingSafeEqual(hashSecret(bypass.salt, offered.trim()), Buffer.from(bypass.hash, 'hex'))
}

const readQuerySecret = ({ query }: FastifyRequest): unknown => isObject(query) ? query[BYPASS] : undefined
const buildCookieName = ({ tenant }: TenantState): string => `${BYPASS}.${toSafeName(tenant.id)}`

function hasBypassSecret (entry: TenantState, request: FastifyRequest): boolean {
  const { headers } = request
  return [headers[`x-${BYPASS}`], readQuerySecret(request), readCookie(headers.cookie, buildCookieName(entry))].some(
    (offered) => isSecret(entry, offered)
  )
}

/** Throws unless the tenant's status lets it serve this request. With no request, it checks whether a job may start. */
export function assertStatusAllows (entry: TenantState, request?: FastifyRequest): void {
  const { tenant, maintenance } = entry
  if (tenant.status === 'deleted' || entry.handle.revoked) throw tenantNotFound()
  switch (tenant.status) {
    case 'active':
      return
    case 'suspended':
      throw new TenancyError('SUSPENDED', 'This tenant is suspended', { tenant })
    case 'provisioning':
      throw new TenancyError('UNAVAILABLE', 'This tenant is still being set up', { tenant, retryAfter: 5 })
    case 'maintenance':
      if (request !== undefined && hasBypassSecret(entry, request)) return
      throw new TenancyError('UNAVAILABLE', maintenance?.message ?? 'This tenant is down for maintenance', {
        tenant, retryAfter: maintenance?.retryAfter ?? 60
      })
  }
}

/**
 * For a request that was admitted during maintenance. Keeps the response out of shared caches, and turns a secret in
 * the URL into a cookie for the next request.
 */
export function applyMaintenanceBypass (entry: CachedTenant, request: FastifyRequest, reply: FastifyReply): void {
  reply.header('cache-control', 'private, no-store')
  const secret = readQuerySecret(request)
  if (!isSecret(entry, secret)) return
  const secure = request.protocol === 'https' ? '; Secure' : ''
  reply.header('referrer-policy', 'no-referrer')
  reply.header(
    'set-cookie',
    `${buildCookieName(entry)}=${encodeURIComponent(secret)}; Path=/; HttpOnly; SameSite=Lax${secure}`
  )
}
