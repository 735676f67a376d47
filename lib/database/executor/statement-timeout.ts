// Reads the `statement_timeout` that is in force on a connection.
import type { ISql, PendingQuery, Row } from 'postgres'
import { PREPARED } from './queries.js'

const UNIT_MS: Readonly<Record<string, number>> = { s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 }

export function buildShowTimeoutQuery (sql: ISql): PendingQuery<Row[]> {
  return sql.unsafe('show statement_timeout', [], PREPARED)
}

/** Converts that query's result, such as `90s`, to milliseconds. 0 means no limit. */
export function parseTimeout (rows: readonly Row[] | undefined): number {
  const [, amount = '0', unit = ''] = /^(\d+)(\w*)$/.exec(String(rows?.[0]?.statement_timeout)) ?? []
  return Number(amount) * (UNIT_MS[unit] ?? 1)
}
