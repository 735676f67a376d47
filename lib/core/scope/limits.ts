// What a tenant may use. The limits plugin supplies these values, and each other plugin enforces its own.

export interface Quota {
  readonly max: number
  /** The quota starts again at 00:00 UTC each day, or on the first of each month. Without `per` it never does. */
  readonly per?: 'day' | 'month'
}

/** A missing value means that the tenant has no limit of its own. */
export interface TenantLimits {
  /** Database connections at one time, in each process. It replaces `maxConnectionsPerTenant`. */
  readonly connections?: number
  /** In milliseconds, or 0 for no limit. It replaces the database plugin's `statementTimeout`. */
  readonly statementTimeout?: number
  /** Jobs that run at one time, on all queues and in all processes together. */
  readonly jobConcurrency?: number
  /** The size of the tenant's files, on all disks together. */
  readonly storageBytes?: number
  /** The app's own quotas, which `usage.add()` counts against. */
  readonly quotas?: Readonly<Record<string, Quota | undefined>>
}
