// Builds the postgres.js queries that make up a batch.
import { isUtf8 } from 'node:buffer'
import type { ISql, PendingQuery, Row, RowList } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { Bytes, toByteaText } from '../pool/raw-types.js'
import type { Binding } from './bindings.js'

/** The SQL that a query layer wants to run. */
export interface QueryRequest {
  readonly text: string
  /** Dates, JSON and arrays must already be text. */
  readonly params: readonly unknown[]
  /** Whether to return each row as an array of values instead of an object. */
  readonly asArrays: boolean
  /**
   * Set by a query layer that does all conversions itself. Each parameter is then text, bytes or null, and each value
   * of the result is text or null. A statement in a failed transaction gets Postgres's own error.
   */
  readonly isVerbatim?: boolean
}

/** The rows of one statement, with their columns and the command's name and count. */
export type DriverResult = RowList<Row[]>

/**
 * With `prepared`, the driver asks for the types of the parameters on a statement's first use, which takes a round
 * trip. The other modes avoid that by letting Postgres infer the types. `prepared-inferred` is for the statements that
 * each schema prepares for itself, since many of their uses are first uses.
 */
export type QueryMode = 'prepared' | 'prepared-inferred' | 'unprepared'

export type Settings = ReadonlyArray<readonly [name: string, value: string]>

/** Returns the statement that enters a tenant, for a given number of parameters. */
export type EnterSql = (parameterCount: number) => string

const NO_OID = 0
const TEXT_OID = 25
/** Postgres infers the type of a parameter with this oid, as it does for a parameter with none. */
const UNKNOWN_OID = 705
export const ENTER_PARAMETERS = 5
/** The position of the statement timeout among them. */
export const TIMEOUT_PARAMETER = 4
const PIPELINED_TIMEOUT_MS = 10

// The simple protocol is never used, because it would run a string of statements outside the batch's transaction.
export const PREPARED = { prepare: true, simple: false }
export const UNPREPARED = { prepare: false, simple: false }

const keepText = (): null => null

/** Calls of `set_config`, one for each pair of parameters after the first `from` and up to `to`. */
function buildSetConfigSql (from: number, to: number): string {
  return Array.from(
    { length: (to - from) / 2 },
    (_, index) => `pg_catalog.set_config($${from + 2 * index + 1}, $${from + 2 * index + 2}, true) is null`
  ).join(', ')
}

/**
 * The SQL function `enter` is defined in sql/system-tables.ts. `setsPathLast` is for tenants whose search paths differ.
 * Postgres would otherwise plan the rest of that function again for each of them.
 */
export function createEnterSql (systemSchema: string, setsPathLast = false): EnterSql {
  const call = `${identifier(systemSchema)}.enter($1, ${setsPathLast ? "''" : '$2'}, $3, $4, $5)`
  const texts: string[] = []
  function build (count: number): string {
    const settings = count === ENTER_PARAMETERS ? [] : [buildSetConfigSql(ENTER_PARAMETERS, count)]
    if (setsPathLast) settings.unshift("pg_catalog.set_config('search_path', $2, true) is null")
    // With further settings the call goes in FROM, so that it resets the session before they are set.
    return settings.length === 0 ? `select ${call}` : `select ${settings.join(', ')} from ${call}`
  }
  return (count) => (texts[count] ??= build(count))
}

/** Resets the session, and applies the binding until the transaction ends. */
export function buildEnterQuery (
  sql: ISql,
  { enterSql, enterParams }: Pick<Binding, 'enterSql' | 'enterParams'>
): PendingQuery<Row[]> {
  return sql.unsafe(enterSql(enterParams.length), enterParams.map((value) => sql.typed(value, TEXT_OID)), PREPARED)
}

/**
 * Enters the tenant with a short statement timeout, for a read that other tenants' statements wait behind. It sets no
 * lock timeout and is not read-only, because a function's `exception when others` would swallow those errors.
 */
export function buildLimitedEnterQuery (sql: ISql, binding: Binding): PendingQuery<Row[]> {
  const { enterSql, enterParams, timeout } = binding
  const limit = timeout === 0 ? PIPELINED_TIMEOUT_MS : Math.min(timeout, PIPELINED_TIMEOUT_MS)
  return buildEnterQuery(sql, { enterSql, enterParams: enterParams.with(TIMEOUT_PARAMETER, String(limit)) })
}

/** Applies the settings until the transaction ends. */
export function buildSettingsQuery (sql: ISql, settings: Settings): PendingQuery<Row[]> {
  return buildTextQuery(sql, `select ${buildSetConfigSql(0, settings.length * 2)}`, settings.flat())
}

/** An unprepared query whose parameters are all text. */
export function buildTextQuery (sql: ISql, text: string, params: ReadonlyArray<string | null>): PendingQuery<Row[]> {
  return sql.unsafe(text, params.map((value) => sql.typed(value, TEXT_OID)), UNPREPARED)
}

export function buildQuery (sql: ISql, text: string, request: QueryRequest, mode: QueryMode): PendingQuery<Row[]> {
  const params = request.isVerbatim === true
    ? request.params.map((value) => toVerbatimParameter(sql, value))
    : mode === 'prepared' ? request.params : request.params.map((value) => toInferredParameter(sql, value))
  const query = sql.unsafe<Row[]>(text, params as never[], mode === 'unprepared' ? UNPREPARED : PREPARED)
  // `values()` changes the query in place.
  if (request.asArrays) query.values()
  if (request.isVerbatim === true) query.parsers(keepText)
  return query
}

/**
 * Bytes go to a text column as they are, and to any other in hexadecimal. If they could be text, the driver must
 * therefore ask for the parameter's type.
 */
function toVerbatimParameter (sql: ISql, value: unknown): unknown {
  if (Buffer.isBuffer(value) && isUtf8(value) && !value.includes(0)) return sql.typed(new Bytes(value), NO_OID)
  return toInferredParameter(sql, value)
}

/** Converts only those values whose text means the same whichever type Postgres infers. */
function toInferredParameter (sql: ISql, value: unknown): unknown {
  if (value === null || typeof value === 'string') return sql.typed(value, UNKNOWN_OID)
  if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean') {
    return sql.typed(String(value), UNKNOWN_OID)
  }
  return value instanceof Uint8Array ? sql.typed(toByteaText(value), UNKNOWN_OID) : value
}

/** Like the driver, returns the result of a single statement as it is, and the results of several as a list. */
export function toResult (results: readonly unknown[]): unknown {
  return results.length === 1 ? results[0] : results
}
