import type { FastifyReply, FastifyRequest } from 'fastify'
import { isObject, option } from '../../../shared/checks.js'
import type { TenancyError } from '../../../shared/errors.js'
import type { TenantStatus } from '../../../shared/tenant.js'
import { findFactoryName, parseHttpToken, type Identifier, type IdentifierFunction } from '../identify/identifiers.js'
import { ParsedIdentifier } from '../identify/parsed-identifier.js'

/** Which requests a route serves. `false` serves any host, and looks up no tenant. */
export type RouteMode = 'tenant' | 'central' | 'universal' | false

/** May send a reply. If it does not, the error goes to Fastify's error handler. */
export type FailureHook = (error: TenancyError, request: FastifyRequest, reply: FastifyReply) => unknown

/** A route's `config.tenancy`. What it leaves out comes from the route's group, and then from the app's options. */
export interface RouteTenancy {
  mode?: RouteMode
  identify?: Identifier | readonly Identifier[]
  onResolveFailure?: FailureHook
  /** The name by which `scope.routeUrl()` links to the route. */
  name?: string
  /**
   * Statuses in which this route still serves a tenant, as a billing page must. None by default. `'suspended'` also
   * admits the branches of a suspended tenant.
   */
  allowStatuses?: ReadonlyArray<'suspended' | 'maintenance'>
}

/** The checked form of a route's or a group's tenancy options. */
export interface RouteRules {
  readonly mode?: RouteMode
  readonly identifiers?: readonly ParsedIdentifier[]
  readonly onResolveFailure?: FailureHook
  readonly name?: string
  readonly allowStatuses?: readonly TenantStatus[]
  /**
   * Set on the routes of one white-label site. `internalPrefix` is the URL segment that keeps them apart in the router.
   * Clients never see it.
   */
  readonly site?: { readonly name: string, readonly internalPrefix: string }
}

const MODES: readonly RouteMode[] = ['tenant', 'central', 'universal', false]
const ALLOWABLE_STATUSES: readonly TenantStatus[] = ['suspended', 'maintenance']

export function parseMode (name: string, value: unknown): RouteMode {
  return option.oneOf(name, value, MODES)
}

export function parseIdentifiers (name: string, value: unknown): ParsedIdentifier[] {
  const identifiers: unknown[] = [value].flat()
  if (identifiers.length === 0) {
    throw option.error(name, 'a list with at least one identifier, such as [bySubdomain()]', value)
  }
  return identifiers.map((identifier, index) => {
    if (identifier instanceof ParsedIdentifier) return identifier
    if (typeof identifier !== 'function') {
      throw option.error(`${name}[${index}]`, 'an identifier such as bySubdomain(), or a function', identifier)
    }
    const factoryName = findFactoryName(identifier)
    if (factoryName !== undefined) throw option.error(`${name}[${index}]`, `called, as ${factoryName}()`, identifier)
    const read = identifier as IdentifierFunction
    const vary = option
      .array(`${name}[${index}].vary`, read.vary ?? [])
      .map((header) => parseHttpToken(`A header in ${name}[${index}].vary`, header))
    return new ParsedIdentifier('function', { read, vary })
  })
}

function parseAllowStatuses (name: string, value: unknown): TenantStatus[] {
  const parse = (status: unknown): TenantStatus => option.oneOf(`An item of ${name}`, status, ALLOWABLE_STATUSES)
  return [...new Set(option.array(name, value).map(parse))]
}

/**
 * Checks a route's `config.tenancy`, or a group's options. Keys that are not given stay out of the result, so that it
 * can be spread over the rules that it overrides.
 */
export function parseRules (name: string, value: unknown): RouteRules {
  if (value === undefined) return {}
  if (!isObject(value)) return { mode: parseMode(name, value) }
  option.keys(name, value, ['mode', 'identify', 'onResolveFailure', 'name', 'allowStatuses'])
  option.optionalFunction(`onResolveFailure in ${name}`, value.onResolveFailure)
  return {
    ...value.mode !== undefined && { mode: parseMode(`mode in ${name}`, value.mode) },
    ...value.identify !== undefined && { identifiers: parseIdentifiers(`${name}: identify`, value.identify) },
    ...value.onResolveFailure !== undefined && { onResolveFailure: value.onResolveFailure as FailureHook },
    ...value.name !== undefined && { name: option.text(`name in ${name}`, value.name, 200) },
    ...value.allowStatuses !== undefined && {
      allowStatuses: parseAllowStatuses(`allowStatuses in ${name}`, value.allowStatuses)
    }
  }
}
