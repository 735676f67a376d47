// FORCE ROW LEVEL SECURITY applies a table's policies to its owner too. The plugin's own work on a tenant's rows must
// not miss any, so where a policy could hide one, it lifts FORCE within its transaction. No other session sees that.
import { setTimeout as sleep } from 'node:timers/promises'
import { PostgresError, type ISql } from 'postgres'
import { MAX_DELAY } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { findProtection, type Relation } from '../sql/catalogue.js'
import { DEADLOCK, INSUFFICIENT_PRIVILEGE, LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'
import { toQualifiedName } from '../sql/identifiers.js'

export interface ForcedTable {
  readonly table: Relation
  /** Whether its policies show the current tenant all of its rows, and let it delete them. */
  readonly showsOwnRows: boolean
}

/** Every tenant's statements queue behind a request for an exclusive lock, so the first request is brief. */
export const FIRST_ATTEMPT_MS = 100

/** Picks the tables whose policies apply to the current user. */
export async function findForcedTables (sql: ISql, tables: readonly Relation[]): Promise<ForcedTable[]> {
  const rows = await sql<Array<{ oid: number, isOpen: boolean, restrictions: number }>>`
    select c.oid,
      exists (
        select from pg_policy
        where polrelid = c.oid and polpermissive and polcmd = '*' and polroles = '{0}'
          and pg_get_expr(polqual, polrelid) = 'true'
      ) as "isOpen",
      (
        select count(*)::int from pg_policy
        where polrelid = c.oid and not polpermissive and polcmd in ('*', 'r', 'd') and polname <> 'tenancy_delete'
      ) as restrictions
    from unnest(${tables.map(({ oid }) => oid)}::oid[]) as c (oid) where row_security_active(c.oid)`
  const byOid = new Map(rows.map((row) => [row.oid, row]))
  return tables.flatMap((table) => {
    const row = byOid.get(table.oid)
    if (row === undefined) return []
    // A protected table has one restriction at least, which is the tenant policy or the sharing policy.
    return { table, showsOwnRows: row.isOpen && row.restrictions === 1 && findProtection(table)?.isNarrower === false }
  })
}

const buildAlterSql = (tables: readonly Relation[], action: string): string =>
  tables.map((table) => `alter table ${toQualifiedName(table)} ${action} row level security`).join(';\n')

/** Undoes `liftForce` and all that has followed it, and so releases the tables before the transaction ends. */
export const UNDO_LIFT_SQL = 'rollback to lifting'

/**
 * Lifts FORCE, which locks the tables against all other use. Each attempt to lock them waits twice as long as the one
 * before, up to `lockTimeout`, where 0 means no limit.
 */
export async function liftForce (sql: ISql, tables: readonly Relation[], lockTimeout: number): Promise<void> {
  const names = tables.map(({ name }) => quote(name)).join(', ')
  const longest = lockTimeout === 0 ? MAX_DELAY : lockTimeout
  await sql.unsafe('savepoint lifting')
  for (let wait = Math.min(FIRST_ATTEMPT_MS, longest); ; wait = Math.min(2 * wait, longest)) {
    const lift = `set local lock_timeout = ${wait}; ${buildAlterSql(tables, 'no force')};
      set local lock_timeout = ${lockTimeout}`
    const cause = await sql.unsafe(lift).then(() => undefined, (error: unknown) => error)
    if (cause === undefined) return
    if (!(cause instanceof PostgresError)) throw cause
    if (cause.code === INSUFFICIENT_PRIVILEGE) {
      const message = `Policies may hide rows of ${names} from the user of url. Make that user the tables' owner`
      throw new TenancyError('BAD_OPTION', message, { cause })
    }
    if (cause.code !== LOCK_NOT_AVAILABLE && cause.code !== DEADLOCK) throw cause
    await sql.unsafe(UNDO_LIFT_SQL)
    if (wait === longest) {
      const message = `The forced policies of ${names} may hide rows, and the tables were too busy to lock. ` +
        'Try again, or remove FORCE ROW LEVEL SECURITY'
      throw new TenancyError('DATABASE_BUSY', message, { cause, retryAfter: 1 })
    }
    await sleep(FIRST_ATTEMPT_MS)
  }
}

/** Runs the work with FORCE lifted. The tables stay locked until the transaction ends. */
export async function withoutForce<T> (
  sql: ISql,
  tables: readonly Relation[],
  lockTimeout: number,
  work: () => Promise<T>
): Promise<T> {
  if (tables.length === 0) return await work()
  await liftForce(sql, tables, lockTimeout)
  const result = await work()
  // A table with deferred checks still pending cannot be altered.
  await sql.unsafe(`set constraints all immediate; ${buildAlterSql(tables, 'force')}`)
  return result
}
