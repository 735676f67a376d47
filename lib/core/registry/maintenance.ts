import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import { readCookie } from '../http/identify/cookies.js'
import { nameOf } from '../../shared/names.js'
import { input, isObject } from '../../shared/checks.js'
import type { Entry } from './lookups.js'
import type { MaintenanceNote } from './record.js'

export interface MaintenanceOptions {
  /** Shown to clients, as the message of the 503. */
  message?: string
  /** Seconds, for `Retry-After`. 60 by default. */
  retryAfter?: number
  /** Admits requests that bring it in the header `x-tenancy-bypass` or the query parameter `tenancy-bypass`. */
  secret?: string
}

type Standing = Pick<Entry, 'tenant' | 'life' | 'maintenance'>

const BYPASS = 'tenancy-bypass'

function hashOf (salt: string, secret: string): Buffer {
  return createHash('sha256').update(salt).update(secret).digest()
}

export function maintenanceNoteOf (options: MaintenanceOptions): MaintenanceNote {
  input.keys('The options of startMaintenance()', options, ['message', 'retryAfter', 'secret'])
  const { message, retryAfter, secret } = options
  if (secret !== undefined && (typeof secret !== 'string' || !/^[ -~]{1,256}$/.test(secret.trim()))) {
    throw new TenancyError('INVALID', 'The secret must be 1 to 256 printable ASCII characters')
  }
  const salt = randomBytes(16).toString('hex')
  return {
    ...message !== undefined && { message: input.text('The message', message, 1000) },
    ...retryAfter !== undefined && { retryAfter: input.integer('retryAfter', retryAfter, 0, 31_536_000) },
    ...secret !== undefined && { bypass: { salt, hash: hashOf(salt, secret.trim()).toString('hex') } }
  }
}

function isSecret ({ maintenance }: Standing, offered: unknown): offered is string {
  const bypass = maintenance?.bypass
  return bypass !== undefined && typeof offered === 'string' &&
    timingSafeEqual(hashOf(bypass.salt, offered.trim()), Buffer.from(bypass.hash, 'hex'))
}

const inQuery = ({ query }: FastifyRequest): unknown => isObject(query) ? query[BYPASS] : undefined
const cookieName = ({ tenant }: Standing): string => `${BYPASS}.${nameOf(tenant.id)}`

function isOperator (entry: Standing, request: FastifyRequest): boolean {
  const { headers } = request
  return [headers[`x-${BYPASS}`], inQuery(request), readCookie(headers.cookie, cookieName(entry))].some((offered) => isSecret(entry, offered))
}

/** What a client is told of a tenant that is unknown or deleted. It does not say which. */
export function noTenantHere (): TenancyError {
  return new TenancyError('NOT_FOUND', 'There is no such tenant')
}

/** Throws unless the tenant may serve this request, or with no request, start a job. */
export function assertServed (entry: Standing, request?: FastifyRequest): void {
  const { tenant, maintenance } = entry
  if (tenant.status === 'deleted' || entry.life.revoked) throw noTenantHere()
  switch (tenant.status) {
    case 'active':
      return
    case 'suspended':
      throw new TenancyError('SUSPENDED', 'This tenant is suspended', { tenant })
    case 'provisioning':
      throw new TenancyError('UNAVAILABLE', 'This tenant is still being set up', { tenant, retryAfter: 5 })
    case 'maintenance':
      if (request !== undefined && isOperator(entry, request)) return
      throw new TenancyError('UNAVAILABLE', maintenance?.message ?? 'This tenant is down for maintenance', {
        tenant, retryAfter: maintenance?.retryAfter ?? 60
      })
  }
}

/** Keeps an operator's answers out of shared caches, and turns a secret in the address into a cookie for the next request. */
export function greetOperator (entry: Entry, request: FastifyRequest, reply: FastifyReply): void {
  reply.header('cache-control', 'private, no-store')
  const secret = inQuery(request)
  if (!isSecret(entry, secret)) return
  const secure = request.protocol === 'https' ? '; Secure' : ''
  reply.header('referrer-policy', 'no-referrer')
  reply.header('set-cookie', `${cookieName(entry)}=${encodeURIComponent(secret)}; Path=/; HttpOnly; SameSite=Lax${secure}`)
}
