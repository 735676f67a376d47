import type { PathPrefix, Plan, Plans } from '../routes/plans.js'
import { stateOf, type ScopeState } from '../scope/state.js'
import type { Scope } from '../scope/types.js'
import { input, isObject } from '../util/checks.js'
import { quote } from '../util/text.js'
import type { RouteNames } from './names.js'
import type { Origins } from './origins.js'
import { badLink, encodePath, fillPattern, withQuery } from './pattern.js'
import { targetOf, type Target } from './target.js'
import type { LinkOptions, RouteParams } from './types.js'

export interface Site {
  /** Empty when no host is known to be ours. */
  readonly origin: string
  /** Whether the host alone identifies the tenant. */
  readonly byHost: boolean
}

/** Where a tenant's pages are. */
interface Base {
  readonly host: string | undefined
  readonly prefix?: PathPrefix
}

/** Builds addresses. */
export class Links {
  readonly #origins: Origins
  readonly #plans: Plans
  readonly #names: RouteNames

  constructor (origins: Origins, plans: Plans, names: RouteNames) {
    this.#origins = origins
    this.#plans = plans
    this.#names = names
  }

  /** For routes of our own, which are served on any host that may serve the tenant. */
  siteOf (scope: Scope): Site {
    const target = targetOf(stateOf(scope))
    const { tenant, visit } = target
    const current = target.isOwn ? this.#origins.currentHost(target) : undefined
    const own = current === undefined ? this.#origins.ownHost(target) : undefined
    const byHost = current === undefined ? own !== undefined : visit?.hostEntry?.tenant.id === tenant?.id && this.#plans.hosts === visit?.plan.hosts
    return { origin: this.#origins.of(current ?? own ?? this.#origins.centralHost(visit), visit), byHost }
  }

  url (state: ScopeState | undefined, path: string = '/', given?: LinkOptions): string {
    if (typeof path !== 'string') throw input.error('The path', 'text such as "/reports"', path)
    const options = optionsOf(given)
    const target = targetOf(state, options)
    const { host, prefix } = this.#baseOf(target)
    const params = prefix === target.visit?.plan.pathPrefix ? target.visit?.request.params : undefined
    const valueOf = (name: string): unknown => namedIn(prefix, target, name) ?? (isObject(params) ? params[name] : undefined)
    const start = prefix === undefined ? '' : fillPattern(prefix.pattern, valueOf, "This tenant's address")
    return this.#origins.of(host, target.visit) + withQuery(start + encodePath(path).replace(/^\/*/, '/'), options.query)
  }

  routeUrl (state: ScopeState | undefined, name: string, params: RouteParams = {}, given?: LinkOptions): string {
    if (!isObject(params)) throw input.error('The parameters of a link', 'an object such as { id: 1 }', params)
    const options = optionsOf(given)
    const target = targetOf(state, options)
    const { tenant, owner, visit } = target
    const subject = `The link to the route ${quote(name)}`
    const { byHost, byPath } = this.#names.find(name, tenant === null ? [] : this.#names.sitesOf?.(tenant, owner ?? tenant) ?? []) ?? {}
    const route = params.tenant != null || this.#baseOf(target).prefix !== undefined ? byPath ?? byHost : byHost ?? byPath
    if (route === undefined) throw badLink(`There is no route named ${quote(name)}. Name one with config: { tenancy: { name } }`)

    const { plan, pattern } = route
    const valueOf = (key: string): unknown => (key in Object.prototype ? undefined : params[key]) ?? namedIn(plan.pathPrefix, target, key)
    // Two slashes at the start of a link with no origin would name a host.
    const path = fillPattern(pattern, valueOf, subject).replace(/^\/*/, '/')
    return this.#origins.of(this.#hostFor(plan, target, subject), visit) + withQuery(path, options.query)
  }

  #baseOf (target: Target): Base {
    const origins = this.#origins
    const { tenant, visit, isOwn, isChosen } = target
    if (tenant === null) return { host: origins.centralHost(visit) }
    const current = origins.currentHost(target)
    const prefix = visit?.source?.kind === 'path' ? visit.plan.pathPrefix : undefined
    if (isOwn) return { host: current ?? origins.ownHost(target) ?? origins.centralHost(visit), prefix }
    // The user's login is on this host, so a link from one account to another stays there.
    if (isChosen && prefix !== undefined && current !== undefined) return { host: current, prefix }

    const own = origins.ownHost(target)
    const { pathPrefix, servesByHost } = this.#plans
    if (pathPrefix === undefined || (own !== undefined && servesByHost)) return { host: own ?? origins.centralHost(visit) }
    return { host: origins.pathHost(target), prefix: pathPrefix }
  }

  #hostFor (plan: Plan, target: Target, subject: string): string | undefined {
    const origins = this.#origins
    const { tenant, visit } = target
    if (plan.pathPrefix !== undefined) return origins.pathHost(target)
    if (plan.mode === 'tenant' && tenant === null) throw badLink(`${subject} needs a tenant, and there is none. Pass { tenant }`)
    if (plan.mode === 'central' || tenant === null) return origins.centralHost(visit)
    if (plan.mode !== false && !plan.sources.some((source) => source.readsHost)) return origins.pathHost(target)

    const own = visit?.hostEntry?.tenant.id === tenant.id ? origins.currentHost(target) : origins.ownHost(target, plan.hosts)
    // An ancestor's host would show the ancestor's page.
    if (own === undefined && plan.mode === 'tenant' && plan.sources.every((source) => source.readsHost || source.kind === 'path')) {
      throw badLink(`${subject} needs a host of the tenant's own. Give the tenant a domain, or mount the route under /:tenant too`)
    }
    return own ?? origins.centralHost(visit)
  }
}

/** What is no object is ignored, as `paths.map(scope.url)` passes an index. */
function optionsOf (given: unknown): LinkOptions {
  if (!isObject(given)) return {}
  input.keys('The options of a link', given, ['tenant', 'owner', 'query'])
  return given
}

function namedIn (prefix: PathPrefix | undefined, { tenant, owner }: Target, name: string): string | undefined {
  if (prefix === undefined || tenant === null) return undefined
  if (name !== 'owner' || !prefix.namesOwner) return name === 'tenant' ? tenant[prefix.by] : undefined
  if (owner === undefined) throw badLink(`The address of ${quote(tenant.slug)} names its owner, which is not known here. Pass { owner }, or make the link inside run()`)
  return owner[prefix.by]
}
