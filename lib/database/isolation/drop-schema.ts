// Drops a tenant's schema. Postgres takes a lock for every object that a transaction drops, from a table of limited
// size that all sessions share. So a large schema is emptied in several transactions first.
import { PostgresError, type ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { listOutsideDependents } from '../sql/catalogue.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'

/** A table takes from ten to fifty locks, and the default settings allow several thousand. */
const BATCH_SIZE = 40
const OUT_OF_LOCKS = '53200'

/**
 * One DROP for each object, in an order in which each takes few others with it. Later objects come first, because they
 * tend to depend on earlier ones. The ledger stays until the end, as the sign that the schema is a tenant's.
 */
const DROPS_SQL = `
  with own as (
    select classid, objid from pg_depend d
    where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace($1)
      and not exists (select from pg_depend where classid = d.classid and objid = d.objid and deptype in ('e', 'i'))
  ), relations as (
    select c.oid, relkind, relispartition, format('%s.%I', $1::text, relname) as name
    from own join pg_class c on classid = 'pg_class'::regclass and c.oid = objid where relname <> '${SCHEMA_LEDGER}'
  ), drops as (
    select oid, case
        when relkind in ('v', 'm') then 1
        when relispartition and relkind <> 'p' and oid not in (select confrelid from pg_constraint where contype = 'f')
          then 2
        when relispartition then 4 when relkind = 'S' then 6 else 5
      end as stage,
      format('drop %s if exists %s cascade', case relkind
        when 'v' then 'view' when 'm' then 'materialized view' when 'S' then 'sequence' when 'f' then 'foreign table'
        else 'table'
      end, name) as statement
    from relations
    union all
    select k.oid, 3, format('alter table if exists %s drop constraint if exists %I', name, conname)
    from relations r join pg_constraint k on conrelid = r.oid and contype = 'f' and conparentid = 0
    union all
    select objid, 7, format('drop %s if exists %s cascade', case classid
        when 'pg_proc'::regclass then 'routine' else 'type'
      end, (pg_identify_object(classid, objid, 0)).identity)
    from own where classid in ('pg_proc'::regclass, 'pg_type'::regclass)
  )
  select statement from drops order by stage, oid desc`

/** Dropping an extension would drop other tenants' columns of its types. If it cannot be moved, the purge fails. */
async function moveExtensions (sql: ISql, from: string, to: string): Promise<void> {
  const extensions = await sql.unsafe<Array<{ name: string }>>(
    `select extname::text as name from pg_extension where extnamespace = to_regnamespace(${literal(identifier(from))})`
  )
  for (const { name } of extensions) {
    await sql.unsafe(`alter extension ${identifier(name)} set schema ${identifier(to)}`)
  }
}

async function assertNoOutsideDependents (sql: ISql, schema: string): Promise<void> {
  const dependents = (await listOutsideDependents(sql, schema)).map(quote).join(', ')
  if (dependents === '') return
  throw new Error(`Dropping the schema ${quote(schema)} would also drop ${dependents}. Change those first`)
}

/**
 * Drops the schema, and then its tenant's own role. The next call finishes an interrupted one. `beforeCommit` can fail
 * each of the transactions that drop the schema.
 */
export async function dropSchema (
  cluster: Cluster,
  location: Location,
  beforeCommit?: (sql: ISql) => Promise<void>
): Promise<void> {
  await dropObjects(cluster, location, beforeCommit)
  await cluster.ownRoles.dropUnused(cluster.getServer(location.server))
}

async function dropObjects (
  cluster: Cluster,
  location: Location,
  beforeCommit?: (sql: ISql) => Promise<void>
): Promise<void> {
  const { schema } = location
  const [extensionSchema = 'public'] = cluster.settings.sharedSchemas
  const dropRest = `drop schema if exists ${identifier(schema)} cascade`
  const inTransaction = async <T>(work: (sql: ISql) => Promise<T>): Promise<T> =>
    await cluster.getServer(location.server).withTransaction(location, cluster.lockTimeoutSql, async (sql) => {
      const result = await work(sql)
      await beforeCommit?.(sql)
      return result
    })

  async function runBatch (statements: readonly string[]): Promise<void> {
    try {
      await inTransaction(async (sql) => await sql.unsafe(statements.join(';\n')))
    } catch (cause) {
      if (!(cause instanceof PostgresError) || cause.code !== OUT_OF_LOCKS) throw cause
      if (statements.length > 1) {
        for (const statement of statements) await runBatch([statement])
        return
      }
      const problem = `Postgres has too few locks for ${quote(statements[0])}`
      throw new Error(`${problem}. Raise max_locks_per_transaction, restart the server and purge again`, { cause })
    }
  }

  const drops = await inTransaction(async (sql) => {
    await moveExtensions(sql, schema, extensionSchema)
    await assertNoOutsideDependents(sql, schema)
    const found = await sql.unsafe<Array<{ statement: string }>>(DROPS_SQL, [identifier(schema)])
    if (found.length > BATCH_SIZE) return found.map(({ statement }) => statement)
    await sql.unsafe(dropRest)
    return undefined
  })
  if (drops === undefined) return
  for (let start = 0; start < drops.length; start += BATCH_SIZE) await runBatch(drops.slice(start, start + BATCH_SIZE))
  await inTransaction(async (sql) => await assertNoOutsideDependents(sql, schema))
  await runBatch([dropRest])
}
