import { posix } from 'node:path'
import type { Scopes } from '../../core/scope/scopes.js'
import { ScopeState } from '../../core/scope/state.js'
import type { Tenancy } from '../../core/tenancy.js'
import { isObject, option } from '../../shared/checks.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { normalizeText } from './disk.js'
import { ADAPTERS } from './engines/adapters.js'
import type { Engine, TemplateData, TemplateSource } from './engines/engine.js'
import { buildLocals } from './locals.js'
import type { TemplateSettings } from './settings.js'
import { TemplateLoaders } from './template-loaders.js'
import { addExtension, parseName } from './template-names.js'
import type { RenderOptions } from './types.js'

type FindSites = (tenant: Tenant, owner: Tenant) => string[]

/** Renders a page and its layout from the folders of one scope's tenant. */
export class Renderer {
  readonly #tenancy: Tenancy
  readonly #scopes: Scopes
  readonly #settings: TemplateSettings
  readonly #findSites: FindSites
  readonly #loaders: TemplateLoaders
  readonly #engine: Engine

  constructor (tenancy: Tenancy, scopes: Scopes, settings: TemplateSettings, findSites: FindSites) {
    this.#tenancy = tenancy
    this.#scopes = scopes
    this.#settings = settings
    this.#findSites = findSites
    this.#loaders = new TemplateLoaders(settings, settings.production, settings.maxCache)
    this.#engine = ADAPTERS[settings.engineName](settings)
    if (settings.layout !== undefined) this.#checkLayout(settings.layout)
  }

  /**
   * Returns a function that renders the page, which @fastify/view accepts as a compiled template. It enters the scope,
   * so that the app's own helpers run as the same tenant.
   */
  prepare (scope: ScopeState | undefined, page: unknown, options: unknown): (context: TemplateData) => Promise<string> {
    const state = scope ?? new ScopeState(null, null, undefined)
    return async (context) =>
      await this.#scopes.enter(state, async () => await this.#render(state, page, context, options ?? {}))
  }

  clear (): void {
    this.#loaders.clear()
  }

  async #render (state: ScopeState, page: unknown, context: TemplateData, options: RenderOptions): Promise<string> {
    option.keys('The last argument of view', options, ['layout', 'async'])
    const source = this.#parsePage(page)
    const layout = this.#chooseLayout(options)
    const locals = buildLocals(this.#tenancy, this.#scopes, state)
    const { tenant, owner } = locals.values
    const loader = this.#loaders.get(tenant === null ? [] : this.#findSites(tenant, owner ?? tenant))
    const call = { loader, locals, async: Boolean(options.async ?? this.#settings.engineOptions.async) }

    const body = await this.#engine.render(source, context, call)
    return layout === undefined
      ? body
      : await this.#engine.render({ name: this.#toFileName(layout) }, { ...context, body }, call)
  }

  #checkLayout (layout: string): void {
    try {
      this.#loaders.get([]).readText(this.#toFileName(layout))
    } catch (error) {
      throw hasCode(error, 'STORAGE_FAILED')
        ? error
        : option.error('The option layout', 'a template in the default folder', layout)
    }
  }

  #parsePage (page: unknown): TemplateSource {
    if (typeof page === 'string') return { name: this.#toFileName(parseName('The name of a page', page)) }
    if (isObject(page) && (typeof page.raw === 'string' || Buffer.isBuffer(page.raw))) {
      return { raw: normalizeText(page.raw.toString()) }
    }
    // Compiled templates are refused, because their includes would bypass the tenant's folders.
    throw option.error('A page', 'the name of a template, or { raw: text }', page)
  }

  #chooseLayout ({ layout }: RenderOptions): string | undefined {
    if (!layout) return this.#settings.layout
    if (this.#settings.layout !== undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'This render names a layout, and so does the option layout. Use one or the other'
      )
    }
    return parseName('The name of a layout', layout)
  }

  #toFileName (name: string): string {
    const { viewExt } = this.#settings
    if (viewExt === undefined || name.endsWith(viewExt)) return addExtension(name, this.#engine.extension)
    return name.slice(0, name.length - posix.extname(name).length) + viewExt
  }
}
