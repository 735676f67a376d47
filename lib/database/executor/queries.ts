import { PostgresError, type ISql, type PendingQuery, type Row } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { lockTrap, trappedRelation } from './blocked-relations.js'
import { identifier } from '../../shared/postgres/quote.js'
import { NO_CONTEXT_MARK, SHARING_POLICY } from '../../shared/postgres/session-settings.js'
import { vetoesOf } from '../security/missing-policies.js'
import { NO_SUCH_SCHEMA } from '../sql/system-tables.js'
import type { Binding } from './bindings.js'

/** A statement as Drizzle asks for it. */
export interface Request {
  readonly text: string
  readonly params: readonly unknown[]
  /** Rows as arrays of values, and not as objects. */
  readonly asArrays: boolean
}

const UNDEFINED_OBJECT = '42704'
const TEXT = 25
/** Postgres infers a parameter of this type just as it does one with none. */
const UNKNOWN = 705
/** Never the simple protocol, which would run a string of several statements outside the batch's transaction. */
const PREPARED = { prepare: true, simple: false }
const UNPREPARED = { prepare: false, simple: false }

export type Settings = ReadonlyArray<readonly [name: string, value: string]>

/** The statement that binds, for so many parameters. */
export type EnterSql = (count: number) => string

const ENTER_PARAMETERS = 5

function setConfigs (from: number, to: number): string {
  return Array.from(
    { length: (to - from) / 2 },
    (_, index) => `pg_catalog.set_config($${from + 2 * index + 1}, $${from + 2 * index + 2}, true) is null`
  ).join(', ')
}

/** With further settings the function goes in FROM, so that it has cleared the session before they are made. */
export function enterSqlFor (systemSchema: string): EnterSql {
  const call = `${identifier(systemSchema)}.enter($1, $2, $3, $4, $5)`
  const texts: string[] = []
  return (count) =>
    (texts[count] ??=
      count === ENTER_PARAMETERS ? `select ${call}` : `select ${setConfigs(ENTER_PARAMETERS, count)} from ${call}`)
}

export function enterQuery (sql: ISql, { enterSql, enterWith }: Binding): PendingQuery<Row[]> {
  return sql.unsafe(enterSql(enterWith.length), enterWith.map((value) => sql.typed(value, TEXT)), PREPARED)
}

export function settingsQuery (sql: ISql, settings: Settings): PendingQuery<Row[]> {
  return sql.unsafe(
    `select ${setConfigs(0, 2 * settings.length)}`,
    settings.flat().map((value) => sql.typed(value, TEXT)),
    UNPREPARED
  )
}

export function queryOf (
  sql: ISql,
  text: string,
  { params, asArrays }: Request,
  prepare: boolean
): PendingQuery<Row[]> {
  const query = sql.unsafe<Row[]>(
    text,
    (prepare ? params : params.map((value) => inferred(sql, value))) as never[],
    prepare ? PREPARED : UNPREPARED
  )
  // This marks the query and returns it.
  if (asArrays) query.values()
  return query
}

/**
 * Prepared, and with the values as an unprepared statement sends them, so that its first use takes no further round
 * trip.
 */
export function schemaQueryOf (sql: ISql, text: string, { params, asArrays }: Request): PendingQuery<Row[]> {
  const query = sql.unsafe<Row[]>(text, params.map((value) => inferred(sql, value)) as never[], PREPARED)
  if (asArrays) query.values()
  return query
}

/**
 * The driver spends a round trip asking for the types of an unprepared statement's parameters, unless each has one.
 * These values read the same as text whatever their type turns out to be; Drizzle has made text of dates, JSON and
 * arrays.
 */
function inferred (sql: ISql, value: unknown): unknown {
  if (value === null || typeof value === 'string') return sql.typed(value, UNKNOWN)
  if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean') {
    return sql.typed(String(value), UNKNOWN)
  }
  return value instanceof Uint8Array ? sql.typed(`\\x${Buffer.from(value).toString('hex')}`, UNKNOWN) : value
}

/**
 * Relations that a statement must not use, as the inside of an SQL list of their oids, and what it fails with if it
 * does.
 */
export interface Veto {
  readonly relations: string
  readonly error: Error
}

const NO_VETOES: readonly Veto[] = []

export function vetoesFor ({ veto, gaps }: Binding, contexts: ScopeContexts | undefined): readonly Veto[] {
  if (veto === undefined && gaps === undefined) return NO_VETOES
  const sharing =
    veto === undefined
      ? []
      : [{ relations: `select polrelid from pg_catalog.pg_policy where polname = '${SHARING_POLICY}'`, error: veto }]
  return [...sharing, ...vetoesOf(gaps ?? [], contexts)]
}

/**
 * These go after a batch's statements. A policy could not do their work, since it is not evaluated for an empty table.
 */
export function vetoQueries (sql: ISql, vetoes: readonly Veto[]): Array<PendingQuery<Row[]>> {
  return vetoes.map(({ relations }, index) => sql.unsafe(lockTrap(`veto ${index}`, relations), [], UNPREPARED))
}

/** The error that it stands for, if Postgres failed the statement on our behalf. */
export function refusalOf (error: unknown, vetoes: readonly Veto[]): Error | undefined {
  if (!(error instanceof PostgresError)) return undefined
  const context =
    error.code === UNDEFINED_OBJECT ? /^\w+/.exec(error.message.split(NO_CONTEXT_MARK)[1] ?? '')?.[0] : undefined
  if (context !== undefined) {
    return new TenancyError(
      'NO_CONTEXT',
      `A table in this query needs the context ${context}. Set it with useContext() or withContext()`,
      { cause: error }
    )
  }
  return vetoes.find((_, index) => trappedRelation(error, `veto ${index}`) !== undefined)?.error
}

/** A coded error if it was the binding that failed, at that place in its batch. */
export function enterFaultOf (error: unknown, index: number): TenancyError | undefined {
  if (!(error instanceof PostgresError) || error.index !== index) return undefined
  const message =
    error.code === NO_SUCH_SCHEMA
      ? "This tenant's schema is missing"
      : "This tenant's database is not set up. Run the migrations"
  return new TenancyError('NOT_PROVISIONED', message, { cause: error })
}

/** As the driver does: one statement's result, or a list of them for several. */
export function resultOf (results: readonly unknown[]): unknown {
  return results.length === 1 ? results[0] : results
}

export function assertBindingLive ({ handle }: Binding): void {
  handle?.assertLive()
}
