// What a session needs from the installed version of Drizzle. v0/ provides it for 0.45, and v1/ for 1.x.
import type { Query } from 'drizzle-orm'
import type { PgDialect } from 'drizzle-orm/pg-core'
import type { Executor } from '../../executor/executor.js'

/** What all sessions for one Drizzle schema have in common. */
export interface SessionConfig {
  readonly dialect: PgDialect
  /** The tables and their relations, in the form that the version's constructors take. */
  readonly schema: unknown
  /** After the executor come the arguments of Drizzle's `session.prepareQuery`, which differ between versions. */
  prepareQuery (executor: Executor, query: Query, ...others: unknown[]): unknown
}
