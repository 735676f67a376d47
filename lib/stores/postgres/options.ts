import type postgres from 'postgres'
import { isObject, MAX_DELAY, option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { checkDriverOptions, checkPooler, checkUrl, CONNECTION_OPTIONS } from '../../shared/postgres/client-options.js'

const DRIVER_OPTIONS = [...CONNECTION_OPTIONS, 'database', 'max', 'min', 'max_pipeline', 'queue_timeout'] as const
const STORE_NAME = 'postgresStore'

export interface PostgresStoreOptions {
  /** As `postgres://user:password@host:5432/database`. */
  url: string
  /** Options of postgres.js, such as `ssl` or `max`, but none that changes the address or how values are read. */
  options?: Pick<postgres.Options, typeof DRIVER_OPTIONS[number]>
  /** Says that `url` is a pooler in transaction mode, such as PgBouncer. It needs `listenUrl`. */
  pooler?: 'transaction'
  /**
   * A direct connection to the same database, on which to LISTEN for changes. The default is `url`. With `false`, other
   * processes see a change only when their lookup cache expires.
   */
  listenUrl?: string | false
  /**
   * For a server that scales to zero: closes the LISTEN connection once the store has had no query for this many
   * milliseconds, and opens it again with the next query. It should be longer than `lookupCache.ttl`.
   */
  listenIdleTimeout?: number
}

/** Validates the argument of `postgresStore()`, and returns a normalised copy. */
export function checkOptions (config: PostgresStoreOptions): PostgresStoreOptions {
  if (!isObject(config)) {
    throw new TenancyError('BAD_OPTION', 'postgresStore takes an object. Call it as postgresStore({ url })')
  }
  option.keys('The options of postgresStore', config, ['url', 'options', 'pooler', 'listenUrl', 'listenIdleTimeout'])
  const { options = {}, pooler, listenIdleTimeout } = config
  if (listenIdleTimeout !== undefined) option.integer('listenIdleTimeout', listenIdleTimeout, 1000, MAX_DELAY)
  checkDriverOptions(STORE_NAME, options, DRIVER_OPTIONS)
  const url = checkUrl(STORE_NAME, 'url', config.url, options)
  const listenUrl =
    config.listenUrl === undefined || config.listenUrl === false
      ? config.listenUrl
      : checkUrl(STORE_NAME, 'listenUrl', config.listenUrl, options)
  checkPooler(STORE_NAME, pooler)
  if (pooler !== undefined && listenUrl === undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      'LISTEN does not work through a transaction pooler. Give postgresStore a direct listenUrl, or listenUrl: ' +
        'false to do without'
    )
  }
  return { url, options: { ...options }, pooler, listenUrl, listenIdleTimeout }
}
