import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'
import { normalizeHost } from '../../../shared/host.js'
import type { CentralDomains } from '../../registry/central-domains.js'
import { getOriginalUrl } from './fastify-internals.js'
import type { RouteMode } from './options.js'
import { reroute } from './reroute.js'

type HostKind = 'central' | 'tenant'
type Strategy = Parameters<FastifyInstance['addConstraintStrategy']>[0]

const kHostKind = Symbol('fastify-tenancy.side')
type RawRequest = IncomingMessage & { [kHostKind]?: HostKind }

const toPattern = (url: string): string => url.replace(/:\w+/g, ':').replace(/\/$/, '')

/**
 * Lets a central route and a tenant route have the same URL. The later route gets a router constraint and the earlier
 * one is unchanged. So an app with no such pair pays nothing, and the earlier route may even precede the plugin.
 */
export class SharedUrls {
  readonly strategy: Strategy
  readonly #central: CentralDomains
  readonly #modes = new Map<string, RouteMode>()
  readonly #shared = new Set<string>()
  /**
   * Whether Fastify believed the last `X-Forwarded-Host`. The router cannot read `trustProxy`, so it guesses from this.
   */
  #trustsForwardedHost = false

  constructor (central: CentralDomains, name: string) {
    this.#central = central
    this.strategy = {
      name,
      storage () {
        const handlers = new Map()
        return { get: (kind) => handlers.get(kind) ?? null, set: (kind, handler) => { handlers.set(kind, handler) } }
      },
      validate () {},
      deriveConstraint: (raw) => this.#guess(raw as RawRequest)
    } as Strategy
  }

  declare (instance: FastifyInstance, route: RouteOptions, mode: RouteMode): void {
    const { url, constraints } = route
    const clashes = [route.method].flat().filter((method) => {
      const key = `${method} ${toPattern(url)} ${JSON.stringify(constraints ?? {})}`
      const earlier = this.#modes.get(key)
      const isTaken = instance.hasRoute({ method, url, constraints })
      if (!isTaken) this.#modes.set(key, mode)
      // Any other clash is a true duplicate, and is left for Fastify to report.
      return isTaken && (earlier === undefined || (isHostKind(earlier) && earlier !== mode))
    })
    if (clashes.length === 0 || !isHostKind(mode)) return
    if (this.#central.first === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `A central and a tenant route share ${url}, and only the host can choose between them. ` +
          'Set centralDomains, or give one another URL'
      )
    }
    route.constraints = { ...constraints, [this.strategy.name]: mode }
    this.#shared.add(toPattern(url))
  }

  /** If the router guessed wrongly whether the host is central, routes the request again and returns true. */
  reroute (request: FastifyRequest, reply: FastifyReply, host: string | null): boolean {
    const raw: RawRequest = request.raw
    const guess = raw[kHostKind]
    if (guess === undefined || guess === this.#classifyHost(host)) return false
    this.#trustsForwardedHost = request.host !== raw.headers.host
    const { url } = request.routeOptions
    if (url !== undefined && !this.#shared.has(toPattern(url))) return false
    raw[kHostKind] = this.#classifyHost(host)
    raw.url = getOriginalUrl(raw) ?? raw.url
    return reroute(request, reply)
  }

  #guess (raw: RawRequest): HostKind {
    const { host, ':authority': authority, 'x-forwarded-host': forwarded } = raw.headers
    if (forwarded === undefined) return this.#classifyHeader(host ?? authority)
    raw[kHostKind] ??= this.#classifyHeader(
      this.#trustsForwardedHost ? String(forwarded).split(',').at(-1) : (host ?? authority)
    )
    return raw[kHostKind]
  }

  #classifyHeader (header: unknown): HostKind {
    const host = typeof header === 'string' ? header : ''
    const port = host.indexOf(':', host[0] === '[' ? host.indexOf(']') : 0)
    return this.#classifyHost(normalizeHost(port === -1 ? host : host.slice(0, port)))
  }

  #classifyHost (host: string | null): HostKind {
    return this.#central.serves(host) ? 'central' : 'tenant'
  }
}

function isHostKind (mode: RouteMode): mode is HostKind {
  return mode === 'central' || mode === 'tenant'
}
