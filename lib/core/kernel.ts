import type { FastifyInstance } from 'fastify'
import { Hooks } from './hooks.js'
import { Resolver } from './http/identify/resolver.js'
import { Links } from './http/links/links.js'
import { RouteNames } from './http/links/names.js'
import { Origins } from './http/links/origins.js'
import { RouteConfigs } from './http/routes/route-configs.js'
import { Publisher, type PublisherContext } from './monitoring/publisher.js'
import { HealthProbe } from './monitoring/readiness.js'
import { Addresses } from './registry/addresses.js'
import { ChangeFeed } from './registry/change-feed.js'
import { Events } from './registry/events.js'
import { Families } from './registry/families/families.js'
import { Members } from './registry/families/members.js'
import { Sharing } from './registry/families/sharing.js'
import { Lookups } from './registry/lookups.js'
import { Provisioners } from './registry/provisioners.js'
import { createRegistry } from './registry/registry.js'
import type { TenantRegistry } from './registry/registry-types.js'
import { StoreGateway } from './registry/store-gateway.js'
import { checkStoreHealth } from './registry/store-health-check.js'
import { Writer } from './registry/writer.js'
import { Runner } from './runner.js'
import { Resources } from './scope/resources.js'
import { Scopes } from './scope/scopes.js'
import { TenantHandles } from './scope/tenant-handles.js'
import type { Settings } from './settings.js'

/** The parts of one app, wired together. Our own plugins reach it through `getKernel`; users never do. */
export class Kernel {
  readonly settings: Settings
  readonly namespace: string
  readonly scopes: Scopes = new Scopes((tenant) => this.families.findLineage(tenant))
  readonly provisioners: Provisioners = new Provisioners()
  /** What plugins add to `stats()`, by key. */
  readonly reports: Map<string, () => unknown> = new Map()
  /** What `readiness()` asks beside the store, by server. The database plugin fills it. */
  readonly serverProbes: Map<string, HealthProbe> = new Map()
  /** Run in reverse once the resources have closed, since those may use a plugin's connections to the last. */
  readonly closers: Array<() => Promise<void>> = []
  readonly hooks: Hooks = new Hooks()
  readonly storeProbe: HealthProbe
  /** For a publisher of this app's messages. */
  readonly publisherContext: PublisherContext
  readonly resources: Resources
  readonly events: Events
  readonly lookups: Lookups
  readonly families: Families
  readonly members: Members
  readonly sharing: Sharing
  readonly writer: Writer
  readonly registry: TenantRegistry
  readonly resolver: Resolver
  readonly runner: Runner
  readonly routes: RouteConfigs
  readonly names: RouteNames
  readonly links: Links
  readonly #app: FastifyInstance
  readonly #store: StoreGateway
  readonly #changeFeed: ChangeFeed

  constructor (app: FastifyInstance, settings: Settings) {
    const { scopes, provisioners, hooks } = this
    const { log } = app
    const { central } = settings
    const store = new StoreGateway(settings.store, scopes.detach)
    const handles = new TenantHandles((handle) => this.resources.retire(handle))
    const events = new Events(log, scopes.detach)
    const lookups = new Lookups(store, handles, central, settings.lookupCache)
    const families = new Families(lookups, settings.strictFamilies)
    const members = new Members(store, lookups, settings.lookupCache)
    const sharing = new Sharing({ lookups, families, members, scopes, hooks })
    const changeFeed = new ChangeFeed(lookups, members, handles, events, log)
    const publisherContext = { namespace: settings.namespace, log, detach: scopes.detach }
    const publisher = new Publisher('fastify-tenancy:provision', publisherContext)
    const parts = {
      store,
      writer: new Writer(store, changeFeed, events),
      lookups,
      handles,
      families,
      sharing,
      events,
      publisher,
      scopes,
      provisioners,
      log
    }

    this.settings = settings
    this.namespace = settings.namespace
    this.storeProbe = new HealthProbe(
      () => checkStoreHealth(store, settings.lookupCache.timeout),
      log.child({ probe: 'store' })
    )
    this.publisherContext = publisherContext
    this.resources = new Resources(scopes, log)
    this.events = events
    this.lookups = lookups
    this.families = families
    this.members = members
    this.sharing = sharing
    this.writer = parts.writer
    this.registry = createRegistry(parts, new Addresses(central, settings.reservedSlugs, store), settings.generateId)
    this.resolver = new Resolver(central, lookups, families)
    this.runner = new Runner(scopes, lookups, store, families, hooks)
    this.routes = new RouteConfigs(settings)
    this.names = new RouteNames(hooks)
    this.links = new Links(
      new Origins(central, this.routes, settings.publicUrl, app.server),
      this.routes,
      this.names,
      hooks
    )
    this.#app = app
    this.#store = store
    this.#changeFeed = changeFeed
    scopes.define('url', (state) => this.links.url.bind(this.links, state))
    scopes.define('routeUrl', (state) => this.links.routeUrl.bind(this.links, state))
  }

  async open (): Promise<void> {
    await this.#store.open({ namespace: this.namespace, log: this.#app.log }, this.#changeFeed)
  }

  async close (): Promise<void> {
    await this.resources.close()
    for (const close of this.closers.splice(0).reverse()) await close()
    this.#changeFeed.close()
    try {
      await this.#store.close()
    } finally {
      this.scopes.close()
    }
  }
}
