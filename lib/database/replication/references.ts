// Finds the rows that a replica must keep although the central database no longer has them. A changed primary key looks
// like a deleted row, so following ON DELETE CASCADE could destroy rows that the central database would have kept.
import type { ISql } from 'postgres'
import { findForcedTables, withoutForce } from '../security/forced-tables.js'
import { listRelations } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { buildKeySql, type Table } from './tables.js'

/** For each table, some of its rows by `buildKeySql`. */
export type RowKeys = ReadonlyMap<Table, readonly string[]>

export interface ReferencedRows {
  readonly keys: RowKeys
  /** The names of the tables that refer to them, other than replicated ones. */
  readonly referrers: readonly string[]
}

interface ForeignKey {
  readonly parentOid: number
  readonly childOid: number
  readonly schema: string
  readonly name: string
  /** SQL that joins the child `c` to the parent `p`. */
  readonly condition: string
}

async function listForeignKeys (sql: ISql, parents: readonly Table[]): Promise<ForeignKey[]> {
  // A partition's copy of its parent's constraint is left out. A key may also point at one partition of a table.
  return await sql<ForeignKey[]>`
    select parent.oid as "parentOid", conrelid as "childOid", nspname::text as schema, relname::text as name, (
      select string_agg(format('c.%I = p.%I', ca.attname, pa.attname), ' and ')
      from unnest(conkey, confkey) as pair (child_column, parent_column)
      join pg_attribute ca on ca.attrelid = conrelid and ca.attnum = child_column
      join pg_attribute pa on pa.attrelid = confrelid and pa.attnum = parent_column
    ) as condition
    from unnest(${parents.map(({ oid }) => oid)}::oid[]) as parent (oid)
    join pg_constraint on contype = 'f' and conparentid = 0
      and (confrelid = parent.oid or confrelid in (select relid from pg_partition_tree(parent.oid)))
    join pg_class c on c.oid = conrelid join pg_namespace n on n.oid = relnamespace
    order by 3, 4`
}

/** `obsolete` has an entry for each replicated table. Its rows must be locked, so that they get no new references. */
export async function findReferencedRows (
  sql: ISql,
  obsolete: RowKeys,
  lockTimeout: number
): Promise<ReferencedRows> {
  const tables = [...obsolete.keys()]
  const kept = new Map(tables.map((table): [Table, string[]] => [table, []]))
  const parents = tables.filter((table) => obsolete.get(table)?.length !== 0)
  if (parents.length === 0) return { keys: kept, referrers: [] }
  const findTable = (oid: number): Table | undefined => tables.find((table) => table.oid === oid)

  /** Resolves to whether it found more rows to keep. */
  async function keepReferenced (foreignKey: ForeignKey): Promise<boolean> {
    const parent = findTable(foreignKey.parentOid) as Table
    const child = findTable(foreignKey.childOid)
    const known = new Set(kept.get(parent))
    const candidates = obsolete.get(parent)?.filter((key) => !known.has(key)) ?? []
    if (candidates.length === 0) return false
    // Of a replicated table only the kept rows count. The others are about to be deleted, or made like the central
    // ones.
    const isKept = child === undefined ? '' : `and ${buildKeySql(child, 'c')} in (select unnest($2::text[]))`
    const found = await sql.unsafe<Array<{ key: string }>>(`
      select ${buildKeySql(parent, 'p')} as key from ${parent.name} p
      where ${buildKeySql(parent, 'p')} in (select unnest($1::text[]))
        and exists (select from ${toQualifiedName(foreignKey)} c where ${foreignKey.condition} ${isKept})`,
    child === undefined ? [candidates] : [candidates, kept.get(child) ?? []])
    kept.set(parent, [...known, ...found.map(({ key }) => key)])
    return found.length > 0
  }

  const foreignKeys = await listForeignKeys(sql, parents)
  const outer = foreignKeys.filter(({ childOid }) => findTable(childOid) === undefined)
  const children = await listRelations(sql, outer.map(({ schema }) => schema), null, {
    only: outer.map(({ childOid }) => childOid)
  })
  const forced = (await findForcedTables(sql, children)).map(({ table }) => table)
  const referrers: string[] = []
  await sql.unsafe('savepoint searching')
  await withoutForce(sql, forced, lockTimeout, async () => {
    for (const each of outer) if (await keepReferenced(each)) referrers.push(`${each.schema}.${each.name}`)
  })
  // This releases the locks on the tenants' tables.
  await sql.unsafe('rollback to searching')

  const inner = foreignKeys.filter(({ childOid }) => findTable(childOid) !== undefined)
  for (let hasGrown = referrers.length > 0; hasGrown;) {
    hasGrown = false
    for (const each of inner) hasGrown = await keepReferenced(each) || hasGrown
  }
  return { keys: kept, referrers }
}
