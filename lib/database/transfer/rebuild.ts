// Checking a foreign key, or building an index, is several times faster for a whole table than row by row. So a
// tenant's own tables are loaded without them. Without the foreign keys, tables can also be loaded in any order.
// A check that is NOT VALID is removed too, because the rows that are loaded may be older than it is.
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { ForeignKey, Unvalidated } from './constraints.js'
import type { Session } from './session.js'
import type { TenantTable } from './tables.js'

interface Removable {
  readonly drop: string
  readonly create: readonly string[]
}

function toRemovable ({ tableName, name, definition, comment }: ForeignKey | Unvalidated): Removable {
  const constraint = `constraint ${identifier(name)}`
  return {
    drop: `alter table ${tableName} drop ${constraint}`,
    create: [
      `alter table ${tableName} add ${constraint} ${definition}`,
      ...comment === null ? [] : [`comment on ${constraint} on ${tableName} is ${literal(comment)}`]
    ]
  }
}

/** Only the indexes that their definition describes in full, and on which nothing else depends. */
async function listRemovableIndexes ({ sql }: Session, tables: readonly TenantTable[]): Promise<Removable[]> {
  const oids = tables.filter(({ relation }) => relation.kind === 'r').map(({ relation }) => relation.oid)
  return await sql<Removable[]>`
    select
      case when k.oid is null then format('drop index %s', indexrelid::regclass)
        else format('alter table only %s drop constraint %I', indrelid::regclass, conname) end as drop,
      array[case when k.oid is null then pg_get_indexdef(indexrelid)
        else format('alter table only %s add constraint %I ', indrelid::regclass, conname)
          || pg_get_constraintdef(k.oid)
      end] as create
    from pg_index join pg_class i on i.oid = indexrelid
    left join pg_constraint k on conrelid = indrelid and conindid = indexrelid and contype in ('p', 'u', 'x')
    where indrelid = any (${oids}::oid[]) and indisvalid and not indisclustered and not indisreplident
      and not indisexclusion and reltablespace = 0 and (k.oid is null or reloptions is null)
      and not (indisprimary and exists (select from pg_publication))
      and not exists (select from pg_description where objoid in (indexrelid, k.oid))
      and not exists (select from pg_attribute where attrelid = indexrelid and attstattarget >= 0)
      and not exists (
        select from pg_depend where deptype = 'n' and (
          (refclassid = 'pg_class'::regclass and refobjid = indexrelid)
            or (refclassid = 'pg_constraint'::regclass and refobjid = k.oid)))
    order by indexrelid`
}

/** Runs the work in the session's transaction, which then holds the tables' exclusive locks. */
export async function withoutIndexesAndKeys (
  session: Session,
  tables: readonly TenantTable[],
  { foreignKeys, unvalidated }: { foreignKeys: readonly ForeignKey[], unvalidated: readonly Unvalidated[] },
  work: () => Promise<void>
): Promise<void> {
  const run = async (statements: readonly string[]): Promise<unknown> =>
    statements.length > 0 && await session.query(statements.join(';\n'))
  // Dropping a key to a shared table would lock that table against all tenants.
  const constraints = [
    ...foreignKeys.filter(({ table, referenced }) => table !== undefined && referenced !== undefined),
    ...unvalidated.filter(({ isForeignKey }) => !isForeignKey)
  ].map(toRemovable)
  await run(constraints.map(({ drop }) => drop))
  const indexes = await listRemovableIndexes(session, tables)
  await run(indexes.map(({ drop }) => drop))
  await work()
  // A table with deferred checks still pending cannot be altered.
  await run(['set constraints all immediate', ...[...indexes, ...constraints].flatMap(({ create }) => create)])
}
