import { randomUUID } from 'node:crypto'
import type { Awaitable } from '../shared/awaitable.js'
import { MAX_DELAY, option, REGISTER_OPTIONS } from '../shared/checks.js'
import { TenancyError } from '../shared/errors.js'
import { normalizeLabel } from '../shared/host.js'
import { DEFAULT_NAMESPACE } from '../shared/names.js'
import type { TenantId } from '../shared/tenant.js'
import { byDomain, bySubdomain, type Identifier } from './http/identify/identifiers.js'
import type { ParsedIdentifier } from './http/identify/parsed-identifier.js'
import { parseMode, parseIdentifiers, type FailureHook, type RouteMode } from './http/routes/options.js'
import { CentralDomains } from './registry/central-domains.js'
import type { LookupCacheOptions } from './registry/lookups.js'
import type { BatchingStore, TenantStore } from './registry/store.js'
import { checkStore } from './registry/store-gateway.js'

export interface TenancyOptions {
  /** The app's own hosts, such as `example.com` and `localhost`. Tenants' subdomains lie directly under them. */
  centralDomains?: readonly string[]
  /** `memoryStore()` by default, which forgets its tenants when the process ends. */
  store?: TenantStore | BatchingStore
  /** How a request names its tenant. The identifiers are tried in order. `[bySubdomain(), byDomain()]` by default. */
  identify?: Identifier | readonly Identifier[]
  /** The mode of routes that set none. `'tenant'` by default. */
  defaultMode?: RouteMode
  onResolveFailure?: FailureHook
  onGuardFailure?: FailureHook
  /** Slugs that no tenant may take, in addition to `www`. */
  reservedSlugs?: readonly string[]
  /** Makes the id of a tenant that is created without one. A UUID by default. */
  generateId?: () => Awaitable<TenantId>
  lookupCache?: LookupCacheOptions
  /**
   * Keeps apart two apps that share a database, a Redis or a folder. It is part of stored names, so never change it.
   */
  namespace?: string
  /** The central site as browsers reach it, such as `https://example.com`. Links take their scheme and port from it. */
  publicUrl?: string
  /**
   * Refuses a tenant while an ancestor is suspended, deleted or missing. On by default once the accounts plugin is
   * registered.
   */
  strictFamilies?: boolean
}

export interface Settings {
  readonly central: CentralDomains
  readonly store: TenantStore
  readonly identifiers: readonly ParsedIdentifier[]
  readonly defaultMode: RouteMode
  readonly onResolveFailure: FailureHook | undefined
  readonly onGuardFailure: FailureHook | undefined
  readonly reservedSlugs: readonly string[]
  readonly generateId: () => Awaitable<TenantId>
  readonly lookupCache: Required<LookupCacheOptions>
  readonly namespace: string
  readonly publicUrl: URL | undefined
  readonly strictFamilies: boolean | undefined
}

const KEYS: ReadonlyArray<keyof TenancyOptions> = [
  'centralDomains', 'store', 'identify', 'defaultMode', 'onResolveFailure', 'onGuardFailure',
  'reservedSlugs', 'generateId', 'lookupCache', 'namespace', 'publicUrl', 'strictFamilies'
]

export function parseSettings (options: TenancyOptions, createDefaultStore: () => TenantStore): Settings {
  option.keys('The options object of fastify-tenancy', options, [...KEYS, ...REGISTER_OPTIONS])
  const {
    store = createDefaultStore(),
    onResolveFailure,
    onGuardFailure,
    generateId = randomUUID,
    namespace = DEFAULT_NAMESPACE
  } = options
  checkStore(store)
  option.optionalFunction('onResolveFailure', onResolveFailure)
  option.optionalFunction('onGuardFailure', onGuardFailure)
  option.function('generateId', generateId)
  if (typeof namespace !== 'string' || !/^[a-z0-9][a-z0-9_-]{0,19}$/.test(namespace)) {
    throw option.error('namespace', '1 to 20 lower-case letters, digits, hyphens and underscores', namespace)
  }

  const central = new CentralDomains(options.centralDomains ?? [])
  const identifiers = parseIdentifiers('identify', options.identify ?? [bySubdomain(), byDomain()])
  if (identifiers.some(({ kind }) => kind === 'subdomain') && central.parents.length === 0) {
    throw new TenancyError(
      'BAD_OPTION',
      'Tenants are identified by subdomain, which needs a central domain. Set centralDomains: ' +
        "['example.com'], or change identify"
    )
  }
  return {
    central,
    store,
    identifiers,
    defaultMode: parseMode('defaultMode', options.defaultMode ?? 'tenant'),
    onResolveFailure,
    onGuardFailure,
    reservedSlugs: option.array('reservedSlugs', options.reservedSlugs ?? []).map(parseReservedSlug),
    generateId,
    lookupCache: parseLookupCache(options.lookupCache ?? {}),
    namespace,
    publicUrl: options.publicUrl === undefined ? undefined : parsePublicUrl(options.publicUrl, central),
    strictFamilies:
      options.strictFamilies === undefined
        ? undefined
        : option.oneOf('strictFamilies', options.strictFamilies, [true, false])
  }
}

function parseReservedSlug (value: unknown, index: number): string {
  const slug = typeof value === 'string' ? normalizeLabel(value) : null
  if (slug === null) throw option.error(`reservedSlugs[${index}]`, 'one label such as "admin"', value)
  return slug
}

function parseLookupCache (options: LookupCacheOptions): Required<LookupCacheOptions> {
  option.keys('lookupCache', options, ['max', 'ttl', 'unknownMax', 'unknownTtl', 'concurrency', 'timeout'])
  return {
    max: option.integer('lookupCache.max', options.max ?? 25_000, 1, 10_000_000),
    ttl: option.integer('lookupCache.ttl', options.ttl ?? 30_000, 0),
    unknownMax: option.integer('lookupCache.unknownMax', options.unknownMax ?? 10_000, 1, 10_000_000),
    unknownTtl: option.integer(
      'lookupCache.unknownTtl',
      options.unknownTtl ?? Math.min(2000, options.ttl ?? Infinity),
      0
    ),
    concurrency: option.integer('lookupCache.concurrency', options.concurrency ?? 10, 1),
    timeout: option.integer('lookupCache.timeout', options.timeout ?? 3000, 1, MAX_DELAY)
  }
}

function parsePublicUrl (value: unknown, central: CentralDomains): URL {
  const url = typeof value === 'string' && URL.canParse(value.trim()) ? new URL(value.trim()) : undefined
  if (
    url === undefined ||
    !/^https?:$/.test(url.protocol) ||
    url.href !== `${url.origin}/` ||
    !central.serves(url.hostname)
  ) {
    throw option.error(
      'publicUrl',
      'a central domain with its scheme and no path, such as "https://example.com"',
      value
    )
  }
  return url
}
