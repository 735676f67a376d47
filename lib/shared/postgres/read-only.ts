// Recognises a connection that cannot write, as after a failover: it leads to a standby, or it was opened while the
// database was read-only. Only a new connection can find out whether its address leads to a primary again.
import { PostgresError, type ISql, type Options } from 'postgres'

/** How long such a connection goes on serving reads before it is replaced. */
export const READ_ONLY_LIFETIME_MS = 1000

const READ_ONLY_TRANSACTION = '25006'
const READ_ONLY_TARGETS: readonly unknown[] = ['read-only', 'standby', 'prefer-standby']

export async function isReadOnly (sql: ISql): Promise<boolean> {
  return (await sql`select where pg_catalog.current_setting('transaction_read_only') = 'on'`).count > 0
}

export function isRefusedWrite (error: unknown): boolean {
  return error instanceof PostgresError && error.code === READ_ONLY_TRANSACTION
}

/** For the driver's `onparameter`. Postgres reports these two settings on connecting, and whenever they change. */
export function reportsReadOnly (name: string, value: unknown): boolean {
  return value === 'on' && (name === 'in_hot_standby' || name === 'default_transaction_read_only')
}

/** Whether the app has asked for a server that cannot write. Pass a client's `options`, which include its URL's. */
export function expectsReadOnly (options: Pick<Options, 'target_session_attrs'>): boolean {
  return READ_ONLY_TARGETS.includes(options.target_session_attrs)
}

export function serverIsReadOnly (): Error {
  return new Error('The server is read-only')
}
