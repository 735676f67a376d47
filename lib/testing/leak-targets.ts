// Builds the requests that the leak check sends.
import type { FastifyInstance } from 'fastify'
import { fillPattern, parsePattern } from '../core/http/links/pattern.js'
import type { RouteParams } from '../core/http/links/types.js'
import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { TenancyError } from '../shared/errors.js'
import { quote } from '../shared/text.js'
import { normalizeRequest, type NormalizedRequest } from './requests.js'
import type { TestRequest } from './types.js'

/** One request, which is sent as the marker's tenant, as the other tenant and as the central site. */
export interface Target {
  readonly label: string
  readonly request: NormalizedRequest
  /** `undefined` for a request that the test gave. */
  readonly route?: DeclaredRoute
  /** Whether the request may refer to data of the marker's tenant, such as a row by its id. */
  readonly refersToData: boolean
  /** Whether the request is meant for the not-found handler. */
  readonly isNotFound?: boolean
}

export function formatRouteLabel ({ method, routerUrl, routeConfig }: DeclaredRoute): string {
  const { url = routerUrl, site } = routeConfig
  return `${method} ${url}${site === undefined ? '' : ` (site ${site})`}`
}

/** Leaves out this package's own routes, and HEAD and OPTIONS routes, whose responses have no body. */
export function selectCheckableRoutes (routes: readonly DeclaredRoute[]): DeclaredRoute[] {
  return routes.filter(
    ({ method, routeConfig }) => method !== 'HEAD' && method !== 'OPTIONS' && !routeConfig.isInternal
  )
}

/** Builds a route's requests, with and without its optional parameter. If it cannot, it returns the reason. */
export function buildRouteTargets (route: DeclaredRoute, params: RouteParams): Target[] | string {
  const { method, routerUrl, routeConfig, isConstrained } = route
  if (method !== 'GET') return 'only GET routes are called unasked. Add it to requests'
  if (isConstrained) return 'it has constraints. Add it to requests'
  const pattern = parsePattern(routeConfig.url ?? routerUrl)
  // These parameters stay in the URL as placeholders, and are filled in for each party that sends the request.
  const prefixParams = routeConfig.pathPrefix?.namesOwner === true ? ['tenant', 'owner'] : ['tenant']
  const perParty = routeConfig.pathPrefix === undefined ? [] : prefixParams
  const getParam = (name: string): unknown => Object.hasOwn(params, name) ? params[name] : undefined
  const parts = pattern.map((part) => typeof part !== 'string' && perParty.includes(part.name) ? `:${part.name}` : part)
  const missing = parts.flatMap((part) =>
    typeof part === 'string' || part.isOptional || getParam(part.name) != null ? [] : [quote(part.name)]
  )
  if (missing.length > 0) return `params has no ${missing.join(' or ')}`
  const label = formatRouteLabel(route)
  const named = parts.flatMap((part) => typeof part === 'string' || getParam(part.name) == null ? [] : [part])
  const required = named.filter(({ isOptional }) => !isOptional)
  return (required.length === named.length ? [named] : [named, required]).map((sent) => {
    const isSent = (name: string): boolean => sent.some((part) => part.name === name)
    const url = fillPattern(parts, (name) => isSent(name) ? getParam(name) : undefined, label)
    return { label, request: normalizeRequest(url || '/'), route, refersToData: sent.length > 0 }
  })
}

/** Builds a request for the not-found handler, or returns `undefined` if a catch-all route would take it. */
export function buildNotFoundTarget (app: FastifyInstance): Target | undefined {
  const request = normalizeRequest('/leak-check/has/no/such/page')
  return app.findRoute({ method: 'GET', url: request.url }) === null
    ? { label: 'GET (no route)', request, refersToData: false, isNotFound: true }
    : undefined
}

export function toTarget (given: TestRequest): Target {
  const request = normalizeRequest(given)
  return { label: `${request.method} ${request.url}`, request, refersToData: true }
}

export function assertSendable ({ label, request }: Target, marker: string): void {
  const { url, query, headers, cookies, payload, body } = request
  const content: unknown = payload ?? body
  if (typeof Object(content).pipe === 'function') {
    throw new TenancyError('BAD_OPTION', `${quote(label)} is sent several times, so its payload cannot be a stream`)
  }
  const sent = JSON.stringify([url, query, headers, cookies, Buffer.isBuffer(content) ? content.toString() : content])
  if (!sent.toLowerCase().includes(marker)) return
  throw new TenancyError(
    'BAD_OPTION',
    `The request for ${quote(label)} holds the marker, so an echo could not be told from a leak. ` +
      'Send an id, or a part of the marker'
  )
}
