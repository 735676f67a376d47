import type { FastifyInstance } from 'fastify'
import { GracePeriod } from './grace-period.js'
import { Hooks } from './hooks.js'
import { Resolver } from './http/identify/resolver.js'
import { Links } from './http/links/links.js'
import { RouteNames } from './http/links/names.js'
import { Origins } from './http/links/origins.js'
import { RouteConfigs } from './http/routes/route-configs.js'
import { Publisher, type PublisherContext } from './monitoring/publisher.js'
import { ReadinessChecks } from './monitoring/readiness.js'
import { Stats } from './monitoring/stats.js'
import { Addresses } from './registry/addresses.js'
import { ChangeFeed } from './registry/change-feed.js'
import { DataReplacement } from './registry/data-replacement.js'
import { Events } from './registry/events.js'
import { Families } from './registry/families/families.js'
import { Members } from './registry/families/members.js'
import { Sharing } from './registry/families/sharing.js'
import { Lookups } from './registry/lookups.js'
import { NewRecords } from './registry/new-records.js'
import { Provisioners } from './registry/provisioners.js'
import { Provisioning } from './registry/provisioning.js'
import { createRegistry } from './registry/registry.js'
import type { TenantRegistry } from './registry/registry-types.js'
import { StoreGateway } from './registry/store-gateway.js'
import { checkStoreHealth } from './registry/store-health-check.js'
import { Writer } from './registry/writer.js'
import { Runner } from './runner.js'
import { PendingWork } from './scope/pending-work.js'
import { Resources } from './scope/resources.js'
import { Scopes } from './scope/scopes.js'
import { TenantHandles } from './scope/tenant-handles.js'
import type { Settings } from './settings.js'
import { Shutdown } from './shutdown.js'

/**
 * Creates the core's objects for one app, and connects them. It is private to this package: other people's plugins
 * use the plugin API, which is a thin layer over it.
 */
export class Kernel {
  readonly settings: Settings
  readonly namespace: string

  // What plugins add to.
  readonly hooks: Hooks = new Hooks()
  readonly stats: Stats = new Stats()
  readonly shutdown: Shutdown = new Shutdown()
  readonly provisioners: Provisioners = new Provisioners()
  readonly readiness: ReadinessChecks
  readonly publisherContext: PublisherContext

  // The work in progress, which closing the app waits for.
  readonly work: PendingWork = new PendingWork()
  readonly gracePeriod: GracePeriod

  // Which tenant is current, and its resources.
  readonly scopes: Scopes = new Scopes(this.work, (tenant) => this.families.findLineage(tenant))
  readonly resources: Resources
  readonly runner: Runner

  // The tenants' records.
  readonly store: StoreGateway
  readonly events: Events
  readonly lookups: Lookups
  readonly families: Families
  readonly members: Members
  readonly sharing: Sharing
  readonly writer: Writer
  readonly addresses: Addresses
  readonly newRecords: NewRecords
  readonly provisioning: Provisioning
  readonly dataReplacement: DataReplacement
  readonly registry: TenantRegistry

  // Requests, routes and links.
  readonly resolver: Resolver
  readonly routes: RouteConfigs
  readonly names: RouteNames
  readonly links: Links

  readonly #app: FastifyInstance
  readonly #changeFeed: ChangeFeed

  constructor (app: FastifyInstance, settings: Settings) {
    const { scopes, provisioners, hooks, work } = this
    const { log } = app
    const { central, namespace, lookupCache } = settings
    this.#app = app
    this.settings = settings
    this.namespace = namespace
    this.publisherContext = { namespace, log, detach: scopes.detach }
    this.gracePeriod = new GracePeriod(work, log)
    this.resources = new Resources(scopes, log)

    const store = this.store = new StoreGateway(settings.store, scopes.detach)
    const handles = new TenantHandles((handle) => this.resources.retire(handle))
    const events = this.events = new Events(log, (listener) => scopes.detach(() => work.track(listener)))
    const lookups = this.lookups = new Lookups(store, handles, central, lookupCache, log)
    const families = this.families = new Families(lookups, settings.strictFamilies)
    const members = this.members = new Members(store, lookups, lookupCache)
    const sharing = this.sharing = new Sharing({ lookups, families, members, scopes, hooks })
    this.dataReplacement = new DataReplacement(lookups, scopes)
    const changeFeed = this.#changeFeed = new ChangeFeed(lookups, members, handles, events, this.dataReplacement, log)
    const writer = this.writer = new Writer(store, changeFeed, events)
    const publisher = new Publisher('fastify-tenancy:provision', this.publisherContext)
    const parts = {
      store, writer, lookups, handles, families, sharing, events, publisher, scopes, provisioners, hooks, log
    }
    const addresses = this.addresses = new Addresses(central, settings.reservedSlugs, store)
    this.newRecords = new NewRecords(parts, addresses, settings.generateId)
    this.provisioning = new Provisioning(parts)
    this.registry = createRegistry(parts, addresses, this.newRecords, this.provisioning)
    this.runner = new Runner(scopes, lookups, store, families, hooks)

    this.resolver = new Resolver(central, lookups, families)
    this.routes = new RouteConfigs(settings)
    this.names = new RouteNames(hooks)
    const origins = new Origins(central, this.routes, settings.publicUrl, app.server)
    const links = this.links = new Links(origins, this.routes, this.names, hooks)
    scopes.define('url', (state) => links.url.bind(links, state))
    scopes.define('routeUrl', (state) => links.routeUrl.bind(links, state))

    this.readiness = new ReadinessChecks(() => checkStoreHealth(store, lookupCache.timeout), log)
    this.stats.add('lookups', () => lookups.stats())
    this.stats.add('resources', () => this.resources.stats())

    // These are added before any plugin's step, so they run last, from the bottom up.
    this.shutdown.add(() => scopes.close())
    this.shutdown.add(async () => await store.close())
    this.shutdown.add(() => changeFeed.close())
  }

  async open (): Promise<void> {
    await this.store.open({ namespace: this.namespace, log: this.#app.log }, this.#changeFeed)
  }

  /** Runs before the app's `onClose` hooks, which may close the client of the app's own store. */
  async beginClose (): Promise<void> {
    this.lookups.stopRefreshing()
    await this.gracePeriod.start()
  }

  /** Tenants' resources close before the plugins, as they may use a plugin's connections until they have closed. */
  async close (): Promise<void> {
    this.lookups.stopRefreshing()
    await this.resources.close(await this.gracePeriod.finish())
    await this.shutdown.run()
  }
}
