import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Page } from '../../core/http/links/types.js'
import type { Awaitable } from '../../shared/awaitable.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'

export interface HandoffInput {
  /** Whom to log in. Check first that they may enter the tenant. */
  userId: string | number | bigint
  /** The id of the real person, when support staff act as the user. */
  impersonatorId?: string | number | bigint
  /**
   * Where to go afterwards: a path inside the tenant, or a named route. By default the accounts plugin's `home`, or
   * `/`.
   */
  to?: Page
  /** An ancestor on whose host to log in, with the tenant named by the path. */
  via?: Tenant | TenantId
  /** JSON that is passed on to `onLogin`. */
  data?: unknown
}

/** What `onLogin` is told about an accepted token. */
export interface Handoff {
  readonly tenant: Tenant
  readonly userId: string
  readonly impersonatorId: string | null
  /** A path on this host. */
  readonly to: string
  readonly data: unknown
}

/** Keeps tokens where every process finds them. A key holds the token's hash, and a value is text. */
export interface HandoffStore {
  /** The entry may be dropped after `ttl` milliseconds. */
  put (key: string, value: string, ttl: number): Awaitable<unknown>
  /** Removes the entry and returns its value, atomically, so that only one caller ever gets it. */
  take (key: string): Awaitable<string | null | undefined>
}

// The client is typed by its shape, so that an app with no ioredis still passes the type checker.
export interface TenantHandoffOptions {
  /** Starts the app's own login on the tenant's host. Unless it sends a reply, the browser goes on to `to`. */
  onLogin (handoff: Handoff, request: FastifyRequest, reply: FastifyReply): unknown
  /** How long a token works, in milliseconds. 30,000 by default, and at most ten minutes. */
  ttl?: number
  /** The path of the route that accepts tokens. `/_tenancy/handoff` by default. */
  path?: string
  /**
   * An ioredis client, to keep tokens in Redis. By default they are kept in the tenant store, which must be writable.
   */
  redis?: { readonly status: string, duplicate (): unknown }
  /** Your own storage for tokens, in place of Redis or the tenant store. */
  store?: HandoffStore
}
