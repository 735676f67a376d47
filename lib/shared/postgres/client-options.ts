import postgres, { PostgresError, type Options } from 'postgres'
import { isObject, option } from '../checks.js'
import { badOption, TenancyError } from '../errors.js'

/** The options of postgres.js that change neither the address, nor the pool, nor how values are read. */
export const CONNECTION_OPTIONS = [
  'ssl', 'sslnegotiation', 'channel_binding', 'require_auth', 'user', 'username', 'password', 'socket',
  'target_session_attrs', 'connection', 'prepare', 'max_lifetime', 'idle_timeout', 'connect_timeout', 'query_timeout',
  'cancel_timeout', 'keep_alive', 'backoff', 'onnotice', 'debug'
] as const

/** Older poolers lose prepared statements, and hang on pipelined queries. */
export const BEHIND_POOLER: Options = { prepare: false, max_pipeline: 1 }

/** A prepared statement does not exist, or exists already. */
const PREPARED_STATEMENT_CODES: readonly string[] = ['26000', '42P05']

const SECONDS = [
  'max_lifetime', 'idle_timeout', 'connect_timeout', 'queue_timeout', 'query_timeout', 'cancel_timeout', 'keep_alive'
]

/** The delay before a reconnect: at most a second, with jitter so that many processes do not reconnect at once. */
export function backoffMs (attempts: number): number {
  return Math.min(50 * 2 ** attempts, 1000) * (0.5 + Math.random() / 2)
}

/**
 * Adds our defaults, except those that the URL sets. In postgres.js an option overrides the URL, which a default must
 * not do.
 */
export function withDefaults (url: string, name: string, defaults: Options, options: Options): Options {
  const inUrl = new URLSearchParams(url.split('?')[1])
  const unset = Object.fromEntries(Object.entries(defaults).filter(([key]) => !inUrl.has(key)))
  return { ...unset, ...options, connection: { application_name: name, ...options.connection } }
}

export function omitUndefined (options: Options = {}): Options {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined))
}

// No message below shows a value that could be a connection string, since that holds a password.

export function checkDriverOptions (subject: string, options: unknown, known: readonly string[]): void {
  if (!isObject(options)) {
    throw badOption(
      `The options key of ${subject} must be an object of postgres.js options, such as { ssl: "verify-full" }`
    )
  }
  option.keys(`options of ${subject}`, options, known)
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || value === null) continue
    if (name === 'max' || name === 'max_pipeline') option.integer(`options.${name}`, value, 1)
    if (name === 'min') option.integer('options.min', value, 0)
    if (SECONDS.includes(name) && !(typeof value === 'number' && value >= 0)) {
      throw option.error(`options.${name}`, 'a number of seconds', value)
    }
  }
}

/** Returns the URL without the white space around it. */
export function checkUrl (subject: string, name: string, value: unknown, options: Options): string {
  const form = `The ${name} of ${subject} must look like postgres://user:password@host:5432/database`
  const url = typeof value === 'string' ? value.trim() : value
  if (url === undefined || url === '') throw badOption(`${form}, but is missing. Is its environment variable set?`)
  if (typeof url !== 'string' || !/^postgres(?:ql)?:\/\//i.test(url)) throw badOption(form)
  // The driver would take a piece of such a password for the host or the database, and put it in its errors.
  if (/\/\/.*[/?].*@/.test(url)) {
    throw badOption(`${form}. Percent-encode each / and ? in the password, and any @ after the host`)
  }
  try {
    // This only parses: a client connects on its first query.
    postgres(url, options)
  } catch (error) {
    throw badOption(
      `The ${name} or the options of ${subject} cannot be used: ` +
        `${error instanceof Error ? error.message : 'they do not parse'}`
    )
  }
  return url
}

export function checkPooler (subject: string, pooler: unknown): void {
  if (pooler === undefined || pooler === 'transaction') return
  throw badOption(
    `The pooler of ${subject} must be "transaction". Leave it out for a direct connection or a pooler in session mode`
  )
}

/** Returns a coded error if the driver's prepared statements have gone astray, as they do behind a pooler. */
export function toPoolerError (error: unknown, subject: string): TenancyError | undefined {
  if (!(error instanceof PostgresError) || !PREPARED_STATEMENT_CODES.includes(error.code)) return undefined
  const isAppsOwnStatement = error.where !== undefined || /^\s*execute\s/i.test(error.query)
  if (isAppsOwnStatement) return undefined
  const message = `The url of ${subject} seems to lead to a pooler in transaction mode. Set pooler: "transaction"`
  return new TenancyError('BAD_OPTION', message, { cause: error })
}
