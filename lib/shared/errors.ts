import type { Tenant } from './tenant.js'

const STATUS = {
  WRONG_DOMAIN: 404,
  NOT_IDENTIFIED: 400,
  NOT_FOUND: 404,
  SUSPENDED: 403,
  UNAVAILABLE: 503,
  STORE_UNAVAILABLE: 503,
  FORBIDDEN: 403,
  MISMATCH: 403,
  INVALID: 400,
  CONFLICT: 409,
  NO_TENANT: 500,
  WRONG_SCOPE: 500,
  BAD_OPTION: 500,
  UNSUPPORTED: 501,
  PROVISION_FAILED: 500,
  PURGE_FAILED: 500,
  EACH_FAILED: 500,
  CLOSED: 503,
  FILE_NOT_FOUND: 404,
  STORAGE_FAILED: 500,
  DATABASE_BUSY: 503,
  DATABASE_UNAVAILABLE: 503,
  NOT_PROVISIONED: 500,
  UNSAFE_STATEMENT: 500,
  TRANSACTION_ENDED: 500,
  BAD_MIGRATION: 500,
  MIGRATION_FAILED: 500,
  REPLICATION_FAILED: 500,
  REDIS_UNAVAILABLE: 503,
  UNSAFE_COMMAND: 500,
  UNAUTHENTICATED: 401,
  INVALID_HIERARCHY: 409,
  SPLIT_FAMILY: 500,
  BAD_LINK: 500,
  HANDOFF_REFUSED: 403,
  CONTEXT_NOT_FOUND: 404,
  CONTEXT_FORBIDDEN: 403,
  NO_CONTEXT: 500,
  LEAK_FOUND: 500,
  MARKER_UNSEEN: 500,
  JOBS_UNFINISHED: 500,
  BAD_ARCHIVE: 400,
  TRANSFER_REFUSED: 409,
  TRANSFER_FAILED: 500,
  SECRET_UNREADABLE: 500,
  QUOTA_EXCEEDED: 429,
  USAGE_UNAVAILABLE: 503,
  LIMITS_FAILED: 500
} as const

export type ErrorName = keyof typeof STATUS

/** The `code` of any error that this package raises. */
export type TenancyErrorCode = `FST_TENANCY_${ErrorName}`

export interface TenancyErrorOptions {
  cause?: unknown
  tenant?: Tenant
  retryAfter?: number
}

/** Every error of this package. The message is safe to show to a client. A driver's own error is in `cause`. */
export class TenancyError extends Error {
  readonly code: TenancyErrorCode
  readonly statusCode: number
  /** Response headers that belong to the error, which Fastify's default error handler sends. */
  declare readonly headers?: Readonly<Record<string, string>>
  readonly #tenant: Tenant | undefined

  constructor (name: ErrorName, message: string, options: TenancyErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause })
    this.name = 'TenancyError'
    this.code = `FST_TENANCY_${name}`
    this.statusCode = STATUS[name]
    this.#tenant = options.tenant
    if (options.retryAfter !== undefined) this.headers = { 'retry-after': String(options.retryAfter) }
  }

  /** The tenant that was refused, for `SUSPENDED` and `UNAVAILABLE`. Loggers and serialisers do not see it. */
  get tenant (): Tenant | undefined {
    return this.#tenant
  }
}

export type TenancyErrorClass = new (message?: string, options?: TenancyErrorOptions) => TenancyError

function createErrorClass (name: ErrorName): TenancyErrorClass {
  return class extends TenancyError {
    constructor (message: string = name, options?: TenancyErrorOptions) {
      super(name, message, options)
    }

    static override [Symbol.hasInstance] (value: unknown): boolean {
      return hasCode(value, name)
    }
  }
}

/** One class per code, for `instanceof` and for stores, identifiers and provisioners to throw. */
export const errors: Readonly<Record<TenancyErrorCode, TenancyErrorClass>> = Object.freeze(
  Object.fromEntries(Object.keys(STATUS).map((name) => [`FST_TENANCY_${name}`, createErrorClass(name as ErrorName)]))
) as Record<TenancyErrorCode, TenancyErrorClass>

export function badOption (message: string): TenancyError {
  return new TenancyError('BAD_OPTION', message)
}

export function closed (): TenancyError {
  return new TenancyError('CLOSED', 'The app has closed')
}

/** The error that a client gets for a tenant that is unknown or deleted. It does not say which of the two. */
export function tenantNotFound (): TenancyError {
  return new TenancyError('NOT_FOUND', 'There is no such tenant')
}

export function missingCorePlugin (cause?: unknown): TenancyError {
  return new TenancyError(
    'BAD_OPTION',
    'The core plugin is missing. Register fastify-tenancy before its other plugins and its guards',
    { cause }
  )
}

/** Wraps a thrown value that is no `Error`. `source` says which of the app's functions threw it. */
export function toError (thrown: unknown, source: string): Error {
  return thrown instanceof Error ? thrown : new Error(`${source} threw a value that is no error`, { cause: thrown })
}

export function hasCode (error: unknown, name: ErrorName): error is TenancyError {
  return error instanceof TenancyError && error.code === `FST_TENANCY_${name}`
}
