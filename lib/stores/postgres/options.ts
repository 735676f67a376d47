import postgres from 'postgres'
import { TenancyError } from '../../errors.js'
import { isObject, option } from '../../util/checks.js'

const DRIVER_OPTIONS = [
  'ssl', 'sslnegotiation', 'channel_binding', 'require_auth', 'database', 'user', 'username', 'password', 'socket',
  'target_session_attrs', 'connection', 'max', 'min', 'max_pipeline', 'prepare', 'max_lifetime', 'idle_timeout',
  'connect_timeout', 'queue_timeout', 'query_timeout', 'cancel_timeout', 'keep_alive', 'backoff', 'onnotice', 'debug'
] as const

const SECONDS = ['max_lifetime', 'idle_timeout', 'connect_timeout', 'queue_timeout', 'query_timeout', 'cancel_timeout', 'keep_alive']

export interface PostgresStoreOptions {
  /** As `postgres://user:password@host:5432/database`. */
  url: string
  /** Options of postgres.js, such as `ssl` or `max`, but none that changes the address or how values are read. */
  options?: Pick<postgres.Options, typeof DRIVER_OPTIONS[number]>
  /** Says that `url` is a pooler in transaction mode, such as PgBouncer. It needs `listenUrl`. */
  pooler?: 'transaction'
  /**
   * A direct connection to the same database, on which to hear of changes. The default is `url`.
   * With `false`, other processes see a change only when their lookup cache expires.
   */
  listenUrl?: string | false
}

/** No message here shows a value that could be a connection string, since that holds a password. */
export function checkOptions (config: PostgresStoreOptions): PostgresStoreOptions {
  if (!isObject(config)) throw bad('postgresStore takes an object. Call it as postgresStore({ url })')
  option.keys('The options of postgresStore', config, ['url', 'options', 'pooler', 'listenUrl'])
  const { url, options = {}, pooler, listenUrl } = config
  checkDriverOptions(options)
  checkUrl('url', url, options)
  if (listenUrl !== undefined && listenUrl !== false) checkUrl('listenUrl', listenUrl, options)
  if (pooler !== undefined && pooler !== 'transaction') {
    throw bad('The pooler of postgresStore must be "transaction". Leave it out for a direct connection or a pooler in session mode')
  }
  if (pooler !== undefined && listenUrl === undefined) {
    throw bad('LISTEN does not work through a transaction pooler. Give postgresStore a direct listenUrl, or listenUrl: false to do without')
  }
  return { url, options: { ...options }, pooler, listenUrl }
}

function checkDriverOptions (options: unknown): void {
  if (!isObject(options)) throw bad('The options key of postgresStore must be an object of postgres.js options, such as { ssl: "verify-full" }')
  option.keys('options of postgresStore', options, DRIVER_OPTIONS)
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || value === null) continue
    if (name === 'max' || name === 'max_pipeline') option.integer(`options.${name}`, value, 1)
    if (name === 'min') option.integer('options.min', value, 0)
    if (SECONDS.includes(name) && !(typeof value === 'number' && value >= 0)) throw option.error(`options.${name}`, 'a number of seconds', value)
  }
}

function checkUrl (name: string, url: unknown, options: postgres.Options): void {
  const form = `The ${name} of postgresStore must look like postgres://user:password@host:5432/database`
  if (url === undefined || url === '') throw bad(`${form}, but is missing. Is its environment variable set?`)
  if (typeof url !== 'string' || !/^postgres(?:ql)?:\/\//i.test(url)) throw bad(form)
  // The driver would take a piece of such a password for the host or the database, and put it in its errors.
  if (/\/\/.*[/?].*@/.test(url)) throw bad(`${form}. Percent-encode each / and ? in the password, and any @ after the host`)
  try {
    // This only parses: a client connects on its first query.
    postgres(url, options)
  } catch (error) {
    throw bad(`The ${name} or the options of postgresStore cannot be used: ${error instanceof Error ? error.message : 'they do not parse'}`)
  }
}

function bad (message: string): TenancyError {
  return new TenancyError('BAD_OPTION', message)
}
