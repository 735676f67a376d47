import type { Server } from 'node:net'
import { isDnsLabel } from '../../../shared/host.js'
import type { CentralDomains } from '../../registry/central-domains.js'
import type { HostRule } from '../../registry/queries.js'
import type { Resolution } from '../identify/resolver.js'
import type { RouteConfigs } from '../routes/route-configs.js'
import { badLink } from './pattern.js'
import type { Target } from './target.js'

const LOCAL = /(?:^|\.)localhost$|^127\.|^\[::1\]$/

/**
 * Chooses a link's host, scheme and port. A request's host is used only if it is a central domain or was found to be a
 * tenant's.
 */
export class Origins {
  readonly #central: CentralDomains
  readonly #routes: RouteConfigs
  readonly #publicUrl: URL | undefined
  readonly #server: Pick<Server, 'address'>

  constructor (
    central: CentralDomains,
    routes: RouteConfigs,
    publicUrl: URL | undefined,
    server: Pick<Server, 'address'>
  ) {
    this.#central = central
    this.#routes = routes
    this.#publicUrl = publicUrl
    this.#server = server
  }

  /** The request's host, if that host may serve the target. */
  findCurrentHost (target: Target): string | undefined {
    const { resolution, line, leavesCentral } = target
    if (resolution?.host == null) return undefined
    const { host, hostEntry } = resolution
    if (line.some(({ id }) => id === hostEntry?.tenant.id)) return host
    const prefersFamilyDomain = leavesCentral === true && this.#findFamilyDomain(target) !== undefined
    return this.#central.has(host) && !prefersFamilyDomain ? host : undefined
  }

  /** The central domain nearest to the request, so that links made on a staging domain stay there. */
  findCentralHost (resolution: Resolution | undefined): string | undefined {
    const host = resolution?.host ?? ''
    const parent = host.slice(host.indexOf('.') + 1)
    if (this.#central.has(host)) return host
    return this.#central.parents.includes(parent) ? parent : this.#publicUrl?.hostname ?? this.#central.first
  }

  /** A host that identifies the tenant by itself: its first domain, or its subdomain. */
  findOwnHost ({ tenant, resolution }: Target, hosts: HostRule | null = this.#routes.hosts): string | undefined {
    if (hosts === null || tenant === null) return undefined
    if (hosts !== 'subdomain' && tenant.domains[0] !== undefined) return tenant.domains[0]
    const { parents } = this.#central
    const centralHost = this.findCentralHost(resolution)
    const parent = parents.find((each) => each === centralHost || `www.${each}` === centralHost) ?? parents[0]
    return hosts !== 'domain' && parent !== undefined && isDnsLabel(tenant.slug)
      ? `${tenant.slug}.${parent}`
      : undefined
  }

  /**
   * The host for a link whose path names the tenant. A domain of the tenant or an ancestor is preferred to the central
   * domain, which their users may never have seen.
   */
  findPathHost (target: Target): string | undefined {
    if (target.via === undefined) {
      return this.findCurrentHost(target) ?? this.#findFamilyDomain(target) ?? this.findCentralHost(target.resolution)
    }
    const host = this.findOwnHost({ ...target, tenant: target.via })
    if (host === undefined) throw badLink('The tenant in via has no host of its own. Give it a domain')
    return host
  }

  #findFamilyDomain ({ line }: Target): string | undefined {
    const { hosts } = this.#routes
    return hosts === null || hosts === 'subdomain'
      ? undefined
      : line.find(({ domains }) => domains.length > 0)?.domains[0]
  }

  /** Builds the origin for a host. With no host it is empty, which makes the link relative to the root. */
  build (host: string | undefined, resolution: Resolution | undefined): string {
    if (host === undefined) return ''
    if (this.#publicUrl !== undefined) {
      return formatOrigin(this.#publicUrl.protocol === 'https:', host, Number(this.#publicUrl.port))
    }
    if (resolution !== undefined) {
      return formatOrigin(resolution.request.protocol === 'https', host, resolution.request.port)
    }
    const address = this.#server.address()
    return LOCAL.test(host)
      ? formatOrigin(false, host, typeof address === 'string' ? null : (address?.port ?? null))
      : formatOrigin(true, host, null)
  }
}

function formatOrigin (isSecure: boolean, host: string, port: number | null): string {
  const isShown = port !== null && port > 0 && port < 65536 && port !== (isSecure ? 443 : 80)
  return `${isSecure ? 'https' : 'http'}://${host}${isShown ? `:${port}` : ''}`
}
