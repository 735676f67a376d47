import type { ISql } from 'postgres'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Migration } from '../migrations/script.js'
import type { Site } from '../placement/placements.js'
import { SharedRows } from '../placement/row-tables.js'
import { commonSchemasOf, exposedAmong } from './grants.js'
import { protectionOf, relationsIn, type Relation } from '../sql/catalogue.js'
import type { Problem } from '../types.js'

interface Key {
  readonly name: string
  readonly table: number
  readonly columns: readonly string[]
}

const subjectOf = ({ schema, name }: Relation): string => printable(`${schema}.${name}`)

/** What is wrong with the tables that a site's role can reach, or is meant to. It changes nothing. */
export async function audit (cluster: Cluster, site: Site, migrations: readonly Migration[]): Promise<Problem[]> {
  const server = cluster.server(site.server)
  const role = await cluster.roles.of(server, site.isolation)
  return await server.transact(site, 'select', async (sql) => {
    const relations = await relationsIn(sql, commonSchemasOf(cluster.settings, site), role)
    const exposed = exposedAmong(cluster.settings, site, relations).map((relation): Problem => ({
      kind: 'exposed-table',
      subject: subjectOf(relation),
      message:
        `The role ${quote(role)} on the server ${server.name} can reach ${subjectOf(relation)}, and no ` +
        'policy stops it',
      cure:
        'Run migrate, which takes back what the role itself was granted, and revoke what was granted to PUBLIC or ' +
        'to its other roles'
    }))
    if (site.isolation !== 'row') return exposed
    const meant = new SharedRows(cluster, site, migrations).meantForTenants(relations)
    return [...exposed, ...meant.flatMap(unprotected), ...await crossingKeys(sql, meant)]
  })
}

function unprotected (relation: Relation): Problem[] {
  const subject = subjectOf(relation)
  if (protectionOf(relation) !== undefined || relation.isInvokerView || relation.isPartition) return []
  if (relation.kind !== 'v' && relation.kind !== 'm') {
    return [{
      kind: 'unprotected-table',
      subject,
      message: `The table ${subject} has no tenant policy in force, so row tenants are refused it`,
      cure:
        'Declare it with tenantTable and migrate, or list it in sharedTables. ' +
        'A central table belongs in centralSchema'
    }]
  }
  return [{
    kind: 'unsafe-view',
    subject,
    message: `The view ${subject} would bypass the policies of its tables, so row tenants are refused it`,
    cure:
      relation.kind === 'v'
        ? 'Declare it with .with({ securityInvoker: true }) and migrate'
        : 'No policy can guard a materialized view. Use a tenantTable in its place'
  }]
}

/** Postgres checks keys without regard to policies, so one that lacks the tenant column ties tenants together. */
async function crossingKeys (sql: ISql, relations: readonly Relation[]): Promise<Problem[]> {
  const columnOf = new Map(relations.map((relation) => [relation.oid, protectionOf(relation)?.column]))
  const tables = relations
    .filter(({ oid, isPartition }) => columnOf.get(oid) !== undefined && !isPartition)
    .map(({ oid }) => oid)
  // A key whose value the database or a UUID generator makes up cannot collide.
  const uniques = await sql<Key[]>`
    select indexrelid::regclass::text as name, indrelid as table, array_agg(attname::text) filter (where attname is not null) as columns
    from pg_index left join pg_attribute on attrelid = indrelid and attnum = any ((indkey::int2[])[0:indnkeyatts - 1])
    left join pg_attrdef on adrelid = attrelid and adnum = attnum
    where indrelid = any (${tables}::oid[]) and (indisunique or indisexclusion) group by 1, 2
    having not coalesce(bool_or(attidentity <> '' or pg_get_expr(adbin, adrelid) ~ 'nextval|uuid' or (indisprimary and indnkeyatts = 1 and atttypid = 'uuid'::regtype)), false)`
  const references = await sql<Array<Key & { target: number; targets: string[] }>>`
    select conname::text as name, conrelid as table, confrelid as target, array_agg(own.attname::text order by n) as columns, array_agg(other.attname::text order by n) as targets
    from pg_constraint, unnest(conkey, confkey) with ordinality as pair (own_number, other_number, n), pg_attribute own, pg_attribute other
    where contype = 'f' and conrelid = any (${tables}::oid[]) and confrelid = any (${tables}::oid[])
      and own.attrelid = conrelid and own.attnum = own_number and other.attrelid = confrelid and other.attnum = other_number
    group by 1, 2, 3`
  return [
    ...uniques
      .filter(({ table, columns }) => !(columns ?? []).includes(columnOf.get(table) ?? ''))
      .map(({ name }): Problem => ({
        kind: 'cross-tenant-unique',
        subject: printable(name),
        message:
          `The unique key ${printable(name)} spans all tenants, so one tenant's value blocks another's, and ` +
          'shows that it exists',
        cure: 'Replace it with tenantUnique() or tenantPrimaryKey(), and migrate'
      })),
    ...references
      .filter(
        ({ table, target, columns, targets }) =>
          targets[columns.indexOf(columnOf.get(table) ?? '')] !== columnOf.get(target)
      )
      .map(({ name }): Problem => ({
        kind: 'cross-tenant-foreign-key',
        subject: printable(name),
        message: `The foreign key ${printable(name)} lets a row point at another tenant's`,
        cure: 'Replace it with tenantForeignKey(), and migrate'
      }))
  ]
}
