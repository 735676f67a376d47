import type { FastifyInstance } from 'fastify'
import { fillPattern, parsePattern } from '../core/http/links/pattern.js'
import type { RouteParams } from '../core/http/links/types.js'
import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { TenancyError } from '../shared/errors.js'
import { quote } from '../shared/text.js'
import { fullRequest, type FullRequest } from './requests.js'
import type { TestRequest } from './types.js'

/** One request that every party sends. */
export interface Target {
  readonly label: string
  readonly request: FullRequest
  /** `undefined` for a request that the test gave. */
  readonly route?: DeclaredRoute
  /** Whether it may ask for something of the marker's tenant, such as a row by its id. */
  readonly namesData: boolean
  /** Whether it is meant to match no route. */
  readonly isStray?: boolean
}

export function labelOf ({ method, routed, routeConfig }: DeclaredRoute): string {
  return `${method} ${routeConfig.url ?? routed}${routeConfig.site === undefined ? '' : ` (site ${routeConfig.site})`}`
}

/** Without this package's own, and those that answer with no body. */
export function appRoutes (routes: readonly DeclaredRoute[]): DeclaredRoute[] {
  return routes.filter(
    ({ method, routeConfig }) => method !== 'HEAD' && method !== 'OPTIONS' && !routeConfig.isInternal
  )
}

/** The requests for a route, with its optional parameter and without, or why none can be made. */
export function targetsFor (route: DeclaredRoute, params: RouteParams): Target[] | string {
  const { method, routed, routeConfig, isConstrained } = route
  if (method !== 'GET') return 'only GET routes are called unasked. Add it to requests'
  if (isConstrained) return 'it has constraints. Add it to requests'
  const pattern = parsePattern(routeConfig.url ?? routed)
  const perParty =
    routeConfig.pathPrefix === undefined ? [] : routeConfig.pathPrefix.namesOwner ? ['tenant', 'owner'] : ['tenant']
  const valueOf = (name: string): unknown => Object.hasOwn(params, name) ? params[name] : undefined
  const parts = pattern.map((part) => typeof part !== 'string' && perParty.includes(part.name) ? `:${part.name}` : part)
  const missing = parts.flatMap((part) =>
    typeof part === 'string' || part.isOptional || valueOf(part.name) != null ? [] : [quote(part.name)]
  )
  if (missing.length > 0) return `params has no ${missing.join(' or ')}`
  const label = labelOf(route)
  const named = parts.flatMap((part) => typeof part === 'string' || valueOf(part.name) == null ? [] : [part])
  const required = named.filter(({ isOptional }) => !isOptional)
  return (required.length === named.length ? [named] : [named, required]).map((sent) => {
    const url = fillPattern(parts, (name) => sent.some((part) => part.name === name) ? valueOf(name) : undefined, label)
    return { label, request: fullRequest(url || '/'), route, namesData: sent.length > 0 }
  })
}

/** The request for the not-found handler, unless a route would take it. */
export function strayTarget (app: FastifyInstance): Target | undefined {
  const request = fullRequest('/leak-check/has/no/such/page')
  return app.findRoute({ method: 'GET', url: request.url }) === null
    ? { label: 'GET (no route)', request, namesData: false, isStray: true }
    : undefined
}

export function givenTarget (given: TestRequest): Target {
  const request = fullRequest(given)
  return { label: `${request.method} ${request.url}`, request, namesData: true }
}

export function assertSendable ({ label, request }: Target, marker: string): void {
  const { url, query, headers, cookies, payload, body } = request
  const content: unknown = payload ?? body
  if (typeof Object(content).pipe === 'function') {
    throw new TenancyError('BAD_OPTION', `${quote(label)} is sent several times, so its payload cannot be a stream`)
  }
  if (
    !JSON.stringify([url, query, headers, cookies, Buffer.isBuffer(content) ? content.toString() : content])
      .toLowerCase()
      .includes(marker)
  ) {
    return
  }
  throw new TenancyError(
    'BAD_OPTION',
    `The request for ${quote(label)} holds the marker, so an echo could not be told from a leak. ` +
      'Send an id, or a part of the marker'
  )
}
