import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod } from 'find-my-way'
import { parsePattern } from '../core/http/links/pattern.js'
import type { DeclaredRoute, RouteConfigs } from '../core/http/routes/route-configs.js'

interface Match {
  readonly route: DeclaredRoute
  readonly params: Readonly<Record<string, string | undefined>>
}

/**
 * Normalises a URL pattern for comparison. It drops what the router ignores or prints differently: the names of
 * parameters, extra slashes and, if the router ignores it, letter case.
 */
function normalizePattern (url: string, isCaseSensitive: boolean): string {
  const shape = parsePattern(url)
    .map((part) => (typeof part === 'string' ? part : part.name === '*' ? '*' : ':'))
    .join('')
    .replace(/\/+(?=\/|$)/g, '')
  return isCaseSensitive ? shape : shape.toLowerCase()
}

/** Parses the URLs out of the tree that `printRoutes()` draws for one method. */
function parseRouteTree (tree: string): string[] {
  const pieces: string[] = []
  return tree.split('\n').flatMap((line) => {
    const [, indent, label = '', method] = /^([│ ]*)[├└]── (.*?)( \([A-Z-]+\)(?: \{.*)?)?$/.exec(line) ?? []
    if (indent === undefined) return []
    pieces.length = indent.length / 4
    // Routes that name one parameter differently share a node, which is drawn as `:id|:name`.
    pieces.push(label === '(empty root node)' ? '' : label.replace(/\|:.*/, ''))
    return method === undefined ? [] : [pieces.join('')]
  })
}

/**
 * Lists the routes that were declared before the plugin or outside its context, which only Fastify's router knows. They
 * are assumed to be universal, and to use the app's identifiers.
 */
function listUntrackedRoutes (app: FastifyInstance, routeConfigs: RouteConfigs, method: string): DeclaredRoute[] {
  const { caseSensitive, routerOptions } = app.initialConfig
  const isCaseSensitive = caseSensitive !== false && routerOptions?.caseSensitive !== false
  const normalize = (url: string): string => normalizePattern(url, isCaseSensitive)
  const known = new Set(routeConfigs.declared.filter((route) => route.method === method)
    .flatMap(({ routerUrl }) => [normalize(routerUrl), normalize(routerUrl.replace(/\/:[^/]*\?\/?$/, ''))]))
  const early = new Set(parseRouteTree(routeConfigs.earlyTrees.get(method) ?? ''))
  const urls = parseRouteTree(app.printRoutes({ method })).filter((url) => early.has(url) || !known.has(normalize(url)))
  return urls.map((routerUrl) => {
    const defaults = routeConfigs.build(app, routerUrl, routeConfigs.markAsPluginRoute())
    const routeConfig = { ...defaults, mode: 'universal', isInternal: false } as const
    return { method, routerUrl, routeConfig, isConstrained: false }
  })
}

/** Every route of an app that is ready. */
export class RouteTable {
  readonly all: readonly DeclaredRoute[]
  readonly #router = createRouter({ ignoreTrailingSlash: true, allowUnsafeRegex: true, maxParamLength: 10_000 })

  constructor (app: FastifyInstance, routeConfigs: RouteConfigs) {
    const untracked = app.supportedMethods.flatMap((method) => listUntrackedRoutes(app, routeConfigs, method))
    this.all = [...untracked, ...routeConfigs.declared]
    for (const route of this.all) {
      if (route.routeConfig.mode !== 'tenant' && route.routeConfig.mode !== 'universal') continue
      try {
        this.#router.on(route.method as HTTPMethod, route.routeConfig.url ?? route.routerUrl, () => {}, route)
      } catch {
        // The URL is already taken, as by a site's route or another version. The first route represents them all.
      }
    }
  }

  /** Matches a URL against the routes that serve tenants. */
  find (method: string, url: string): Match | undefined {
    const found = this.#router.find(method as HTTPMethod, url)
    return found === null ? undefined : { route: found.store, params: found.params }
  }
}
