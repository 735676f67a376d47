import type { Sql, TransactionSql } from 'postgres'

/**
 * Runs work in a transaction. It is read committed whatever the database's default is, so that a statement which waited
 * for a lock sees what the lock's holder wrote. The server ends the transaction if the client stalls, so its locks are
 * freed.
 */
export async function transaction<T> (sql: Sql, work: (tx: TransactionSql) => Promise<T>): Promise<T> {
  const { result } = await sql.begin('isolation level read committed', async (tx) => {
    await tx`set local idle_in_transaction_session_timeout = '5s'`
    return { result: await work(tx) }
  })
  return result
}
