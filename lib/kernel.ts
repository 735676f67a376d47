import type { FastifyInstance } from 'fastify'
import { TenancyError } from './errors.js'
import { Resolver } from './identify/resolver.js'
import { Plans } from './routes/plans.js'
import { Links } from './scope/links.js'
import { Resources } from './scope/resources.js'
import { Runner } from './scope/runner.js'
import { Scopes } from './scope/scopes.js'
import type { Settings } from './settings.js'
import { StoreGateway } from './stores/gateway.js'
import { Addresses } from './tenants/addresses.js'
import { Events } from './tenants/events.js'
import { Lives } from './tenants/lives.js'
import { Lookups } from './tenants/lookups.js'
import { News } from './tenants/news.js'
import { Provisioners } from './tenants/provisioners.js'
import type { TenantRegistry } from './tenants/registry-types.js'
import { createRegistry } from './tenants/registry.js'
import { Writer } from './tenants/writer.js'

export const kKernel: unique symbol = Symbol('fastify-tenancy.kernel')

/** The parts of one app, wired together. Our own plugins reach it through `kernelOf`; users never do. */
export class Kernel {
  readonly settings: Settings
  readonly namespace: string
  readonly scopes: Scopes = new Scopes()
  readonly provisioners: Provisioners = new Provisioners()
  /** What plugins add to `stats()`, by key. */
  readonly reports: Map<string, () => unknown> = new Map()
  /** Run in reverse once the resources have closed, since those may use a plugin's connections to the last. */
  readonly closers: Array<() => Promise<void>> = []
  readonly resources: Resources
  readonly events: Events
  readonly lookups: Lookups
  readonly registry: TenantRegistry
  readonly resolver: Resolver
  readonly runner: Runner
  readonly routes: Plans
  readonly links: Links
  readonly #app: FastifyInstance
  readonly #store: StoreGateway
  readonly #news: News

  constructor (app: FastifyInstance, settings: Settings) {
    const { scopes, provisioners } = this
    const { log } = app
    const { central } = settings
    const store = new StoreGateway(settings.store, scopes.detach)
    const lives = new Lives((life) => this.resources.retire(life))
    const events = new Events(log, scopes.detach)
    const lookups = new Lookups(store, lives, central, settings.lookupCache)
    const news = new News(lookups, lives, events, log)
    const parts = { store, writer: new Writer(store, news, events), lookups, lives, events, scopes, provisioners, log }

    this.settings = settings
    this.namespace = settings.namespace
    this.resources = new Resources(scopes, log)
    this.events = events
    this.lookups = lookups
    this.registry = createRegistry(parts, new Addresses(central, settings.reservedSlugs, store), settings.generateId)
    this.resolver = new Resolver(central, lookups)
    this.runner = new Runner(scopes, lookups, store)
    this.routes = new Plans(settings)
    this.links = new Links(central, this.routes, settings.publicUrl, app.server)
    this.#app = app
    this.#store = store
    this.#news = news
    scopes.define('url', (state) => (path?: string) => this.links.url(state, path))
  }

  async open (): Promise<void> {
    await this.#store.open({ namespace: this.namespace, log: this.#app.log }, this.#news)
  }

  async close (): Promise<void> {
    await this.resources.close()
    for (const close of this.closers.splice(0).reverse()) await close()
    this.#news.close()
    try {
      await this.#store.close()
    } finally {
      this.scopes.close()
    }
  }
}

export function kernelOf (app: FastifyInstance): Kernel {
  const kernel = (app as { [kKernel]?: Kernel })[kKernel]
  if (kernel === undefined) throw new TenancyError('BAD_OPTION', 'The core plugin is missing. Register fastify-tenancy before its other plugins and its guards')
  return kernel
}
