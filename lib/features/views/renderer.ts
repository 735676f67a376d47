import { posix } from 'node:path'
import type { Scopes } from '../../core/scope/scopes.js'
import { ScopeState } from '../../core/scope/state.js'
import type { Tenancy } from '../../core/tenancy.js'
import { isObject, option } from '../../shared/checks.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { Chains } from './template-loaders.js'
import { cleanText } from './disk.js'
import { ADAPTERS } from './engines/adapters.js'
import type { Context, Engine, Source } from './engines/engine.js'
import { localsOf } from './locals.js'
import type { TemplateSettings } from './settings.js'
import { parseName, withExtension } from './template-names.js'
import type { RenderOptions } from './types.js'

type SitesOf = (tenant: Tenant, owner: Tenant) => string[]

/** Renders a page and its layout from the folders of one scope's tenant. */
export class Renderer {
  readonly #tenancy: Tenancy
  readonly #scopes: Scopes
  readonly #settings: TemplateSettings
  readonly #sitesOf: SitesOf
  readonly #chains: Chains
  readonly #engine: Engine

  constructor (tenancy: Tenancy, scopes: Scopes, settings: TemplateSettings, findSites: SitesOf) {
    this.#tenancy = tenancy
    this.#scopes = scopes
    this.#settings = settings
    this.#sitesOf = findSites
    this.#chains = new Chains(settings, settings.production, settings.maxCache)
    this.#engine = ADAPTERS[settings.engineName](settings)
    if (settings.layout !== undefined) this.#checkLayout(settings.layout)
  }

  /** A page in the form that @fastify/view takes as already compiled. The app's own helpers run as its tenant too. */
  prepare (scope: ScopeState | undefined, page: unknown, options: unknown): (context: Context) => Promise<string> {
    const state = scope ?? new ScopeState(null, null, undefined)
    return async (context) =>
      await this.#scopes.enter(state, async () => await this.#render(state, page, context, options ?? {}))
  }

  clear (): void {
    this.#chains.clear()
  }

  async #render (state: ScopeState, page: unknown, context: Context, options: RenderOptions): Promise<string> {
    option.keys('The last argument of view', options, ['layout', 'async'])
    const source = this.#sourceOf(page)
    const layout = this.#layoutOf(options)
    const locals = localsOf(this.#tenancy, this.#scopes, state)
    const { tenant, owner } = locals.values
    const chain = this.#chains.of(tenant === null ? [] : this.#sitesOf(tenant, owner ?? tenant))
    const job = { chain, locals, async: Boolean(options.async ?? this.#settings.engineOptions.async) }

    const body = await this.#engine.render(source, context, job)
    return layout === undefined
      ? body
      : await this.#engine.render({ name: this.#fileOf(layout) }, { ...context, body }, job)
  }

  #checkLayout (layout: string): void {
    try {
      this.#chains.of([]).text(this.#fileOf(layout))
    } catch (error) {
      throw hasCode(error, 'STORAGE_FAILED')
        ? error
        : option.error('The option layout', 'a template in the default folder', layout)
    }
  }

  #sourceOf (page: unknown): Source {
    if (typeof page === 'string') return { name: this.#fileOf(parseName('The name of a page', page)) }
    if (isObject(page) && (typeof page.raw === 'string' || Buffer.isBuffer(page.raw))) {
      return { raw: cleanText(page.raw.toString()) }
    }
    // A template compiled elsewhere would take its includes from elsewhere.
    throw option.error('A page', 'the name of a template, or { raw: text }', page)
  }

  #layoutOf ({ layout }: RenderOptions): string | undefined {
    if (!layout) return this.#settings.layout
    if (this.#settings.layout !== undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'This render names a layout, and so does the option layout. Use one or the other'
      )
    }
    return parseName('The name of a layout', layout)
  }

  #fileOf (name: string): string {
    const { viewExt } = this.#settings
    if (viewExt === undefined || name.endsWith(viewExt)) return withExtension(name, this.#engine.extension)
    return name.slice(0, name.length - posix.extname(name).length) + viewExt
  }
}
