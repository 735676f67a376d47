import { Resolver as CallbackResolver } from 'node:dns'
import { isIP, SocketAddress } from 'node:net'
import { isPlainPath, MAX_DELAY, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { normalizeDomain } from '../../shared/host.js'
import type { DomainResolver, TenantDomainsOptions } from './types.js'

export interface DomainsSettings extends Required<Omit<TenantDomainsOptions, 'addresses' | 'resolver'>> {
  readonly addresses: readonly string[] | undefined
  readonly resolver: DomainResolver | undefined
}

const HOUR = 3_600_000
const KEYS = [
  'target', 'addresses', 'resolver', 'requirePointing', 'expireAfter', 'minRecheckDelay', 'maxRecheckDelay',
  'autoRecheck', 'askPath', ...REGISTER_OPTIONS
]
const RESOLVER_METHODS = ['resolveTxt', 'resolveCname', 'resolveSoa', 'resolve4', 'resolve6']

const describe = (name: string): string => `${name} of the domains plugin`

export function parseDomainsSettings (options: TenantDomainsOptions): DomainsSettings {
  option.keys('The options object of the domains plugin', options, KEYS)
  const { askPath = '/_tenancy/tls' } = options
  if (askPath !== false && !isPlainPath(askPath)) {
    throw option.error(describe('askPath'), 'a plain path such as "/tls/allowed", or false', askPath)
  }
  const min = option.integer(describe('minRecheckDelay'), options.minRecheckDelay ?? 30_000, 1, MAX_DELAY)
  const max = options.maxRecheckDelay ?? Math.max(min, HOUR)
  return {
    target: parseTarget(options.target),
    addresses: options.addresses === undefined ? undefined : parseAddresses(options.addresses),
    resolver: options.resolver === undefined ? undefined : checkResolver(options.resolver),
    requirePointing: option.boolean(describe('requirePointing'), options.requirePointing ?? false),
    expireAfter: option.integer(describe('expireAfter'), options.expireAfter ?? 7 * 24 * HOUR, 1, 365 * 24 * HOUR),
    minRecheckDelay: min,
    maxRecheckDelay: option.integer(describe('maxRecheckDelay'), max, min, MAX_DELAY),
    autoRecheck: option.boolean(describe('autoRecheck'), options.autoRecheck ?? true),
    askPath
  }
}

function parseTarget (value: unknown): string {
  const host = normalizeDomain(value)
  if (host === null) {
    throw option.error(describe('target'), 'a host name such as "domains.example.com", and no IP address', value)
  }
  return host
}

/** Writes each address as a resolver does, so that the two can be compared as text. */
function parseAddresses (value: unknown): string[] {
  const given = option.array(describe('addresses'), value, 32)
  if (given.length === 0) throw option.error(describe('addresses'), 'a list of one or more IP addresses', value)
  const addresses = given.map((each, index) => {
    const address = typeof each === 'string' ? each.trim() : ''
    if (isIP(address) === 0) throw option.error(describe(`addresses[${index}]`), 'an IP address', each)
    return new SocketAddress({ address, family: isIP(address) === 4 ? 'ipv4' : 'ipv6' }).address
  })
  return [...new Set(addresses)]
}

function checkResolver (resolver: DomainResolver): DomainResolver {
  const hasMethods = RESOLVER_METHODS.every((name) => typeof Object(resolver)[name] === 'function')
  if (hasMethods && !(resolver instanceof CallbackResolver)) return resolver
  throw option.error(describe('resolver'), 'a Resolver from node:dns/promises, and not from node:dns', resolver)
}
