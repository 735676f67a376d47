import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod } from 'find-my-way'
import { parsePattern } from '../core/http/links/pattern.js'
import type { DeclaredRoute, RouteConfigs } from '../core/http/routes/route-configs.js'

interface Match {
  readonly route: DeclaredRoute
  readonly params: Readonly<Record<string, string | undefined>>
}

/**
 * Leaves out what the router may ignore or draw otherwise: parameters' names, spare slashes and, if it is told to,
 * letter case.
 */
function shapeOf (url: string, isCaseSensitive: boolean): string {
  const shape = parsePattern(url)
    .map((part) => (typeof part === 'string' ? part : part.name === '*' ? '*' : ':'))
    .join('')
    .replace(/\/+(?=\/|$)/g, '')
  return isCaseSensitive ? shape : shape.toLowerCase()
}

/** The URLs in the tree that `printRoutes` draws for one method. */
function urlsIn (tree: string): string[] {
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
 * Routes that precede the plugin, or lie outside it, are known to the router alone. They are taken to use the app's
 * identifiers, and to serve anyone.
 */
function earlyRoutes (app: FastifyInstance, plans: RouteConfigs, method: string): DeclaredRoute[] {
  const { caseSensitive, routerOptions } = app.initialConfig
  const shape = (url: string): string => shapeOf(url, caseSensitive !== false && routerOptions?.caseSensitive !== false)
  const known = new Set(plans.declared.filter((route) => route.method === method)
    .flatMap(({ routed }) => [shape(routed), shape(routed.replace(/\/:[^/]*\?\/?$/, ''))]))
  const early = new Set(urlsIn(plans.earlyTrees.get(method) ?? ''))
  return urlsIn(app.printRoutes({ method })).filter((url) => early.has(url) || !known.has(shape(url))).map((routed) => {
    return {
      method,
      routed,
      routeConfig: { ...plans.build(app, routed, plans.markAsPluginRoute()), mode: 'universal', isInternal: false },
      isConstrained: false
    }
  })
}

/** Every route of an app that is ready. */
export class RouteTable {
  readonly all: readonly DeclaredRoute[]
  readonly #router = createRouter({ ignoreTrailingSlash: true, allowUnsafeRegex: true, maxParamLength: 10_000 })

  constructor (app: FastifyInstance, plans: RouteConfigs) {
    this.all = [...app.supportedMethods.flatMap((method) => earlyRoutes(app, plans, method)), ...plans.declared]
    for (const route of this.all.filter(
      ({ routeConfig }) => routeConfig.mode === 'tenant' || routeConfig.mode === 'universal'
    )) {
      try {
        this.#router.on(route.method as HTTPMethod, route.routeConfig.url ?? route.routed, () => {}, route)
      } catch {
        // A site's own route, or another version of one. The first at that URL stands for them all.
      }
    }
  }

  /** Among the routes that serve tenants. */
  find (method: string, url: string): Match | undefined {
    const found = this.#router.find(method as HTTPMethod, url)
    return found === null ? undefined : { route: found.store, params: found.params }
  }
}
