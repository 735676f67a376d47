import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { getState } from '../lib/core/scope/state.js'
import type { TenantHandle } from '../lib/core/scope/tenant-handles.js'
import type { Scope } from '../lib/core/scope/types.js'
import { CacheView, type Cache, type CacheBackend } from '../lib/features/cache/cache.js'
import { Loads } from '../lib/features/cache/loads.js'
import { MemoryDriver } from '../lib/features/cache/memory-driver.js'
import type { TenantCacheOptions } from '../lib/features/cache/options.js'
import { RedisDriver } from '../lib/features/cache/redis-driver.js'
import { cacheSettingsOf } from '../lib/features/cache/settings.js'
import { buildKeyPrefix } from '../lib/shared/names.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { unlinkAll } from '../lib/shared/redis/sweep.js'
import type {} from './tenancy.js'

export type { Cache } from '../lib/features/cache/cache.js'
export type { CacheDriver, CacheEntry } from '../lib/features/cache/driver.js'
export type { CacheSetOptions } from '../lib/features/cache/entries.js'
export type { TenantCacheOptions }

declare module '../lib/core/scope/types.js' {
  interface TenantResources { cache: Cache }
  interface CentralResources { cache: Cache }
}

declare module '../lib/core/tenancy.js' {
  interface TenancyStats { cache: { driver: 'memory' | 'redis' | 'custom' } }
}

async function fastifyTenantCache (app: FastifyInstance, options: TenantCacheOptions): Promise<void> {
  const { namespace, scopes, reports } = getKernel(app)
  const { link, maxEntries, maxBytes, maxValueBytes } = cacheSettingsOf(options)
  await link?.check('The option redis of the cache plugin')

  const prefixOf = (scope: Scope | null): string => buildKeyPrefix(namespace, 'cache', scope?.tenant.id ?? null)
  const spaces = new WeakMap<TenantHandle, string>()
  const backend: CacheBackend = {
    driver: options.driver ?? (link === undefined ? new MemoryDriver(maxEntries, maxBytes) : new RedisDriver(link)),
    loads: new Loads(),
    maxValueBytes,
    prefixOf,
    runAs: (scope, work) => scopes.enter(scope === null ? undefined : getState(scope), async () => await work()),
    spaceOf (scope) {
      if (scope === null) return `${prefixOf(null)}:`
      const handle = getState(scope).requireTenant()
      // A purge does not reach other processes' memory, so a new tenant with a released id needs a new space.
      if (!spaces.has(handle)) spaces.set(handle, `${prefixOf(scope)}${handle.incarnation ?? ''}:`)
      return spaces.get(handle) as string
    }
  }
  const clear = async (scope: Scope): Promise<void> => await scope.cache.clear()
  // By a scan, which also finds values whose index was evicted.
  const purge =
    link === undefined ? clear : async (scope: Scope): Promise<void> => await unlinkAll(link, prefixOf(scope))

  app.tenancy.addResource('cache', { view: (owner) => new CacheView(backend, owner) })
  app.tenancy.addProvisioner('cache', { undo: clear, purge })
  reports.set('cache', () => ({
    driver: link !== undefined ? 'redis' : options.driver === undefined ? 'memory' : 'custom'
  }))
}

/** Gives each tenant, and the central site, a cache of its own as `scope.cache`. */
const tenantCache: FastifyPluginAsync<TenantCacheOptions> = fp(fastifyTenantCache, pluginMeta('fastify-tenancy/cache'))

export default tenantCache
