import { PostgresError, type Sql } from 'postgres'
import type { Connection } from '../pool/connection.js'
import type { Binding } from './bindings.js'
import { sendableOf, type Sendable } from './raw-sql.js'
import { transact } from './transaction.js'
import {
  assertBindingLive,
  enterFaultOf,
  enterQuery,
  queryOf,
  refusalOf,
  resultOf,
  schemaQueryOf,
  vetoesFor,
  vetoQueries,
  type Request
} from './queries.js'

/** How a prepared statement fails once a migration has changed a type that it takes or returns. */
const STALE: readonly string[] = ['0A000', '42883', '42804', '42846', '26000', '22003', '22P02']
/** And once it has dropped that type. The code is that of any internal error. */
const DROPPED_TYPE = /^cache lookup failed for type|^type with OID \d+ does not exist/

/** Sends one statement behind its binding, in one round trip and one implicit transaction. */
export async function runStatement (pending: Binding | Promise<Binding>, request: Request): Promise<unknown> {
  const sendable = sendableOf(request.text)
  const binding = pending instanceof Promise ? await pending : pending
  if (binding.transaction !== undefined) return await binding.transaction.run(request, binding.contexts)
  if (sendable.mayCommit) {
    return await transact(binding, '', 0, async (transaction) => await transaction.run(request, binding.contexts))
  }

  const { server, home } = binding
  const taken = server.take(binding.holder, binding, home?.connection)
  const connection = taken instanceof Promise ? await taken : taken
  let isReusable = true
  try {
    assertBindingLive(binding)
    if (sendable.isSolo && binding.handle === null) return await runSolo(connection.sql, binding, request)
    const prepare = binding.canPrepare && sendable.isPlain
    try {
      return await send(connection, binding, sendable, request, prepare)
    } catch (error) {
      // The whole batch has been rolled back, so it is safe to send again.
      if (!prepare || !isStale(error)) throw error
      return await send(connection, binding, sendable, request, false)
    }
  } catch (error) {
    const fault = connection.faultOf(error) ?? enterFaultOf(error, 0)
    isReusable = fault === undefined
    throw fault ?? refusalOf(error, vetoesFor(binding, binding.contexts)) ?? error
  } finally {
    server.budget.give(connection, isReusable)
  }
}

/** An error inside a function is no stale plan. */
function isStale (error: unknown): boolean {
  return (
    error instanceof PostgresError &&
    error.index === 1 &&
    (STALE.includes(error.code) || DROPPED_TYPE.test(error.message)) &&
    !/function/.test(error.where ?? '')
  )
}

function send (
  connection: Connection,
  binding: Binding,
  { statements }: Sendable,
  request: Request,
  prepare: boolean
): Promise<unknown> {
  const { sql } = connection
  const { home } = binding
  const queries = [enterQuery(sql, binding)]
  for (const text of statements) {
    const own = prepare ? home?.preparedOn(connection, text) : undefined
    queries.push(
      own === undefined ? queryOf(sql, text, request, prepare && home === undefined) : schemaQueryOf(sql, own, request)
    )
  }
  queries.push(...vetoQueries(sql, vetoesFor(binding, binding.contexts)))
  return connection.watch(sql.batch(queries), binding.timeout * statements.length, (results) =>
    resultOf(results.slice(1, statements.length + 1))
  )
}

/** For the owner's VACUUM and its kin, which Postgres refuses in a batch. */
async function runSolo (sql: Sql, binding: Binding, request: Request): Promise<unknown> {
  await enterQuery(sql, binding)
  return await queryOf(sql, request.text, request, false)
}
