import type { FastifyInstance, FastifyPluginAsync, FastifyReply } from 'fastify'
import fp from 'fastify-plugin'
import { TenancyError } from '../lib/errors.js'
import { kernelOf, type Kernel } from '../lib/kernel.js'
import { stateOf } from '../lib/scope/state.js'
import { option, REGISTER_OPTIONS } from '../lib/util/checks.js'
import { pluginMeta } from '../lib/util/plugin-meta.js'
import { INNER, loadPeer, peerOptionsOf } from '../lib/views/peer.js'
import { Renderer } from '../lib/views/renderer.js'
import { TEMPLATE_OPTIONS, templateSettingsOf, type TemplateSettings } from '../lib/views/settings.js'
import { siteNamer } from '../lib/views/site-names.js'
import type { AppView, RenderOptions, TenantViewsOptions, ViewCallback, ViewPage } from '../lib/views/types.js'
import type {} from './tenancy.js'

export type { RenderOptions, TenantViewsOptions, ViewPage }

declare module 'fastify' {
  interface FastifyInstance {
    view: AppView
  }

  interface FastifyReply {
    /** Renders a page for the request's tenant, and sends it or the error. */
    view (page: ViewPage, data?: object, options?: RenderOptions): FastifyReply
    /** Renders a page for the request's tenant, and sets the content type. Sending is left to the caller. */
    viewAsync (page: ViewPage, data?: object, options?: RenderOptions): Promise<string>
  }
}

/** What @fastify/view adds under our private name. */
type Inner<Name extends string> = Record<Name, (page: unknown, data: unknown) => Promise<string>>

async function addTemplates (app: FastifyInstance, kernel: Kernel, settings: TemplateSettings, sitesOf: ReturnType<typeof siteNamer>): Promise<void> {
  if (Object.hasOwn(app, 'view')) {
    throw new TenancyError('BAD_OPTION', 'app.view exists already. Register fastify-tenancy/views once, in place of @fastify/view')
  }
  const renderer = new Renderer(app.tenancy, kernel.scopes, settings, sitesOf)
  await app.register(await loadPeer(), peerOptionsOf(settings))

  for (const [name, inner] of [['view', INNER], ['viewAsync', `${INNER}Async`]] as const) {
    app.decorateReply<unknown>(name, function (this: FastifyReply & Inner<typeof inner>, page: unknown, data: unknown, options: unknown) {
      return this[inner](renderer.prepare(stateOf(this.request.tenancy), page, options), data)
    })
  }

  function view (...args: unknown[]): Promise<string> | undefined {
    const done = args.length > 1 && typeof args.at(-1) === 'function' ? args.pop() as ViewCallback : undefined
    const [page, data, options] = args
    const html = (app as FastifyInstance & Inner<typeof INNER>)[INNER](renderer.prepare(kernel.scopes.current(), page, options), data)
    if (done === undefined) return html
    html.then((text) => done(null, text), done)
  }
  app.decorate('view', Object.assign(view, { clearCache: () => renderer.clear() }) as AppView)
}

async function fastifyTenantViews (app: FastifyInstance, options: TenantViewsOptions): Promise<void> {
  const kernel = kernelOf(app)
  option.keys('The options object of the views plugin', options, [...TEMPLATE_OPTIONS, 'site', ...REGISTER_OPTIONS])
  const sitesOf = siteNamer(options.site)
  const templates = await templateSettingsOf(options)
  if (templates !== undefined) await addTemplates(app, kernel, templates, sitesOf)
}

/** Looks each template up in the tenant's folder, then its owner's, then the default one. */
const tenantViews: FastifyPluginAsync<TenantViewsOptions> = fp(fastifyTenantViews, pluginMeta('fastify-tenancy/views'))

export default tenantViews
