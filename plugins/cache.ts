import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getPluginApi, type Scope } from '../lib/core/plugin-api/index.js'
import { CacheView, type Cache, type CacheBackend } from '../lib/features/cache/cache.js'
import { KeySpaces } from '../lib/features/cache/key-spaces.js'
import { Loads } from '../lib/features/cache/loads.js'
import { MemoryDriver } from '../lib/features/cache/memory-driver.js'
import type { TenantCacheOptions } from '../lib/features/cache/options.js'
import { RedisDriver } from '../lib/features/cache/redis-driver.js'
import { parseCacheSettings } from '../lib/features/cache/settings.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { unlinkAll } from '../lib/shared/redis/scan.js'
import { WriteMonitor } from '../lib/shared/redis/write-monitor.js'
import type {} from './tenancy.js'

export type { Cache } from '../lib/features/cache/cache.js'
export type { CacheDriver, CacheEntry } from '../lib/features/cache/driver.js'
export type { CacheSetOptions } from '../lib/features/cache/entries.js'
export type { TenantCacheOptions }

declare module './tenancy.js' {
  interface TenantResources { cache: Cache }
  interface CentralResources { cache: Cache }
  interface TenancyStats { cache: { driver: 'memory' | 'redis' | 'custom' } }
}

async function fastifyTenantCache (app: FastifyInstance, options: TenantCacheOptions): Promise<void> {
  const api = getPluginApi(app)
  const { link, readiness, maxEntries, maxBytes, maxValueBytes } = parseCacheSettings(options)
  await link?.check('The option redis of the cache plugin')
  const monitor = link && new WriteMonitor(link, `tenancy:v1:${api.namespace}:cache:`, app.log)
  monitor?.start()
  api.onClose(() => monitor?.stop())

  const keySpaces = new KeySpaces(api.namespace)
  const backend: CacheBackend = {
    driver: options.driver ?? (link === undefined ? new MemoryDriver(maxEntries, maxBytes) : new RedisDriver(link)),
    loads: new Loads(),
    keySpaces,
    maxValueBytes,
    runInScope: api.runInScope,
    log: app.log,
    isStoringFailing: false
  }
  const clear = async (scope: Scope): Promise<void> => await scope.cache.clear()

  async function purge (scope: Scope): Promise<void> {
    // In Redis the keys are found by a scan, which also finds values whose index was evicted.
    if (link === undefined) await clear(scope)
    else await unlinkAll(link, keySpaces.getPrefix(scope))
  }

  app.tenancy.addResource('cache', { view: (owner) => new CacheView(backend, owner) })
  app.tenancy.addProvisioner('cache', { undo: clear, purge })
  api.onDataReplaced(clear)
  const localDriver = options.driver === undefined ? 'memory' : 'custom'
  api.addStats('cache', () => ({ driver: link === undefined ? localDriver : 'redis' } as const))
  if (!readiness) return
  api.addReadinessCheck('cache', async () => {
    await Promise.all([backend.driver.has(keySpaces.getSpace(null), 'readiness-check'), monitor?.check()])
  })
}

/** Gives each tenant, and the central site, a cache of its own as `scope.cache`. */
const tenantCache: FastifyPluginAsync<TenantCacheOptions> = fp(fastifyTenantCache, pluginMeta('fastify-tenancy/cache'))

export default tenantCache
