// Checks which relations a tenant's migration has used, before it commits. The transaction's locks show them all,
// including those that were reached through a function or through dynamic SQL.
import type { ISql } from 'postgres'
import { quote } from '../../../shared/text.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Location } from '../../location.js'
import type { DatabaseSettings } from '../../settings.js'
import { SCHEMA_LEDGER } from '../../sql/system-tables.js'
import { DATABASE_MODE_ADVICE } from '../rewrite/common-schemas.js'
import type { MigrationEnvironment } from './environment.js'

/** For a relation that the transaction has dropped, the fields from `pg_class` are null. */
export interface LockedRelation {
  readonly oid: number
  readonly isExclusive: boolean
  readonly kind: string | null
  readonly schema: string | null
  readonly hasRowSecurity: boolean | null
}

interface OutsideRelation {
  readonly name: string
  readonly isInTenantSchema: boolean
  /** Whether it is a table that this transaction has created in that schema, or moved there. */
  readonly isNewInSchema: boolean
}

const FIRST_USER_OID = 16384

export const LOCKED_RELATIONS_SQL = `
  select l.relation as oid, l.mode = 'AccessExclusiveLock' as "isExclusive", c.relkind::pg_catalog.text as kind,
    (select nspname::pg_catalog.text from pg_catalog.pg_namespace n where n.oid = c.relnamespace) as schema,
    c.relrowsecurity as "hasRowSecurity"
  from pg_catalog.pg_locks l left join pg_catalog.pg_class c on c.oid = l.relation
  where l.pid = pg_catalog.pg_backend_pid() and l.relation >= ${FIRST_USER_OID}`

export const toOids = (relations: readonly LockedRelation[]): number[] => [...new Set(relations.map(({ oid }) => oid))]

/**
 * Whether a statement can change neither who may read a table nor which schema the table is in. Most migrations consist
 * of such statements, and skip the checks that follow a migration.
 */
export function isSimpleDdl (sql: string): boolean {
  return /^(?:alter\s+table|(?:create|drop)\s+(?:unique\s+)?index|comment)\b/i.test(sql) &&
    !/\b(?:security|cascade|partition|schema)\b/i.test(sql)
}

/** A name that the tenant's schema lacks is looked up in the next schema on the search path, and may be found there. */
export function assertNoneForbidden (
  { forbiddenRelations }: MigrationEnvironment,
  relations: ReadonlyArray<{ readonly oid: number }>
): void {
  const used = relations.find(({ oid }) => forbiddenRelations.has(oid))
  if (used === undefined) return
  const name = quote(forbiddenRelations.get(used.oid))
  throw new Error(`It reached ${name}, which is not this tenant's. A table that tenants share belongs in sharedTables`)
}

/** Throws if the migration used a relation that is not its tenant's, or put a table outside the tenant's schema. */
export async function assertConfined (
  sql: ISql,
  { sharedSchemas, systemSchema }: DatabaseSettings,
  location: Location,
  environment: MigrationEnvironment,
  locked: readonly LockedRelation[]
): Promise<void> {
  assertNoneForbidden(environment, locked)
  if (!getStrategy(location).sharesDatabase) return
  const outside = locked.filter(({ schema, kind, isExclusive }) =>
    schema !== null &&
    kind !== 'i' &&
    !schema.startsWith('pg_') &&
    schema !== location.schema &&
    schema !== systemSchema &&
    (isExclusive || !sharedSchemas.includes(schema)))
  if (outside.length === 0) return
  for (const { name, isInTenantSchema, isNewInSchema } of await describeOutside(sql, toOids(outside), sharedSchemas)) {
    if (isInTenantSchema) {
      throw new Error(
        `It reached ${quote(name)}, which is another tenant's. Write its names with no schema, or with public`
      )
    }
    if (!isNewInSchema || environment.dialect.own.commonTables.has(name)) continue
    throw new Error(
      `It put the table ${quote(name)} in a schema that all tenants share, where it would outlive a purge. ` +
        DATABASE_MODE_ADVICE
    )
  }
}

/** The tables and the schemas of extensions never count as new. */
async function describeOutside (
  sql: ISql,
  oids: number[],
  sharedSchemas: readonly string[]
): Promise<OutsideRelation[]> {
  return await sql<OutsideRelation[]>`
    select nspname || '.' || relname as name,
      exists (select from pg_class where relname = ${SCHEMA_LEDGER} and relnamespace = n.oid) as "isInTenantSchema",
      c.relkind in ('r', 'p') and exists (
        select from pg_depend d
        where classid = 'pg_class'::regclass and objid = c.oid and refobjid = n.oid and age(d.xmin) <= 0
      ) and not exists (
        select from pg_depend
        where (classid, objid, deptype) in (('pg_namespace'::regclass, n.oid, 'e'), ('pg_class'::regclass, c.oid, 'e'))
      ) and not exists (
        select from pg_extension where extnamespace = n.oid and nspname <> all (${[...sharedSchemas]}::text[]::name[])
      ) as "isNewInSchema"
    from pg_class c join pg_namespace n on n.oid = c.relnamespace where c.oid = any (${oids}::oid[])`
}
