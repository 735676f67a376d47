import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import type { UnlessResource } from '../lib/core/tenancy.js'
import { addAskRoute } from '../lib/features/domains/ask-route.js'
import { Checker } from '../lib/features/domains/checker.js'
import { Dns } from '../lib/features/domains/dns.js'
import { createDomains } from '../lib/features/domains/domains.js'
import { Scheduler } from '../lib/features/domains/scheduler.js'
import { parseDomainsSettings } from '../lib/features/domains/settings.js'
import { withoutStaleStates } from '../lib/features/domains/state.js'
import { kDomains, type DomainEvents, type Domains, type TenantDomainsOptions } from '../lib/features/domains/types.js'
import { badOption } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { CustomDomain, DnsRecord, DomainEvent, RecheckResult } from '../lib/features/domains/types.js'
export type { Domains, TenantDomainsOptions }

declare module './tenancy.js' {
  interface Tenancy {
    readonly domains: UnlessResource<'domains', Domains>
  }
  interface TenancyEvents extends DomainEvents {}
}

async function fastifyTenantDomains (app: FastifyInstance, options: TenantDomainsOptions): Promise<void> {
  const kernel = getKernel(app)
  const { tenancy, log } = app
  if (kDomains in tenancy) throw badOption('fastify-tenancy/domains is already registered. Register it once')
  const parsed = parseDomainsSettings(options)
  if (!kernel.store.writable) {
    throw badOption('The tenant store is read-only, so it cannot keep pending domains. Use a store that writes')
  }
  // A command should do only what it was asked.
  const settings = { ...parsed, autoRecheck: parsed.autoRecheck && process.env.FASTIFY_TENANCY_CLI !== '1' }

  const dns = new Dns(settings.resolver)
  const checker = new Checker(kernel, settings, dns)
  const scheduler = new Scheduler(kernel, settings, checker, log)
  const domains = createDomains({ kernel, settings, dns, checker, scheduler })
  Object.defineProperty(tenancy, kDomains, { value: domains })
  kernel.resources.addReplaceableMember('domains', domains, tenancy)
  kernel.hooks.add('domainsChanged', withoutStaleStates)
  kernel.events.add(['domainVerified', 'domainExpired', 'domainDisconnected', 'domainReconnected'])
  if (settings.askPath !== false) addAskRoute(app, kernel, settings.askPath)

  app.addHook('onReady', async () => scheduler.start())
  app.addHook('preClose', async () => scheduler.stop())
  kernel.shutdown.add(async () => {
    scheduler.stop()
    dns.close()
    await scheduler.waitUntilIdle()
  })
}

/** Lets tenants add their own domains once DNS proves that they control them, as `app.tenancy.domains`. */
const tenantDomains: FastifyPluginAsync<TenantDomainsOptions> = fp(
  fastifyTenantDomains,
  pluginMeta('fastify-tenancy/domains')
)

export default tenantDomains
