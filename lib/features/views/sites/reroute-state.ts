import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { reroute } from '../../../core/http/routes/reroute.js'
import type { SiteRoute } from './site-table.js'

type Raw = IncomingMessage & { originalUrl?: string }

const trips = new WeakMap<Raw, RerouteState>()

const NOWHERE = '/_tenancy/nowhere'

/** The router has matched the URL, so repeated slashes are ones that it ignores. */
function marked (url: string, { mark, depth, delimiters }: SiteRoute): string {
  return url.replace(new RegExp(`^(?:https?://[^/]*)?((?:/+[^/${delimiters}]+){${depth}})`, 'i'), `$1${mark}`)
}

/** One request's way from route to route. The router sees a site's mark in the URL, and nothing else does. */
export class RerouteState {
  /** The URL of the common route that would serve a tenant, if there is one. */
  readonly commonUrl: string | undefined
  /** `undefined` once the request has gone back to where it began. */
  site: string | undefined
  hops = 0
  readonly #raw: Raw
  readonly #url: string
  readonly #originalUrl: string | undefined

  constructor (raw: Raw, commonUrl: string | undefined) {
    this.commonUrl = commonUrl
    this.#raw = raw
    this.#url = raw.url ?? '/'
    this.#originalUrl = raw.originalUrl
    trips.set(raw, this)
  }

  static of (raw: Raw): RerouteState | undefined {
    return trips.get(raw)
  }

  go (route: SiteRoute | 'nowhere' | undefined, request: FastifyRequest, reply: FastifyReply): true {
    const url = route === undefined ? this.#url : route === 'nowhere' ? NOWHERE : marked(this.#url, route)
    this.site = route === 'nowhere' ? undefined : route?.routeConfig.site
    this.hops++
    // With no setter that works, or the app's `rewriteUrl` would rewrite it a second time.
    Object.defineProperty(this.#raw, 'url', { configurable: true, get: () => url, set: () => {} })
    try {
      return reroute(request, reply)
    } finally {
      this.arrive()
    }
  }

  /** Puts the client's URL back. */
  arrive (): void {
    Object.defineProperty(this.#raw, 'url', { configurable: true, enumerable: true, writable: true, value: this.#url })
    if (this.#originalUrl !== undefined) this.#raw.originalUrl = this.#originalUrl
  }
}
