import type { CacheDriver } from './driver.js'

// The client is typed by its shape, so that an app with no ioredis still passes the type checker.
export interface TenantCacheOptions {
  /** An ioredis client, which is never reconfigured or closed. Without one, the cache is in process memory. */
  redis?: { readonly status: string, duplicate (): unknown }
  /** Keeps the values somewhere of your own choosing, in place of memory or Redis. */
  driver?: CacheDriver
  /** How long one call to Redis may take, in milliseconds. 2,000 by default. */
  timeout?: number
  /** In memory, for all tenants together. 100,000 by default. */
  maxEntries?: number
  /** In memory, for all tenants together. 64 MiB by default. */
  maxBytes?: number
  /** A larger value is refused. 4 MiB by default, or half of `maxBytes` if that is less. */
  maxValueBytes?: number
  /**
   * Makes `app.tenancy.readiness()` try a read from the cache, and a write if it is in Redis, as `checks.cache`.
   * `false` by default.
   */
  readiness?: boolean
}
