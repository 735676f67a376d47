import { PostgresError, type Sql } from 'postgres'
import type { Binding } from './bindings.js'
import type { Connection } from './connection.js'
import { sendableOf, type Sendable } from './raw-sql.js'
import { transact } from './transaction.js'
import { assertBindingLive, enterFaultOf, enterQuery, queryOf, refusalOf, resultOf, vetoesFor, vetoQueries, type Request } from './wire.js'

/** How a prepared statement fails once a migration has changed a type that it takes or returns. */
const STALE: readonly string[] = ['0A000', '42883', '42804', '42846', '26000', '22003', '22P02']

/** Sends one statement behind its binding, in one round trip and one implicit transaction. */
export async function runStatement (pending: Binding | Promise<Binding>, request: Request): Promise<unknown> {
  const sendable = sendableOf(request.text)
  const binding = pending instanceof Promise ? await pending : pending
  if (sendable.mayCommit) return await transact(binding, '', 0, async (transaction) => await transaction.run(request, binding.contexts))

  const { server } = binding
  const taken = server.take(binding.holder, binding)
  const connection = taken instanceof Promise ? await taken : taken
  let isReusable = true
  try {
    assertBindingLive(binding)
    if (sendable.isSolo && binding.life === null) return await runSolo(connection.sql, binding, request)
    const prepare = binding.canPrepare && sendable.isPlain
    const end = sendable.statements.length + 1
    try {
      return resultOf((await send(connection, binding, sendable, request, prepare)).slice(1, end))
    } catch (error) {
      // The whole batch has been rolled back, so it is safe to send again. An error inside a function is no stale plan.
      const isStale = error instanceof PostgresError && error.index === 1 && STALE.includes(error.code) && !/function/.test(error.where ?? '')
      if (!prepare || !isStale) throw error
      return resultOf((await send(connection, binding, sendable, request, false)).slice(1, end))
    }
  } catch (error) {
    const fault = connection.faultOf(error) ?? enterFaultOf(error, 0)
    isReusable = fault === undefined
    throw fault ?? refusalOf(error, vetoesFor(binding, binding.contexts)) ?? error
  } finally {
    server.budget.give(connection, isReusable)
  }
}

function send (connection: Connection, binding: Binding, { statements }: Sendable, request: Request, prepare: boolean): Promise<unknown[]> {
  const { sql } = connection
  const batch = sql.batch([enterQuery(sql, binding), ...statements.map((text) => queryOf(sql, text, request, prepare)), ...vetoQueries(sql, vetoesFor(binding, binding.contexts))])
  return connection.watch(batch, binding.timeout * statements.length)
}

/** For the owner's VACUUM and its kin, which Postgres refuses in a batch. */
async function runSolo (sql: Sql, binding: Binding, request: Request): Promise<unknown> {
  await enterQuery(sql, binding)
  return await queryOf(sql, request.text, request, false)
}
