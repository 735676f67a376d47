import type postgres from 'postgres'
import type { Awaitable } from '../../shared/awaitable.js'
import type { CONNECTION_OPTIONS } from '../../shared/postgres/client-options.js'
import type { Tenant } from '../../shared/tenant.js'

/** A whole number. `undefined`, `null` and `Infinity` all mean that the tenant has no limit of its own. */
type Limit = number | null | undefined

export interface PlanQuota {
  readonly max?: Limit
  /** The quota starts again at 00:00 UTC each day, or on the first of each month. Without `per` it never does. */
  readonly per?: 'day' | 'month' | null | undefined
}

/** What the `limits` option returns for a tenant. */
export interface Plan {
  /** Database connections at one time, in each process. It replaces `maxConnectionsPerTenant`. */
  readonly connections?: Limit
  /** In milliseconds, up to one day, or 0 for no timeout. It replaces the database plugin's `statementTimeout`. */
  readonly statementTimeout?: Limit
  /** Jobs that run at one time, on all queues and in all processes together. */
  readonly jobConcurrency?: Limit
  /** The size of the tenant's files, on all disks together. */
  readonly storageBytes?: Limit
  /** The app's own quotas, which `usage.add()` counts against. */
  readonly quotas?: Readonly<Record<string, PlanQuota | null | undefined>> | null | undefined
}

export type LimitsFunction = (tenant: Tenant) => Awaitable<Plan>

type DriverOption = typeof CONNECTION_OPTIONS[number] | 'database' | 'max' | 'min'

// The Redis client is typed by its shape, so that an app with no ioredis still passes the type checker.
export interface TenantLimitsOptions {
  /**
   * Gives a tenant's limits. It runs with no current tenant, at most once for each request or job, and may be async.
   * Without it, usage is only counted.
   */
  limits?: LimitsFunction
  /** Keeps usage in Postgres, as `postgres://user:password@host:5432/database`. */
  url?: string
  /** With `url`: options of postgres.js, such as `ssl` or `max`. */
  options?: Pick<postgres.Options, DriverOption>
  /** Says that `url` is a pooler in transaction mode, such as PgBouncer. */
  pooler?: 'transaction'
  /** Keeps usage in Redis. An ioredis client, which is copied and never changed or closed. Not a Cluster. */
  redis?: { readonly status: string, duplicate (): unknown }
  /** How long one call of the usage store, or of an async `limits`, may take, in milliseconds. 4,000 by default. */
  timeout?: number
  /** How long counts stay in memory before they are stored, in milliseconds. 10,000 by default. */
  flushInterval?: number
  /** Makes `app.tenancy.readiness()` check the usage store, as `checks.usage`. `false` by default. */
  readiness?: boolean
}

export interface AddUsageOptions {
  /** A second call with the same name and key, within 7 days, adds nothing. Up to 256 characters. */
  idempotencyKey?: string | undefined
  /** Counts the amount even if it passes the quota. Use it for what exists already, such as imported rows. */
  allowOverQuota?: boolean | undefined
}

/** Each quota is given for its own period, and the counters for the current month in UTC. */
export interface UsageCounts {
  readonly requests: number
  readonly databaseMs: number
  readonly jobs: number
  /** The size of the tenant's files now. */
  readonly storageBytes: number
  readonly [name: string]: number
}

/** `scope.usage`. Its methods can be destructured. */
export interface Usage {
  /**
   * Adds a whole number, 1 by default, and resolves to what the tenant has then used in the quota's period. Past the
   * quota it rejects with `QUOTA_EXCEEDED`, and adds nothing. A negative amount is never refused, and stops at zero.
   */
  add (name: string, amount?: number, options?: AddUsageOptions): Promise<number>
  /** Includes what this process has counted and not yet stored. */
  get (): Promise<UsageCounts>
}

export interface LimitsStats {
  store: 'memory' | 'postgres' | 'redis'
  /** How many tenants have counts that are not stored yet. */
  unflushedTenants: number
  /** How many counts were lost because the process had no room for them. */
  droppedCounts: number
}
