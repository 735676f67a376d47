// Each database has its own copy of the shared tables. This finds the copies that differ from the central one.
import type { ISql } from 'postgres'
import { hasCode } from '../../shared/errors.js'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { readChecksum } from '../replication/snapshot.js'
import { hasReplicatedTables } from '../replication/tables.js'
import { TEXT_SETTINGS_SQL } from '../sql/text-settings.js'
import { findSharedTable } from '../security/common-grants.js'
import { listSome } from '../security/table-privileges.js'
import { DEFAULT_SERVER, type SharedRelation } from '../settings.js'
import { isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import type { Problem } from '../types.js'
import { checkEach, groupBy, toUnreachable, type Subject } from './subjects.js'

interface Column {
  /** Quoted. */
  readonly name: string
  readonly type: string
  /** Whether it looks like the time of a write or a random id, which one migration fills differently in each copy. */
  readonly isVolatile: boolean
}

interface Copy {
  readonly isReplicated: boolean
  readonly columns: readonly Column[]
  /** Absent for a view, and for a table that tenants write, each database's to its own copy. */
  readonly rows?: { readonly count: string, readonly checksum: string | null }
}

/** By `schema.name`. */
type SharedCopies = ReadonlyMap<string, Copy>

const VOLATILE_DEFAULT = String.raw`(now|_timestamp|uuid\w*|random\w*)\(|\m(current_|local)(time|date)`

async function readCopy (sql: ISql, relation: Relation, { isWritable, isReplicated }: SharedRelation): Promise<Copy> {
  const columns = await sql<Column[]>`
    select quote_ident(attname) as name, typname::text as type,
      coalesce(pg_get_expr(adbin, adrelid) ~* ${VOLATILE_DEFAULT}, false)
        or (typcategory = 'D' and attname ~* 'creat|insert|updat|modif')
        or (typname = 'uuid' and exists (
          select from pg_constraint where conrelid = attrelid and contype = 'f' and attnum = any (conkey)
        )) as "isVolatile"
    from pg_attribute join pg_type t on t.oid = atttypid left join pg_attrdef on adrelid = attrelid and adnum = attnum
    where attrelid = ${relation.oid} and attnum > 0 and not attisdropped order by attname`
  if (!isTable(relation) || isWritable) return { isReplicated, columns }
  const compared = columns.filter(({ isVolatile }) => isReplicated || !isVolatile).map(({ name }) => name).join(', ')
  // A sum of the rows' hashes does not depend on their order.
  const hash = `encode(sha256(convert_to(row(${compared})::text, 'UTF8')), 'hex')`
  const [rows] = await sql.unsafe<Array<Copy['rows'] & object>>(`
    select count(*)::text as count, sum(('x' || left(${hash}, 16))::bit(64)::bigint)::text as checksum
    from ${toQualifiedName(relation)}`)
  return { isReplicated, columns, rows }
}

async function readSharedCopies (
  cluster: Cluster,
  location: Pick<Location, 'server' | 'database'>
): Promise<SharedCopies> {
  const { settings } = cluster
  const schemas = [...settings.sharedSchemas, ...settings.sharedTables.flatMap(({ schema }) => schema ?? [])]
  const prelude = `${cluster.lockTimeoutSql}; ${TEXT_SETTINGS_SQL}`
  return await cluster.getServer(location.server).withTransaction(location, prelude, async (sql) => {
    const copies = new Map<string, Copy>()
    for (const relation of await listRelations(sql, schemas, null, { skipsLockedPolicies: true })) {
      const shared = relation.kind === 'S' ? undefined : findSharedTable(settings, relation)
      if (shared === undefined) continue
      const copy = await readCopy(sql, relation, shared)
      copies.set(`${relation.schema}.${relation.name}`, copy)
    }
    return copies
  })
}

function describeDifference (copy: Copy | undefined, central: Copy): string | undefined {
  if (copy === undefined) return 'is missing'
  const [own, wanted] = [copy, central].map(({ columns }) => columns.map(({ name, type }) => `${name} ${type}`))
  const differences = [
    ...wanted?.filter((column) => !own?.includes(column)).map((column) => `lacks the column ${column}`) ?? [],
    ...own?.filter((column) => !wanted?.includes(column)).map((column) => `has the column ${column}`) ?? []
  ]
  if (differences.length > 0) return listSome(differences)
  if (copy.rows === undefined || central.rows === undefined) return undefined
  if (copy.rows.count !== central.rows.count) return `has ${copy.rows.count} rows, and not ${central.rows.count}`
  return copy.rows.checksum === central.rows.checksum ? undefined : 'has other values in its rows'
}

function compareSharedCopies (
  copies: SharedCopies,
  central: SharedCopies,
  about: Pick<Problem, 'subject' | 'tenantId'>
): Problem[] {
  return [...central].flatMap(([name, original]): Problem[] => {
    const difference = describeDifference(copies.get(name), original)
    if (difference === undefined) return []
    return [{
      kind: 'drifted',
      ...about,
      message: `Unlike the central one, the shared table ${printable(name)} of ${about.subject} ${difference}`,
      cure: original.isReplicated
        ? 'Run replicate, which copies the rows or says what prevents that'
        : 'Make the copies the same with a migration in sharedMigrations, which reaches every database. ' +
          'A change through central.db reaches only the central one, unless the table is in sharedTables.replicate'
    }]
  })
}

/** Finds a table of `sharedTables.replicate` that cannot be replicated. */
export async function checkReplicatedTables (cluster: Cluster): Promise<Problem[]> {
  if (!hasReplicatedTables(cluster.settings)) return []
  const subject = 'sharedTables.replicate'
  return await readChecksum(cluster).then(() => [], (error: Error): Problem[] => hasCode(error, 'BAD_OPTION')
    ? [{ kind: 'drifted', subject, message: error.message, cure: 'Correct the table or the list, and run replicate' }]
    : [toUnreachable(subject, error)])
}

/** Compares each database other than the central one with it, through one of its subjects. */
export async function checkSharedCopies (cluster: Cluster, subjects: readonly Subject[]): Promise<Problem[]> {
  const elsewhere = subjects.filter(({ placement: { server, database } }) => server !== DEFAULT_SERVER || database)
  if (elsewhere.length === 0 || cluster.settings.sharedTables.length === 0) return []
  let central: Promise<SharedCopies> | undefined
  const databases = groupBy(elsewhere, ({ server, database }) => JSON.stringify([server, database]))
  return await checkEach(databases.flatMap(([first]) => first ?? []), async ({ placement, about }) => {
    const original = await (central ??= readSharedCopies(cluster, { server: DEFAULT_SERVER, database: null }))
    const holder = placement.database === null ? { subject: `the server ${placement.server}` } : about
    return compareSharedCopies(await readSharedCopies(cluster, placement), original, holder)
  })
}
