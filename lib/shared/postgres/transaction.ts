import type { Sql, TransactionSql } from 'postgres'

/**
 * Read committed whatever the database's default is, so that a statement which waited for a lock sees what its holder
 * wrote. The server ends the transaction of a client that has gone silent, which would otherwise keep its locks.
 */
export async function transaction<T> (sql: Sql, work: (tx: TransactionSql) => Promise<T>): Promise<T> {
  const { result } = await sql.begin('isolation level read committed', async (tx) => {
    await tx`set local idle_in_transaction_session_timeout = '5s'`
    return { result: await work(tx) }
  })
  return result
}
