// Looks for tables, views and keys that fail to keep tenants apart. The boot, `doctor` and `check` report the results.
import type { ISql } from 'postgres'
import { printable, quote } from '../../shared/text.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { findProtection, listRelations, type Relation } from '../sql/catalogue.js'
import type { Problem } from '../types.js'
import { filterTenantRelations, type CommonGrants } from './common-grants.js'

interface Key {
  readonly name: string
  readonly table: number
  /** `null` for an index on expressions alone. */
  readonly columns: readonly string[] | null
}

interface ForeignKey extends Key {
  readonly columns: readonly string[]
  readonly target: number
  readonly targetColumns: readonly string[]
}

/** Locked tables are skipped, so only a lock that is taken during the audit can make it wait. */
const LOCK_TIMEOUT_MS = 1000

const WITHOUT_DRIZZLE = 'or without Drizzle put the SQL of fastify-tenancy tenant-table TABLE in a migration'

const toSubject = ({ schema, name }: Relation): string => printable(`${schema}.${name}`)

/** `tenantRelations` are the names of the relations that the tenants' migrations create. Only row mode needs them. */
export async function auditAccess (
  server: Server,
  role: string | null,
  grants: CommonGrants,
  tenantRelations: ReadonlySet<string> = new Set()
): Promise<Problem[]> {
  return await server.withTransaction(MAIN_DATABASE, `set local lock_timeout = ${LOCK_TIMEOUT_MS}`, async (sql) => {
    const relations = await listRelations(sql, grants.schemas, role, { skipsLockedPolicies: true })
    const exposed = grants.findExposed(relations).map(toSubject).map((subject): Problem => ({
      kind: 'exposed-table',
      subject,
      message: `The role ${quote(role)} on the server ${server.name} can reach ${subject}, and no policy stops it`,
      cure: 'Run migrate, which takes back what the role itself was granted, and revoke what was granted to PUBLIC ' +
        'or to its other roles'
    }))
    const { rowSchema } = grants.rules
    if (rowSchema === undefined) return exposed
    const rowRelations = filterTenantRelations(grants.settings, rowSchema, tenantRelations, relations)
    return [...exposed, ...rowRelations.flatMap(checkProtection), ...await findCrossTenantKeys(sql, rowRelations)]
  })
}

function checkProtection (relation: Relation): Problem[] {
  const subject = toSubject(relation)
  if (relation.hasUnreadPolicies) {
    return [{
      kind: 'unreachable',
      subject,
      message: `Could not examine the policies of ${subject}, because another session has locked it`,
      cure: 'If a migration is running, run doctor when it has ended'
    }]
  }
  if (findProtection(relation) !== undefined || relation.isInvokerView || relation.isPartition) return []
  if (relation.kind !== 'v' && relation.kind !== 'm') {
    return [{
      kind: 'unprotected-table',
      subject,
      message: `The table ${subject} has no tenant policy in force, so row tenants are refused it`,
      cure: `Declare it with tenantTable, ${WITHOUT_DRIZZLE}, and migrate. Or list it in sharedTables. ` +
        'A central table belongs in centralMigrations, and with Drizzle in centralSchema'
    }]
  }
  return [{
    kind: 'unsafe-view',
    subject,
    message: `The view ${subject} would bypass the policies of its tables, so row tenants are refused it`,
    cure: relation.kind === 'v'
      ? 'Declare it with .with({ securityInvoker: true }), or without Drizzle put ALTER VIEW … SET ' +
        '(security_invoker = true) in a migration, and migrate'
      : 'No policy can guard a materialized view. Use a tenant table in its place, made with tenantTable or with ' +
        'fastify-tenancy tenant-table'
  }]
}

/** Leaves out keys whose values come from a sequence or a UUID generator, since those do not collide. */
async function listUniqueKeys (sql: ISql, tables: number[]): Promise<Key[]> {
  return await sql<Key[]>`
    select indexrelid::regclass::text as name, indrelid as table,
      array_agg(attname::text) filter (where attname is not null) as columns
    from pg_index
    left join pg_attribute on attrelid = indrelid and attnum = any ((indkey::int2[])[0:indnkeyatts - 1])
    left join pg_attrdef on adrelid = attrelid and adnum = attnum
    where indrelid = any (${tables}::oid[]) and (indisunique or indisexclusion) group by 1, 2
    having not coalesce(bool_or(
      attidentity <> '' or pg_get_expr(adbin, adrelid) ~ 'nextval|uuid'
        or (indisprimary and indnkeyatts = 1 and atttypid = 'uuid'::regtype)
    ), false)`
}

async function listForeignKeys (sql: ISql, tables: number[]): Promise<ForeignKey[]> {
  return await sql<ForeignKey[]>`
    select conname::text as name, conrelid as table, confrelid as target,
      array_agg(own.attname::text order by n) as columns, array_agg(other.attname::text order by n) as "targetColumns"
    from pg_constraint, unnest(conkey, confkey) with ordinality as pair (own_number, other_number, n),
      pg_attribute own, pg_attribute other
    where contype = 'f' and conrelid = any (${tables}::oid[]) and confrelid = any (${tables}::oid[])
      and own.attrelid = conrelid and own.attnum = own_number
      and other.attrelid = confrelid and other.attnum = other_number
    group by 1, 2, 3`
}

/** Postgres checks keys without regard to policies, so a key that lacks the tenant column spans all tenants. */
async function findCrossTenantKeys (sql: ISql, relations: readonly Relation[]): Promise<Problem[]> {
  const tenantColumns = new Map(relations.map((relation) => [relation.oid, findProtection(relation)?.column]))
  const tables = relations
    .filter(({ oid, isPartition }) => tenantColumns.get(oid) !== undefined && !isPartition)
    .map(({ oid }) => oid)
  const findTenantColumn = ({ table, columns }: Key): number => columns?.indexOf(tenantColumns.get(table) ?? '') ?? -1
  const uniqueKeys = (await listUniqueKeys(sql, tables)).filter((key) => findTenantColumn(key) === -1)
  const foreignKeys = (await listForeignKeys(sql, tables))
    .filter((key) => key.targetColumns[findTenantColumn(key)] !== tenantColumns.get(key.target))
  return [
    ...uniqueKeys.map(({ name }): Problem => ({
      kind: 'cross-tenant-unique',
      subject: printable(name),
      message: `The unique key ${printable(name)} spans all tenants, so one tenant's value blocks another's, and ` +
        'shows that it exists',
      cure: `Replace it with tenantUnique() or tenantPrimaryKey(), ${WITHOUT_DRIZZLE}, and migrate`
    })),
    ...foreignKeys.map(({ name }): Problem => ({
      kind: 'cross-tenant-foreign-key',
      subject: printable(name),
      message: `The foreign key ${printable(name)} lets a row point at another tenant's`,
      cure: `Replace it with tenantForeignKey(), ${WITHOUT_DRIZZLE}, and migrate`
    }))
  ]
}
