import type { Resolver } from 'node:dns/promises'
import type { Tenant, TenantId } from '../../shared/tenant.js'

/** It is a registered symbol, because the command line and the app may have loaded different copies of this package. */
export const kDomains: unique symbol = Symbol.for('fastify-tenancy.domains')

/** A `Resolver` of `node:dns/promises`. */
export type DomainResolver = Pick<Resolver, 'resolveTxt' | 'resolveCname' | 'resolveSoa' | 'resolve4' | 'resolve6'>

/** Times are in milliseconds. */
export interface TenantDomainsOptions {
  /** The host name at which customers point their domains, such as `domains.example.com`. */
  target: string
  /** The IP addresses for an apex domain, which cannot have a `CNAME`. By default, those of `target` in DNS. */
  addresses?: readonly string[]
  /** By default, one that asks the system's DNS servers. */
  resolver?: DomainResolver
  /** Keeps a domain pending until it also points at the app, so that no link leads elsewhere. `false` by default. */
  requirePointing?: boolean
  /** How long a domain stays pending. 7 days by default. */
  expireAfter?: number
  /** The wait before a domain's first recheck. It doubles after each one. 30 seconds by default. */
  minRecheckDelay?: number
  /** The longest wait between rechecks, and the wait for a domain that has no problem. An hour by default. */
  maxRecheckDelay?: number
  /** With `false`, this process rechecks domains only when you call `recheck()`. */
  autoRecheck?: boolean
  /** The route for Caddy's on-demand TLS, or `false` for none. `/_tenancy/tls` by default. */
  askPath?: string | false
}

/** A record that the customer adds at their DNS provider. */
export interface DnsRecord {
  /** `ALIAS` is given for an apex domain if the addresses of `target` are not known. */
  readonly type: 'TXT' | 'CNAME' | 'A' | 'AAAA' | 'ALIAS'
  /** The full name, without a final dot. */
  readonly name: string
  readonly value: string
}

export interface CustomDomain {
  readonly host: string
  /** A verified domain is one of the tenant's `domains`, however it got there. */
  readonly status: 'pending' | 'verified'
  readonly records: readonly DnsRecord[]
  /** Why the domain is pending, in words for the customer. `null` once it is verified. */
  readonly reason: string | null
  /** Whether a verified domain points at the app. `null` until DNS has said. */
  readonly pointsHere: boolean | null
  /** What the last check found wrong with a verified domain, in words for the customer. */
  readonly warning: string | null
  readonly checkedAt: string | null
  /** `null` once the domain is verified. */
  readonly expiresAt: string | null
}

export interface RecheckResult {
  readonly tenantId: string
  readonly host: string
  readonly status: 'pending' | 'verified' | 'expired'
  /** The domain's `reason` or `warning`. */
  readonly problem: string | null
}

export interface DomainEvent {
  readonly tenant: Tenant
  readonly host: string
  /** What the check found wrong, in words for the customer. */
  readonly problem: string | null
}

export interface DomainEvents {
  /** A pending domain was added to the tenant. */
  domainVerified: DomainEvent
  /** A pending domain was dropped. */
  domainExpired: DomainEvent
  /** A verified domain that pointed at the app points elsewhere or nowhere. The tenant keeps it. */
  domainDisconnected: DomainEvent
  /** A disconnected domain points at the app again. */
  domainReconnected: DomainEvent
}

/** `app.tenancy.domains`. Its methods can be destructured. They do not check who is asking. */
export interface Domains {
  /** Makes the domain pending. Asking again gives the same records, and restarts the time until it expires. */
  request (id: TenantId, host: string): Promise<CustomDomain>
  /** Checks DNS now, and adds the domain to the tenant if its `TXT` record is there. */
  verify (id: TenantId, host: string): Promise<CustomDomain>
  /** The tenant's domains in their order, and then the pending ones. It does not ask DNS. */
  list (id: TenantId): Promise<CustomDomain[]>
  /** Removes a pending or verified domain. Resolves to `false` if the tenant had neither. */
  remove (id: TenantId, host: string): Promise<boolean>
  /** Checks every tenant's domains that are due, as the plugin does by itself unless `autoRecheck` is `false`. */
  recheck (options?: { signal?: AbortSignal }): Promise<RecheckResult[]>
}
