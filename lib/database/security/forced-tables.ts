// FORCE ROW LEVEL SECURITY applies a table's policies to its owner too. The plugin's own work on a tenant's rows must
// not miss any, so where a policy could hide one, it lifts FORCE within its transaction. No other session sees that.
import { setTimeout as sleep } from 'node:timers/promises'
import { PostgresError, type ISql } from 'postgres'
import { MAX_DELAY } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { findProtection, type Relation } from '../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE, LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'
import { toQualifiedName } from '../sql/identifiers.js'

export interface ForcedTable {
  readonly table: Relation
  /** Whether its policies show the current tenant all of its rows, and let it delete them. */
  readonly showsOwnRows: boolean
}

/** Every tenant's statements queue behind a request for an exclusive lock, so the first request is brief. */
export const FIRST_ATTEMPT_MS = 100
const DEADLOCK = '40P01'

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
    return { table, showsOwnRows: row.isOpen && row.restrictions === 1 && findProtection(table) !== undefined }
  })
}

/**
 * Runs the work with the tables locked against all other use. Each attempt to lock them waits twice as long as the one
 * before, up to `lockTimeout`, where 0 means no limit.
 */
export async function withoutForce<T> (
  sql: ISql,
  tables: readonly Relation[],
  lockTimeout: number,
  work: () => Promise<T>
): Promise<T> {
  if (tables.length === 0) return await work()
  const alterAll = (action: string): string =>
    tables.map((table) => `alter table ${toQualifiedName(table)} ${action} row level security`).join(';\n')
  const names = tables.map(({ name }) => quote(name)).join(', ')
  const longest = lockTimeout === 0 ? MAX_DELAY : lockTimeout
  await sql.unsafe('savepoint lifting')
  for (let wait = Math.min(FIRST_ATTEMPT_MS, longest); ; wait = Math.min(2 * wait, longest)) {
    const lift = `set local lock_timeout = ${wait}; ${alterAll('no force')}; set local lock_timeout = ${lockTimeout}`
    const cause = await sql.unsafe(lift).then(() => undefined, (error: unknown) => error)
    if (cause === undefined) break
    if (!(cause instanceof PostgresError)) throw cause
    if (cause.code === INSUFFICIENT_PRIVILEGE) {
      const message = `Policies may hide rows of ${names} from the user of url. Make that user the tables' owner`
      throw new TenancyError('BAD_OPTION', message, { cause })
    }
    if (cause.code !== LOCK_NOT_AVAILABLE && cause.code !== DEADLOCK) throw cause
    await sql.unsafe('rollback to lifting')
    if (wait === longest) {
      const message = `The forced policies of ${names} may hide rows, and the tables were too busy to lock. ` +
        'Try again, or remove FORCE ROW LEVEL SECURITY'
      throw new TenancyError('DATABASE_BUSY', message, { cause, retryAfter: 1 })
    }
    await sleep(FIRST_ATTEMPT_MS)
  }
  const result = await work()
  // A table with deferred checks still pending cannot be altered.
  await sql.unsafe(`set constraints all immediate; ${alterAll('force')}`)
  return result
}
