import type { FastifyReply, FastifyRequest } from 'fastify'
import { isObject, option } from '../../../shared/checks.js'
import type { TenancyError } from '../../../shared/errors.js'
import { parseHttpToken, type Identifier, type IdentifierFunction } from '../identify/identifiers.js'
import { Source } from '../identify/source.js'

/** `false` serves any host, and looks nothing up. */
export type RouteMode = 'tenant' | 'central' | 'universal' | false

/** May send a reply. If it does not, the error goes to Fastify's error handler. */
export type FailureHook = (error: TenancyError, request: FastifyRequest, reply: FastifyReply) => unknown

/** What is not set comes from the route's group, and then from the app. */
export interface RouteTenancy {
  mode?: RouteMode
  identify?: Identifier | readonly Identifier[]
  onResolveFailure?: FailureHook
  /** For `scope.routeUrl()`. */
  name?: string
}

/** The same, checked. */
export interface RouteRules {
  readonly mode?: RouteMode
  readonly sources?: readonly Source[]
  readonly onResolveFailure?: FailureHook
  readonly name?: string
  /**
   * For a site's own routes. `mark` is the part of their URL that keeps them apart in the router, and that clients
   * never see.
   */
  readonly site?: { readonly name: string, readonly mark: string }
}

const MODES: readonly RouteMode[] = ['tenant', 'central', 'universal', false]

export function parseMode (name: string, value: unknown): RouteMode {
  return option.oneOf(name, value, MODES)
}

export function parseSources (name: string, value: unknown): Source[] {
  const identifiers: unknown[] = [value].flat()
  if (identifiers.length === 0) {
    throw option.error(name, 'a list with at least one identifier, such as [bySubdomain()]', value)
  }
  return identifiers.map((identifier, index) => {
    if (identifier instanceof Source) return identifier
    if (typeof identifier !== 'function') {
      throw option.error(`${name}[${index}]`, 'an identifier such as bySubdomain(), or a function', identifier)
    }
    if (/^by(?:Subdomain|Domain|Path|Header|Query|Cookie|Origin)$/.test(identifier.name)) {
      throw option.error(`${name}[${index}]`, `called, as ${identifier.name}()`, identifier)
    }
    const read = identifier as IdentifierFunction
    const vary = option
      .array(`${name}[${index}].vary`, read.vary ?? [])
      .map((header) => parseHttpToken(`A header in ${name}[${index}].vary`, header))
    return new Source('function', { read, vary })
  })
}

/**
 * Takes a route's `config.tenancy`, or the like from a group. What is not given is left out, so that rules can be
 * spread.
 */
export function parseRules (name: string, value: unknown): RouteRules {
  if (value === undefined) return {}
  if (!isObject(value)) return { mode: parseMode(name, value) }
  option.keys(name, value, ['mode', 'identify', 'onResolveFailure', 'name'])
  option.optionalFunction(`onResolveFailure in ${name}`, value.onResolveFailure)
  return {
    ...value.mode !== undefined && { mode: parseMode(`mode in ${name}`, value.mode) },
    ...value.identify !== undefined && { sources: parseSources(`${name}: identify`, value.identify) },
    ...value.onResolveFailure !== undefined && { onResolveFailure: value.onResolveFailure as FailureHook },
    ...value.name !== undefined && { name: option.text(`name in ${name}`, value.name, 200) }
  }
}
