import type { Isolation } from './types.js'

/** A schema in a database on a server: where one tenant's tables are, or those that row tenants share. */
export interface Location {
  readonly isolation: Isolation
  readonly server: string
  /** `null` for the server's main database, which is the one in its URL. */
  readonly database: string | null
  readonly schema: string
}

/** Two locations have the same key if they have the same tables. */
export function toLocationKey ({ server, database, schema }: Location): string {
  return JSON.stringify([server, database, schema])
}

export function isSameLocation (one: Location | null | undefined, other: Location | null | undefined): boolean {
  return one != null && other != null && toLocationKey(one) === toLocationKey(other)
}

/** The name of the tenant's own database if it has one, and otherwise that of its schema. */
export function getLocationName ({ database, schema }: Location): string {
  return database ?? schema
}
