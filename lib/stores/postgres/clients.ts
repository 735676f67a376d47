// Opens the Postgres store's two postgres.js clients: a pool for queries, and a single connection for LISTEN.
import postgres, { type Options, type Sql } from 'postgres'
import { backoffMs, BEHIND_POOLER, omitUndefined, withDefaults } from '../../shared/postgres/client-options.js'
import type { PostgresStoreOptions } from './options.js'

/** Times are in seconds. A query that gets no answer at all fails after `query_timeout` plus `cancel_timeout`. */
const DEFAULTS: Options = {
  max: 5,
  idle_timeout: 60,
  connect_timeout: 4,
  queue_timeout: 4,
  query_timeout: 4,
  cancel_timeout: 1,
  backoff: (attempts) => backoffMs(attempts) / 1000,
  fetch_types: false,
  onnotice: () => {}
}

export function openQueryClient (
  { url, options, pooler }: PostgresStoreOptions,
  handlers: Pick<Options, 'onparameter'>
): Sql {
  const pooled = pooler === undefined ? {} : BEHIND_POOLER
  const given = { ...pooled, ...omitUndefined(options), ...handlers }
  return postgres(url, withDefaults(url, 'fastify-tenancy', DEFAULTS, given))
}

/** Opens a single connection with no idle timeout or maximum lifetime, because a LISTEN ends with its connection. */
export function openListenClient (
  url: string,
  options: Options | undefined,
  handlers: Pick<Options, 'onnotify' | 'onclose'>
): Sql {
  const single = { max: 1, min: 0, idle_timeout: 0, max_lifetime: null }
  return postgres(
    url,
    withDefaults(url, 'fastify-tenancy listener', DEFAULTS, { ...omitUndefined(options), ...single, ...handlers })
  )
}
