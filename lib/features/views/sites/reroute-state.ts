import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { getOriginalUrl, setOriginalUrl } from '../../../core/http/routes/fastify-internals.js'
import { reroute } from '../../../core/http/routes/reroute.js'
import type { SiteRoute } from './site-table.js'

const states = new WeakMap<IncomingMessage, RerouteState>()

/** A URL that has no route, for sending a request to the app's not-found handler. */
const NOT_FOUND_URL = '/_tenancy/nowhere'

/**
 * Inserts the site's internal prefix into a URL, after the first `depth` segments. Repeated slashes count as one: the
 * URL has already matched a route, so the router must be ignoring them.
 */
function insertPrefix (url: string, { internalPrefix, depth, delimiters }: SiteRoute): string {
  return url.replace(new RegExp(`^(?:https?://[^/]*)?((?:/+[^/${delimiters}]+){${depth}})`, 'i'), `$1${internalPrefix}`)
}

/**
 * Tracks a request as it is routed again, to a site's route or back. A site's routes are registered under an internal
 * prefix. The URL has that prefix only while the router matches it, so hooks, handlers and logs never see it.
 */
export class RerouteState {
  /** The URL of the common route that would serve a tenant, if there is one. */
  readonly commonUrl: string | undefined
  /** The site that the request was last sent to, or `undefined` once it has been sent away from the sites' routes. */
  site: string | undefined
  rerouteCount = 0
  readonly #raw: IncomingMessage
  readonly #url: string
  readonly #originalUrl: string | undefined

  constructor (raw: IncomingMessage, commonUrl: string | undefined) {
    this.commonUrl = commonUrl
    this.#raw = raw
    this.#url = raw.url ?? '/'
    this.#originalUrl = getOriginalUrl(raw)
    states.set(raw, this)
  }

  static find (raw: IncomingMessage): RerouteState | undefined {
    return states.get(raw)
  }

  /** Routes the request again: to a site's route, to the not-found handler, or with `undefined` to its own URL. */
  sendTo (route: SiteRoute | 'not-found' | undefined, request: FastifyRequest, reply: FastifyReply): true {
    const url = route === undefined ? this.#url : route === 'not-found' ? NOT_FOUND_URL : insertPrefix(this.#url, route)
    this.site = route === 'not-found' ? undefined : route?.routeConfig.site
    this.rerouteCount++
    // The setter does nothing, because otherwise the app's `rewriteUrl` would rewrite the URL a second time.
    Object.defineProperty(this.#raw, 'url', { configurable: true, get: () => url, set: () => {} })
    try {
      return reroute(request, reply)
    } finally {
      this.restoreUrl()
    }
  }

  /** Restores the URL that the request had before it was rerouted. */
  restoreUrl (): void {
    Object.defineProperty(this.#raw, 'url', { configurable: true, enumerable: true, writable: true, value: this.#url })
    if (this.#originalUrl !== undefined) setOriginalUrl(this.#raw, this.#originalUrl)
  }
}
