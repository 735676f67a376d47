// Converts the values of raw SQL, which no column's codec handles. Drizzle 1 leaves them to postgres.js, but the pool's
// connections pass dates and JSON through unchanged, as Drizzle 0.45 and the codecs need.
import postgres, { type Sql } from 'postgres'
import type { DriverResult } from '../../../executor/queries.js'
import { RAW_IN_BOTH_DIRECTIONS } from '../../../pool/raw-types.js'

let idleClient: Sql | undefined

/** A client that has the driver's usual conversions. It runs no query, so it never connects. */
const getIdleClient = (): Sql => (idleClient ??= postgres())

export function toParameter (value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (value instanceof Date) return value.toISOString()
  return Object.getPrototypeOf(value) === Object.prototype ? JSON.stringify(value) : value
}

/** Changes the rows in place. A text of several statements has a result for each. */
export function parseRawValues (result: DriverResult | DriverResult[], asArrays: boolean): void {
  if (!('command' in result)) return result.forEach((each) => parseRawValues(each, asArrays))
  // In an object, the last of the columns with one name has replaced the others.
  const types = new Map((result.columns ?? []).map(({ name, type }, index) => [asArrays ? index : name, type]))
  for (const [key, type] of types) {
    const parse = RAW_IN_BOTH_DIRECTIONS.includes(type) ? getIdleClient().options.parsers[type] : undefined
    if (parse == null) continue
    for (const row of result) if (row[key] !== null) row[key] = parse(row[key])
  }
}
