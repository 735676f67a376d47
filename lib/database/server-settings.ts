// Validates the options that describe servers: the plugin's own, and those in `servers`.
import { isObject, option } from '../shared/checks.js'
import { badOption, hasCode } from '../shared/errors.js'
import { checkDriverOptions, checkPooler, checkUrl, CONNECTION_OPTIONS } from '../shared/postgres/client-options.js'
import type { ServerOptions, TenantPostgresOptions } from './options.js'

export interface ServerSettings extends ServerOptions {
  readonly maxConnections: number
  readonly maxConnectionsPerTenant: number
  /** For a server that may be a customer's: it must not be sent the password in PGPASSWORD or in .pgpass. */
  readonly usesOnlyOwnPassword?: boolean
}

export const DEFAULT_SERVER = 'default'
export const SERVER_KEYS: readonly string[] =
  ['url', 'adminUrl', 'options', 'pooler', 'maxConnections', 'maxConnectionsPerTenant']
export const DYNAMIC_NAME_RULE = 'up to 64 lower-case letters, digits, hyphens and underscores'

const DEFAULT_MAX_CONNECTIONS = 20

/** Whether the `servers` function may be asked for this name. Every key of a `servers` object passes too. */
export function isDynamicServerName (name: unknown): name is string {
  return typeof name === 'string' && /^[a-z0-9][a-z0-9_-]{0,63}$/.test(name)
}

/** The servers that are known at boot. With a `servers` function, that is only the default one. */
export function parseServers (
  options: ServerOptions & Pick<TenantPostgresOptions, 'servers'>
): Map<string, ServerSettings> {
  const { servers = {} } = options
  if (!isObject(servers) && typeof servers !== 'function') {
    throw badOption('servers must be an object such as { eu: { url } }, or a function from a name to such options')
  }
  const main = parseServer('the database plugin', options, DEFAULT_MAX_CONNECTIONS)
  const parsed = new Map([[DEFAULT_SERVER, main]])
  for (const [name, server] of typeof servers === 'function' ? [] : Object.entries(servers)) {
    if (!/^[a-z][a-z0-9_-]{0,31}$/.test(name) || name === DEFAULT_SERVER) {
      throw badOption(
        'Each key of servers must be a lower-case word of up to 32 characters other than "default", which is ' +
          'the server of url'
      )
    }
    parsed.set(name, parseNamedServer(parsed, name, server))
  }
  return parsed
}

/** For what the `servers` function returned. The error repeats no value, since any of them could be a credential. */
export function parseFoundServer (
  fixed: ReadonlyMap<string, ServerSettings>,
  name: string,
  found: unknown
): ServerSettings {
  try {
    return { ...parseNamedServer(fixed, name, found), usesOnlyOwnPassword: true }
  } catch (error) {
    const message = hasCode(error, 'BAD_OPTION') ? error.message : `The options of the server ${name} cannot be read`
    throw badOption(message.replace(/(?:, but is (?!missing)|(?<=cannot be used): ).*/s, ''))
  }
}

function parseNamedServer (fixed: ReadonlyMap<string, ServerSettings>, name: string, server: unknown): ServerSettings {
  if (!isObject(server)) throw badOption(`servers.${name} must be an object such as { url }`)
  option.keys(`servers.${name}`, server, SERVER_KEYS)
  const defaultMax = fixed.get(DEFAULT_SERVER)?.maxConnections ?? DEFAULT_MAX_CONNECTIONS
  return parseServer(`the server ${name}`, server as unknown as ServerOptions, defaultMax)
}

function parseServer (subject: string, server: ServerOptions, defaultMax: number): ServerSettings {
  const { options = {}, pooler } = server
  checkDriverOptions(subject, options, CONNECTION_OPTIONS)
  checkPooler(subject, pooler)
  const max = option.integer(`maxConnections of ${subject}`, server.maxConnections ?? defaultMax, 1, 10_000)
  return {
    url: checkUrl(subject, 'url', server.url, options),
    adminUrl: server.adminUrl === undefined ? undefined : checkUrl(subject, 'adminUrl', server.adminUrl, options),
    options: { ...options },
    pooler,
    maxConnections: max,
    maxConnectionsPerTenant: option.integer(
      `maxConnectionsPerTenant of ${subject}`,
      server.maxConnectionsPerTenant ?? (max <= 2 ? max : Math.floor(max * 0.75)),
      1,
      max
    )
  }
}
