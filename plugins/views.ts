import type {
  FastifyInstance,
  FastifyPluginAsync,
  FastifyPluginCallback,
  FastifyPluginOptions,
  FastifyReply
} from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { getGroupRules, kGroupRules } from '../lib/core/http/routes/route-configs.js'
import type { Kernel } from '../lib/core/kernel.js'
import { getState } from '../lib/core/scope/state.js'
import { INNER_DECORATOR, registerFastifyView } from '../lib/features/views/peer.js'
import { Renderer } from '../lib/features/views/renderer.js'
import { parseTemplateSettings, TEMPLATE_OPTIONS, type TemplateSettings } from '../lib/features/views/settings.js'
import { parseSiteName, createSiteFinder } from '../lib/features/views/site-names.js'
import { RerouteState } from '../lib/features/views/sites/reroute-state.js'
import { createSiteRouter } from '../lib/features/views/sites/site-router.js'
import { SiteTable } from '../lib/features/views/sites/site-table.js'
import type {
  AppView,
  RenderOptions,
  TenantViewsOptions,
  ViewCallback,
  ViewTemplate
} from '../lib/features/views/types.js'
import { option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { TenancyError } from '../lib/shared/errors.js'
import { toSafeName } from '../lib/shared/names.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type { RouteGroupOptions } from './tenancy.js'

export type { RenderOptions, TenantViewsOptions, ViewTemplate }

/**
 * Registers routes that serve only the tenants of one site, and the branches that they own. A site's route may have the
 * same URL as a common route, which it then replaces for those tenants.
 */
export type SiteRoutes = <Options extends FastifyPluginOptions = Record<never, never>> (
  plugin: FastifyPluginCallback<Options>, options: NoInfer<Options> & RouteGroupOptions & { site: string }
) => ReturnType<FastifyInstance['register']>

declare module 'fastify' {
  interface FastifyInstance {
    view: AppView
    siteRoutes: SiteRoutes
  }

  interface FastifyReply {
    /** Renders a page for the request's tenant, and sends it or the error. */
    view (page: ViewTemplate, data?: object, options?: RenderOptions): FastifyReply
    /** Renders a page for the request's tenant, and sets the content type. Sending is left to the caller. */
    viewAsync (page: ViewTemplate, data?: object, options?: RenderOptions): Promise<string>
  }
}

/** What @fastify/view adds under our private name. */
type Inner<Name extends string> = Record<Name, (page: unknown, data: unknown) => Promise<string>>

/** Adds `app.view`, `reply.view` and `reply.viewAsync`, which pass each page on to @fastify/view. */
async function addTemplates (
  app: FastifyInstance,
  kernel: Kernel,
  settings: TemplateSettings,
  findSites: ReturnType<typeof createSiteFinder>
): Promise<void> {
  if (Object.hasOwn(app, 'view')) {
    throw new TenancyError(
      'BAD_OPTION',
      'app.view exists already. Register fastify-tenancy/views once, in place of @fastify/view'
    )
  }
  const renderer = new Renderer(app.tenancy, kernel.scopes, settings, findSites)
  await registerFastifyView(app, settings)

  for (const [name, inner] of [['view', INNER_DECORATOR], ['viewAsync', `${INNER_DECORATOR}Async`]] as const) {
    app.decorateReply<unknown>(
      name,
      function (this: FastifyReply & Inner<typeof inner>, page: unknown, data: unknown, options: unknown) {
        return this[inner](renderer.prepare(getState(this.request.tenancy), page, options), data)
      }
    )
  }

  function view (...args: unknown[]): Promise<string> | undefined {
    const done = args.length > 1 && typeof args.at(-1) === 'function' ? args.pop() as ViewCallback : undefined
    const [page, data, options] = args
    const html = (app as FastifyInstance & Inner<typeof INNER_DECORATOR>)[INNER_DECORATOR](
      renderer.prepare(kernel.scopes.current(), page, options),
      data
    )
    if (done === undefined) return html
    html.then((text) => done(null, text), done)
  }
  app.decorate('view', Object.assign(view, { clearCache: () => renderer.clear() }) as AppView)
}

/** Adds `app.siteRoutes`. `isById` says that sites are named by tenants' ids, as there is no option `site`. */
function addSiteRoutes (
  app: FastifyInstance,
  kernel: Kernel,
  findSites: ReturnType<typeof createSiteFinder>,
  isById: boolean
): void {
  const table = new SiteTable(app.initialConfig)
  let hasRouter = false
  app.decorate<SiteRoutes>('siteRoutes', function (this: FastifyInstance, plugin, options) {
    const { site: given, ...rest }: { site?: unknown } = options ?? {}
    const what = 'The option site of siteRoutes()'
    const name = isById ? toSafeName(option.text(what, given, 128)) : parseSiteName(what, given)
    if (getGroupRules(this).site !== undefined) {
      throw new TenancyError('BAD_OPTION', 'siteRoutes() was called inside another. Call it beside that one')
    }
    // Added with the first site route, so that an app with none pays nothing on each request.
    if (!hasRouter) kernel.hooks.add('reroute', createSiteRouter(table, findSites))
    hasRouter = true
    const internalPrefix = `/_tenancy/sites/${name}`
    const depth = this.prefix.split('/').filter((segment) => segment !== '').length

    return this.register(async function siteRoutes (group) {
      const factory = group.childLoggerFactory
      group.decorate(kGroupRules, { ...getGroupRules(group), site: { name, internalPrefix } })
      // Creating the logger is the first thing that Fastify does after routing, so the URL is restored here.
      group.setChildLoggerFactory(function (logger, bindings, loggerOptions, raw) {
        RerouteState.find(raw)?.restoreUrl()
        return factory.call(this, logger, bindings, loggerOptions, raw)
      })
      group.addHook('onRoute', function ({ url, method, config, routePath, prefixTrailingSlash = 'both' }) {
        const routeConfig = kernel.routes.build(this, url, config?.tenancy)
        const withSlash = routePath === '' && prefixTrailingSlash === 'both'
        for (const each of [method].flat()) table.add(name, each, { routeConfig, internalPrefix, depth }, withSlash)
      })
      await group.tenantRoutes(plugin as FastifyPluginCallback, rest)
    }, { prefix: internalPrefix })
  })
}

async function fastifyTenantViews (app: FastifyInstance, options: TenantViewsOptions): Promise<void> {
  const kernel = getKernel(app)
  option.keys('The options object of the views plugin', options, [...TEMPLATE_OPTIONS, 'site', ...REGISTER_OPTIONS])
  const findSites = createSiteFinder(options.site)
  const templates = await parseTemplateSettings(options)
  if (templates !== undefined) await addTemplates(app, kernel, templates, findSites)
  // The plugin may be registered again in another context, with other templates. Site routes are set up only once, and
  // use the first registration's option `site`.
  if (kernel.hooks.first('sites') !== undefined) return
  kernel.hooks.add('sites', findSites)
  addSiteRoutes(app, kernel, findSites, options.site === undefined)
}

/**
 * Looks each template up in the tenant's folder, then its owner's, then the default one, and lets a site have routes of
 * its own.
 */
const tenantViews: FastifyPluginAsync<TenantViewsOptions> = fp(fastifyTenantViews, pluginMeta('fastify-tenancy/views'))

export default tenantViews
