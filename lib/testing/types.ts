import type { InjectOptions, LightMyRequestResponse } from 'fastify'
import type { RouteParams } from '../core/http/links/types.js'
import type { CreateTenantInput } from '../core/registry/registry-types.js'
import type { Scope } from '../core/scope/types.js'
import type { Awaitable } from '../shared/awaitable.js'
import type { Tenant, TenantId } from '../shared/tenant.js'

/** A path to GET, or the options of Fastify's `inject` with a path as `url`. */
export type TestRequest =
  string | (Omit<InjectOptions, 'url' | 'path' | 'query'> & { url: string; query?: Record<string, string | string[]> })

export interface Credentials {
  headers?: Record<string, string>
  cookies?: Record<string, string>
  query?: Record<string, string>
}

export interface TestKitOptions {
  /**
   * What each request carries: a login, or whatever an identifier function reads. `tenant` is `null` for the central
   * site.
   */
  credentials?: (tenant: Tenant | null) => Awaitable<Credentials | undefined>
}

export interface WaitForJobsOptions {
  /** The name of the one queue to wait for. By default, all of the tenant's queues. */
  queue?: string
  /** In milliseconds. 5,000 by default. */
  timeout?: number
}

/** What `testKit()` resolves to. Its methods can be destructured. */
export interface TestKit {
  /** As `tenants.create`, with a random slug unless one is given. `cleanup` destroys the tenant. */
  createTenant (input?: CreateTenantInput): Promise<Tenant>
  /** Sends the request in the way that its route identifies tenants. With `null`, sends it to the central site. */
  inject (tenant: Tenant | TenantId | null, request: TestRequest): Promise<LightMyRequestResponse>
  run<T> (tenant: Tenant | TenantId, work: (scope: Scope) => Awaitable<T>): Promise<T>
  /**
   * Resolves once the tenant's jobs have completed or failed, including the jobs that they add. With `null`, waits for
   * the central site's. Rejects with `JOBS_UNFINISHED` at the time limit.
   */
  waitForJobs (tenant: Tenant | TenantId | null, options?: WaitForJobsOptions): Promise<void>
  /**
   * Rejects with a `LeakCheckError` if one tenant's marker shows to anyone else, or if no route both shows it to that
   * tenant and lets the other in.
   */
  checkLeaks (options: LeakCheckOptions): Promise<LeakReport>
  /** Purges the tenants that this kit made, and no others. */
  cleanup (): Promise<void>
  /** Cleans up, and then closes the app. */
  close (): Promise<void>
}

/** The argument of the option `plant`. */
export interface Planting {
  /** Lower-case letters and digits, new for each check. */
  readonly marker: string
  readonly tenant: Tenant
  readonly scope: Scope
  /** Sends a request as `tenant`. */
  inject (request: TestRequest): Promise<LightMyRequestResponse>
}

/** What `plant` may return, to tell the check how to reach the marker. */
export interface Planted {
  /** Values for the routes' parameters, by name, such as the id of the row that holds the marker. */
  params?: RouteParams
  /** More requests for each party to send, such as a search, a GraphQL query or a route that needs other values. */
  requests?: readonly TestRequest[]
}

export interface LeakCheckOptions {
  /** Runs as the first tenant, and stores the marker wherever that tenant's data goes. */
  plant: (planting: Planting) => Awaitable<Planted | void>
  /** The tenant that gets the marker, and the tenant that must not see it. By default the kit creates both. */
  tenants?: readonly [Tenant | TenantId, Tenant | TenantId]
  /** Routes not to call, named as in the report: `GET /logout`. */
  skip?: readonly string[]
  /** How long one response may take, in milliseconds. 5,000 by default. */
  timeout?: number
}

export interface Leak {
  /** The method and the URL as it was declared, or as it was given in `requests`. */
  readonly route: string
  readonly seenBy: 'tenant' | 'central'
}

export interface UnexercisedRoute {
  readonly route: string
  readonly reason: string
}

export interface LeakReport {
  readonly leaks: readonly Leak[]
  /** The routes that showed the marker to its own tenant. */
  readonly shown: readonly string[]
  /** The routes that responded with success, and were then called by the other parties. */
  readonly exercised: readonly string[]
  /** The routes about which the check proves nothing, each with the reason. */
  readonly unexercised: readonly UnexercisedRoute[]
}
