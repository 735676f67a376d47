import type { Tenant } from '../../shared/tenant.js'

/** A template's path from the top of a folder, or its text. */
export type ViewTemplate = string | { raw: string | Buffer }

export interface RenderOptions {
  /** A template that wraps the page, which it gets as `body`. Refused if the plugin has the option `layout`. */
  layout?: string
  /** For EJS and Eta: lets this render's templates use `await`. */
  async?: boolean
}

export type ViewCallback = (error: Error | null, html?: string) => void

/** `app.view`, which renders for the current tenant, or from the default folder if there is none. */
export interface AppView {
  (page: ViewTemplate, done: ViewCallback): void
  (page: ViewTemplate, data: object | undefined, done: ViewCallback): void
  (page: ViewTemplate, data: object | undefined, options: RenderOptions | undefined, done: ViewCallback): void
  (page: ViewTemplate, data?: object, options?: RenderOptions): Promise<string>
  /** Forgets every compiled template, and which sites have folders. */
  clearCache (): void
}

export interface TenantViewsOptions {
  /** One engine: the module, or for Eta and Liquid an instance. */
  engine?:
    | { ejs: object }
    | { eta: object }
    | { handlebars: object }
    | { nunjucks: object }
    | { pug: object }
    | { liquid: object }
  /** The default folder. Required with `engine`. */
  root?: string
  /** Holds a folder per site. `<root>/tenants` by default. */
  tenantRoot?: string
  /** Returns the name of a tenant's site, if it has one. The default uses the id, since a slug can be reassigned. */
  site?: (tenant: Tenant) => string | null | undefined
  /** Wraps every page, which it gets as `body`. It must be in the default folder, and a site may have its own. */
  layout?: string
  /** The extension of pages and layouts, in place of the engine's usual one. */
  viewExt?: string
  defaultContext?: object
  /** The engine's and the minifier's options, as for @fastify/view. */
  options?: object
  /** Keeps compiled templates and the list of sites' folders. By default, whether `NODE_ENV` is `production`. */
  production?: boolean
  /** For the Content-Type header. `utf-8` by default. */
  charset?: string
  /** How many chains of folders keep their compiled templates. 500 by default. */
  maxCache?: number
}
