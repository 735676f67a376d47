import type { FastifyBaseLogger } from 'fastify'
import type { TenantLimitsOptions } from '../types.js'
import { MemoryUsageStore } from './memory.js'
import type { UsageStore } from './store.js'

/** The imports are dynamic, so that an app loads only the driver that it uses. */
export async function openUsageStore (
  options: TenantLimitsOptions,
  namespace: string,
  timeout: number,
  log: FastifyBaseLogger
): Promise<UsageStore> {
  if (options.url !== undefined) {
    return await (await import('./postgres.js')).openPostgresStore(options, namespace, timeout)
  }
  if (options.redis !== undefined) {
    return await (await import('./redis.js')).openRedisStore(options.redis, namespace, timeout, log)
  }
  if ('url' in options || 'redis' in options) {
    log.warn('url or redis of the limits plugin is undefined, so usage is kept in memory and lost at each restart')
  }
  return new MemoryUsageStore()
}
