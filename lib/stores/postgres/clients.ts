import postgres, { type Options, type Sql } from 'postgres'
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

/** At most a second, and spread so that a fleet does not come back all at once. */
export function backoffMs (attempts: number): number {
  return Math.min(50 * 2 ** attempts, 1000) * (0.5 + Math.random() / 2)
}

export function openQueryClient ({ url, options, pooler }: PostgresStoreOptions): Sql {
  // Older poolers lose prepared statements, and hang on pipelined queries.
  const pooled = pooler === undefined ? {} : { prepare: false, max_pipeline: 1 }
  return postgres(url, withDefaults(url, 'fastify-tenancy', { ...pooled, ...given(options) }))
}

/** One connection that is never retired, since what it listens to ends with it. */
export function openListenClient (url: string, options: Options | undefined, handlers: Pick<Options, 'onnotify' | 'onclose'>): Sql {
  const single = { max: 1, min: 0, idle_timeout: 0, max_lifetime: null }
  return postgres(url, withDefaults(url, 'fastify-tenancy listener', { ...given(options), ...single, ...handlers }))
}

function withDefaults (url: string, name: string, options: Options): Options {
  // To the driver an option outranks the URL, which a default of ours must not.
  const inUrl = new URLSearchParams(url.split('?')[1])
  const defaults = Object.fromEntries(Object.entries(DEFAULTS).filter(([key]) => !inUrl.has(key)))
  return { ...defaults, ...options, connection: { application_name: name, ...options.connection } }
}

function given (options: Options = {}): Options {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined))
}
