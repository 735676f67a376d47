import type { TenancyErrorCode } from '../../shared/errors.js'

/**
 * The fields of every message. A message holds no request, tenant record or error, because headers, `data` and a
 * driver's error text may all contain secrets.
 */
export interface Outcome {
  /** The app's `namespace`, since channels belong to the whole process. */
  readonly namespace: string
  /** `null` for success, and `UNKNOWN` for an error that is not one of this package's. */
  readonly code: TenancyErrorCode | 'UNKNOWN' | null
  /** In milliseconds. */
  readonly duration: number
}

export interface ResolveMessage extends Outcome {
  /** Also set for a tenant that was refused as suspended or unavailable. */
  readonly tenantId: string | null
  readonly requestId: string
  /** As declared, such as `/projects/:id`. `null` if no route matched. */
  readonly route: string | null
}

export interface ProvisionMessage extends Outcome {
  readonly tenantId: string
  readonly action: 'create' | 'provision'
}

export interface MigrateMessage extends Outcome {
  /** `null` for the central database and for shared rows. */
  readonly tenantId: string | null
  readonly action: 'run' | 'rollback' | 'baseline' | 'provision'
  readonly target: 'central' | 'row' | 'schema' | 'database'
  readonly server: string
  /** The migrations that were applied, rolled back or recorded. */
  readonly migrations: readonly string[]
  readonly failedMigration: string | null
}

/** What is published on `node:diagnostics_channel`, by the name of the channel. */
export interface TenancyChannels {
  'fastify-tenancy:resolve': ResolveMessage
  'fastify-tenancy:provision': ProvisionMessage
  'fastify-tenancy:migrate': MigrateMessage
}
