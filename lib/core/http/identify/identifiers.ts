import type { FastifyRequest } from 'fastify'
import { Signer } from '@fastify/cookie'
import type { Awaitable } from '../../../shared/awaitable.js'
import { isObject, option } from '../../../shared/checks.js'
import { readCookie } from '../../../shared/cookies.js'
import { TenancyError, tenantNotFound } from '../../../shared/errors.js'
import type { TenantId, TenantKey } from '../../../shared/tenant.js'
import { ParsedIdentifier } from './parsed-identifier.js'

/** A slug, a key, or nothing when the request names no tenant. */
export type Identified =
  string | { readonly by: TenantKey['by']; readonly value: TenantId } | false | null | undefined | void

export interface IdentifierFunction {
  (request: FastifyRequest): Awaitable<Identified>
  /** The request headers that the function reads, which are sent in `Vary`. */
  vary?: readonly string[]
}

/** The result of `bySubdomain()` and the other built-in identifiers. */
export interface BuiltInIdentifier {
  readonly kind: 'subdomain' | 'domain' | 'path' | 'header' | 'query' | 'cookie' | 'origin' | 'function'
}

export type Identifier = BuiltInIdentifier | IdentifierFunction

export interface KeyOptions {
  /** Whether the request's value is the tenant's slug or its id. */
  by?: 'slug' | 'id'
}

export interface CookieKeyOptions extends KeyOptions {
  /** Whether the cookie must be signed. `true` by default. */
  signed?: boolean
  /** The secret that checks the signature. By default, the secret that the app gave to @fastify/cookie. */
  secret?: string | readonly string[]
}

const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/

export function parseHttpToken (name: string, value: unknown): string {
  if (typeof value === 'string' && HTTP_TOKEN.test(value.trim())) return value.trim()
  throw option.error(name, 'a name that HTTP allows, such as "x-tenant"', value)
}

function createKeyReader (
  call: string,
  options: KeyOptions,
  known: string[],
  fallback: 'slug' | 'id'
): (value: unknown) => Identified {
  option.keys(`The options of ${call}`, options, known)
  const by = option.oneOf(`The option by of ${call}`, options.by ?? fallback, ['slug', 'id'] as const)
  return (value) => {
    if (value === undefined || value === '') return undefined
    if (typeof value !== 'string') throw new TenancyError('INVALID', 'The request names more than one tenant')
    return { by, value }
  }
}

/** Identifies the tenant by its slug, which is the single label before a central domain. */
export function bySubdomain (): BuiltInIdentifier {
  return new ParsedIdentifier('subdomain')
}

/** Identifies the tenant whose `domains` include the request's host. */
export function byDomain (): BuiltInIdentifier {
  return new ParsedIdentifier('domain')
}

/**
 * Identifies the tenant by the host in the `Origin` header, as a subdomain or a domain. Use it for an API that tenants'
 * sites call from the browser.
 */
export function byOrigin (): BuiltInIdentifier {
  return new ParsedIdentifier('origin', { vary: ['Origin'] })
}

/**
 * Identifies the tenant by the route's `:tenant` parameter. On a route with that parameter it is tried first, wherever
 * it stands in the list.
 */
export function byPath (options: KeyOptions = {}): BuiltInIdentifier {
  const toKey = createKeyReader('byPath()', options, ['by'], 'slug')
  return new ParsedIdentifier('path', {
    by: options.by,
    read: ({ params }) => {
      const value = isObject(params) ? params.tenant : undefined
      if (value === '') throw tenantNotFound()
      return toKey(value)
    }
  })
}

export function byHeader (name: string = 'x-tenant', options: KeyOptions = {}): BuiltInIdentifier {
  const header = parseHttpToken('The name given to byHeader()', name).toLowerCase()
  const toKey = createKeyReader('byHeader()', options, ['by'], 'slug')
  return new ParsedIdentifier('header', {
    by: options.by,
    name: header,
    vary: [header],
    expects: `the ${header} header`,
    read: (request) => toKey(request.headers[header])
  })
}

export function byQuery (name: string = 'tenant', options: KeyOptions = {}): BuiltInIdentifier {
  const parameter = option.text('The name given to byQuery()', name, 100)
  const toKey = createKeyReader('byQuery()', options, ['by'], 'slug')
  return new ParsedIdentifier('query', {
    by: options.by,
    name: parameter,
    expects: `the ${parameter} query parameter`,
    read: ({ query }) => toKey(isObject(query) && Object.hasOwn(query, parameter) ? query[parameter] : undefined)
  })
}

/** Identifies the tenant by a cookie, which by default holds a signed id. A bad signature fails the request. */
export function byCookie (name: string = 'tenant', options: CookieKeyOptions = {}): BuiltInIdentifier {
  const cookie = parseHttpToken('The name given to byCookie()', name)
  const toKey = createKeyReader('byCookie()', options, ['by', 'signed', 'secret'], 'id')
  const signed = option.oneOf('The option signed of byCookie()', options.signed ?? true, [true, false])
  const signer = options.secret === undefined ? undefined : createSigner(options.secret)
  return new ParsedIdentifier('cookie', {
    by: options.by ?? 'id',
    name: cookie,
    sign: signed ? (value, app) => signer?.sign(value) ?? app.signCookie(value) : undefined,
    vary: ['Cookie'],
    expects: `the ${cookie} cookie`,
    needsCookieSecret: signed && signer === undefined,
    read: (request) => {
      const value = readCookie(request.headers.cookie, cookie)
      if (!signed || value === undefined || value === '') return toKey(value)
      const checked = signer === undefined ? request.unsignCookie(value) : signer.unsign(value)
      if (!checked.valid) throw new TenancyError('NOT_IDENTIFIED', `The signature of the ${cookie} cookie is wrong`)
      return toKey(checked.value)
    }
  })
}

/** Recognises a function such as `byHeader` itself, which an app may pass in place of its result by mistake. */
export function findFactoryName (value: unknown): string | undefined {
  const factories = { bySubdomain, byDomain, byOrigin, byPath, byHeader, byQuery, byCookie }
  return Object.entries(factories).find(([, factory]) => factory === value)?.[0]
}

function createSigner (secret: string | readonly string[]): Signer {
  const secrets = [secret].flat()
  if (secrets.length === 0 || secrets.some((each) => typeof each !== 'string' || each === '')) {
    throw new TenancyError(
      'BAD_OPTION',
      'The option secret of byCookie() must be a string, or an array of them, and not empty'
    )
  }
  return new Signer(secrets)
}
