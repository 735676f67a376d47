import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { CacheView, type Cache, type CacheBackend } from '../lib/cache/cache.js'
import { Loads } from '../lib/cache/loads.js'
import { MemoryDriver } from '../lib/cache/memory-driver.js'
import { kernelOf } from '../lib/kernel.js'
import { keyPrefixOf } from '../lib/names.js'
import { stateOf } from '../lib/scope/state.js'
import type { Scope } from '../lib/scope/types.js'
import { option, REGISTER_OPTIONS } from '../lib/util/checks.js'
import { pluginMeta } from '../lib/util/plugin-meta.js'
import type {} from './tenancy.js'

export type { Cache } from '../lib/cache/cache.js'
export type { CacheSetOptions } from '../lib/cache/entries.js'

export interface TenantCacheOptions {
  /** For all tenants together. 100,000 by default. */
  maxEntries?: number
  /** For all tenants together. 64 MiB by default. */
  maxBytes?: number
  /** A larger value is refused. 4 MiB by default, or half of `maxBytes` if that is less. */
  maxValueBytes?: number
}

declare module '../lib/scope/types.js' {
  interface TenantResources { cache: Cache }
  interface CentralResources { cache: Cache }
}

const MIB = 1024 * 1024

async function fastifyTenantCache (app: FastifyInstance, options: TenantCacheOptions): Promise<void> {
  const { namespace, scopes } = kernelOf(app)
  option.keys('The options object of the cache plugin', options, ['maxEntries', 'maxBytes', 'maxValueBytes', ...REGISTER_OPTIONS])
  const maxEntries = option.integer('maxEntries', options.maxEntries ?? 100_000, 1, 10_000_000)
  const maxBytes = option.integer('maxBytes', options.maxBytes ?? 64 * MIB, 1024)
  const half = Math.floor(maxBytes / 2)
  const prefixOf = (scope: Scope | null): string => keyPrefixOf(namespace, 'cache', scope?.tenant.id ?? null)
  const backend: CacheBackend = {
    driver: new MemoryDriver(maxEntries, maxBytes),
    loads: new Loads(),
    maxValueBytes: option.integer('maxValueBytes', options.maxValueBytes ?? Math.min(4 * MIB, half), 1, half),
    prefixOf,
    runAs: (scope, work) => scopes.enter(scope === null ? undefined : stateOf(scope), async () => await work()),
    // A purge empties only its own process's memory, so a new tenant with a released id needs a new space in the others.
    spaceOf: (scope) => `${prefixOf(scope)}${scope === null ? '' : stateOf(scope).life?.incarnation ?? ''}:`
  }
  const clear = async (scope: Scope): Promise<void> => await scope.cache.clear()

  app.tenancy.addResource('cache', { view: (owner) => new CacheView(backend, owner) })
  app.tenancy.addProvisioner('cache', { undo: clear, purge: clear })
}

/** Gives each tenant, and the central site, a cache of its own as `scope.cache`. */
const tenantCache: FastifyPluginAsync<TenantCacheOptions> = fp(fastifyTenantCache, pluginMeta('fastify-tenancy/cache'))

export default tenantCache
