import type { ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Site } from '../placement/placements.js'
import type { DatabaseSettings, SharedRelation } from '../settings.js'
import { protectionOf, relationsIn, withSequences, type Relation } from '../sql/catalogue.js'
import { OWN_LEDGER } from '../sql/system-tables.js'
import { keepTenantDdl } from './keep-tenant.js'

/** Never TRUNCATE, which ignores policies. */
const WRITE = ['SELECT', 'INSERT', 'UPDATE', 'DELETE']
/** Two sessions that change the rights on one object at once make one of them fail. */
const GRANT_LOCK = `select pg_advisory_xact_lock(${toLockKey('grants')})`

export const qualified = ({ schema, name }: Pick<Relation, 'schema' | 'name'>): string =>
  `${identifier(schema)}.${identifier(name)}`

export function sharedEntryOf (
  settings: DatabaseSettings,
  { schema, name }: Pick<Relation, 'schema' | 'name'>
): SharedRelation | undefined {
  return settings.sharedTables.find(
    (shared) =>
      shared.name === name &&
      (shared.schema === schema || (shared.schema === undefined && settings.sharedSchemas.includes(schema)))
  )
}

/** Where a tenant's unqualified names can land, beside a schema of its own. */
export function commonSchemasOf (settings: DatabaseSettings, site: Site): string[] {
  const named = settings.sharedTables.flatMap(({ schema }) => schema ?? [])
  return [...new Set([...site.isolation === 'row' ? [site.schema] : [], ...settings.sharedSchemas, ...named])]
}

export function isRowTable (site: Site, relation: Relation): boolean {
  return site.isolation === 'row' && relation.schema === site.schema && protectionOf(relation) !== undefined
}

/** `undefined` for what is not ours to decide. */
function rightsOn (
  settings: DatabaseSettings,
  site: Site,
  relation: Relation,
  all: readonly Relation[]
): readonly string[] | undefined {
  const shared = sharedEntryOf(settings, relation)
  if (shared !== undefined) return shared.isWritable ? WRITE : ['SELECT']
  if (site.isolation === 'database') return undefined
  const isAmongRows = site.isolation === 'row' && relation.schema === site.schema
  if (relation.kind !== 'S') return isRowTable(site, relation) || (isAmongRows && relation.isInvokerView) ? WRITE : []
  const users = all.filter(({ oid }) => relation.usedBy.includes(String(oid)))
  const isNeeded =
    users.length === 0 ? isAmongRows : users.some((table) => rightsOn(settings, site, table, all)?.includes('INSERT'))
  return isNeeded ? ['USAGE'] : []
}

/** What the role can reach though it should not, by rights that were not granted to the role itself. */
export function exposedAmong (settings: DatabaseSettings, site: Site, relations: readonly Relation[]): Relation[] {
  return relations.filter((relation) => {
    const rights = rightsOn(settings, site, relation, relations)
    return (rights?.length === 0 && relation.isReachable) || (isRowTable(site, relation) && relation.isUnconfined)
  })
}

/**
 * Inside a transaction, gives the role exactly its rights in the common schemas: the shared tables, and for row tenants
 * the tables that a policy protects. It writes only where something differs. With `changed`, it looks only at those
 * relations.
 */
export async function syncCommonGrants (
  sql: ISql, settings: DatabaseSettings, site: Site, role: string, changed?: readonly number[]
): Promise<Relation[]> {
  const only = changed && await withSequences(sql, changed)
  const schemas = commonSchemasOf(settings, site)
  const to = identifier(role)
  let relations = await relationsIn(sql, schemas, role, only)
  const closed = await sql<Array<{ name: string }>>`
    select nspname::text as name from pg_namespace where nspname = any (${schemas}::text[]::name[]) and not has_schema_privilege(${role}::name, oid, 'USAGE')`
  const wrong = relations.flatMap((relation) => {
    const rights = rightsOn(settings, site, relation, relations)
    return rights === undefined || [...rights].sort().join() === [...relation.granted].sort().join()
      ? []
      : { relation, rights }
  })
  const unguarded = relations.filter((relation) => isRowTable(site, relation) && keepTenantDdl(relation).length > 0)
  if (closed.length + wrong.length + unguarded.length > 0) {
    await sql.unsafe(
      [
        // GRANT takes no lock, so it and a migration that alters the table can fail each other. This one lets reads and
        // writes by.
        ...wrong
          .filter(({ relation }) => 'rp'.includes(relation.kind))
          .map(({ relation }) => `lock table only ${qualified(relation)} in share update exclusive mode`),
        ...unguarded.map((relation) => `lock table ${qualified(relation)} in share row exclusive mode`),
        GRANT_LOCK,
        ...unguarded.flatMap(keepTenantDdl),
        ...closed.map(({ name }) => `grant usage on schema ${identifier(name)} to ${to}`),
        ...wrong.flatMap(({ relation, rights }) => {
          const on = `${relation.kind === 'S' ? 'sequence' : 'table'} ${qualified(relation)}`
          return [
            `revoke all on ${on} from ${to}`,
            ...(rights.length === 0 ? [] : [`grant ${rights.join(', ')} on ${on} to ${to}`])
          ]
        })
      ].join('; ')
    )
    relations = await relationsIn(sql, schemas, role, only)
  }
  const exposed = exposedAmong(settings, site, relations)
  if (exposed.length === 0) return relations
  throw new TenancyError(
    'BAD_OPTION',
    `The role ${quote(role)} can reach ${exposed.map(({ name }) => quote(name)).join(', ')} without a ` +
      'policy to stop it. ' +
      'Revoke what was granted to PUBLIC or to its other roles, or list the table in sharedTables'
  )
}

/** An expression that says whether `grantOwn` has been run for this role. */
export function hasOwnGrants (site: Site, role: string): string {
  const namespace = site.isolation === 'database' ? '0' : `to_regnamespace(${literal(identifier(site.schema))})`
  const owner = 'to_regrole(quote_ident(current_user))'
  // One table and no subquery: it is planned for each tenant in a run, and that took as long as the migration.
  return `exists (select from pg_default_acl where defaclrole = ${owner} and defaclnamespace = ${namespace} and defaclobjtype = 'r'
    and defaclacl @> makeaclitem(to_regrole(${literal(identifier(role))}), ${owner}, 'SELECT', false))`
}

/**
 * By default privileges, so that a migration's new table needs no further statement. `isEmpty` skips the scans for
 * existing ones.
 */
export async function grantOwn (
  sql: ISql,
  settings: DatabaseSettings,
  site: Site,
  role: string,
  isEmpty: boolean
): Promise<void> {
  const to = identifier(role)
  const isDatabase = site.isolation === 'database'
  const schemas = !isDatabase
    ? [site.schema]
    : (
        await sql<Array<{ name: string }>>`
        select nspname::text as name from pg_namespace
        where nspname !~ '^(pg_|information_schema$)' and nspname <> ${settings.systemSchema} and pg_has_role(nspowner, 'USAGE')`
      ).map(({ name }) => name)
  const list = schemas.map(identifier).join(', ')
  const defaults = `alter default privileges${isDatabase ? '' : ` in schema ${list}`} grant`
  await sql.unsafe(
    [
      `${defaults} ${WRITE.join(', ')} on tables to ${to}`,
      `${defaults} usage, select, update on sequences to ${to}`,
      ...(isDatabase ? [`${defaults} usage on schemas to ${to}`] : []),
      ...(list === '' ? [] : [`grant usage on schema ${list} to ${to}`]),
      ...(isEmpty
        ? []
        : [
            `grant ${WRITE.join(', ')} on all tables in schema ${list} to ${to}`,
            `grant usage, select, update on all sequences in schema ${list} to ${to}`
          ]),
      ...(isEmpty || isDatabase ? [] : [`revoke all on ${list}.${identifier(OWN_LEDGER)} from ${to}`])
    ].join('; ')
  )
  if (isDatabase) await syncCommonGrants(sql, settings, site, role)
}
