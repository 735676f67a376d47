import { MAX_DELAY, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { checkClient, DEFAULT_TIMEOUT, RedisLink } from '../../shared/redis/link.js'
import type { TenantCacheOptions } from './options.js'

interface CacheSettings {
  readonly link: RedisLink | undefined
  readonly readiness: boolean
  readonly maxEntries: number
  readonly maxBytes: number
  readonly maxValueBytes: number
}

const MIB = 1024 * 1024

function checkDriver (options: TenantCacheOptions): void {
  for (const method of ['get', 'has', 'set', 'delete', 'deleteByTag', 'clear'] as const) {
    option.function(`driver.${method}`, options.driver?.[method])
  }
  const unused = (['redis', 'timeout', 'maxEntries', 'maxBytes'] as const).find((name) => options[name] !== undefined)
  if (unused !== undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      `The option ${unused} of the cache plugin has no effect on a driver of your own. Remove one of the two`
    )
  }
}

export function parseCacheSettings (options: TenantCacheOptions): CacheSettings {
  option.keys('The options object of the cache plugin', options, [
    'redis', 'driver', 'timeout', 'maxEntries', 'maxBytes', 'maxValueBytes', 'readiness', ...REGISTER_OPTIONS
  ])
  const { redis, driver } = options
  if (driver !== undefined) checkDriver(options)
  if (redis !== undefined && (options.maxEntries ?? options.maxBytes) !== undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      "maxEntries and maxBytes bound the memory cache. With redis, remove them and set the server's maxmemory"
    )
  }
  const timeout = option.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
  const maxBytes = option.integer('maxBytes', options.maxBytes ?? 64 * MIB, 1024)
  const half = Math.floor(maxBytes / 2)
  return {
    link:
      redis === undefined
        ? undefined
        : new RedisLink(checkClient('The option redis of the cache plugin', redis), timeout),
    maxEntries: option.integer('maxEntries', options.maxEntries ?? 100_000, 1, 10_000_000),
    readiness: option.boolean('readiness', options.readiness ?? false),
    maxBytes,
    maxValueBytes: option.integer('maxValueBytes', options.maxValueBytes ?? Math.min(4 * MIB, half), 1, half)
  }
}
