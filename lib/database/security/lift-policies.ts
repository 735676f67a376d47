// Lets a tenant use the indexes that the tenant policy would hide in its own schema or database. On a table with such
// an index, the policy's USING becomes `condition OR tenancy_is_own_role()`. The function is declared immutable, so the
// planner calls it, and for the tenant's role the whole condition disappears. That is safe because Postgres plans a
// statement with row security again when the role changes. WITH CHECK stays, and so does USING for every other role.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import type { PlacementRecord } from '../placement/placements.js'
import { RESET_SESSION } from '../pool/server.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { IS_OWN_ROLE } from '../sql/own-access.js'
import { planCompanions, type Companion } from './companion-indexes.js'
import {
  findTenantColumn,
  isCompanion,
  listHidden,
  listIndexedTables,
  TENANT_POLICY,
  type IndexedTable
} from './hidden-indexes.js'
import type { OwnTableFilter } from './open-policy.js'
import type { Guard } from './own-roles.js'

export interface Lifting {
  readonly placement: PlacementRecord
  readonly filter: OwnTableFilter
  /** Finds the role that only this tenant's statements run as. Most tenants have no table that needs it. */
  findRole (): Promise<string | undefined>
  readonly guard?: Guard | undefined
}

export interface TablePlan {
  /** `labels`: it has rows with another tenant's id, which the policy must go on hiding. */
  readonly obstacle: IndexedTable['obstacle'] | 'labels'
  readonly missing: readonly Companion[]
  /** To run once the missing companions exist. */
  readonly statements: readonly string[]
}

/** A smaller table is indexed so quickly that its writers can wait. */
const CONCURRENT_FROM_BYTES = 1 << 20

const buildBody = (role: string): string => `select current_user operator(pg_catalog.=) ${literal(role)}`
const toFunction = ({ schema }: IndexedTable): string => `${identifier(schema)}.${IS_OWN_ROLE}()`

const buildUsing = (table: IndexedTable, condition: string): string =>
  `alter policy ${TENANT_POLICY} on ${toQualifiedName(table)} using (${condition})`

const buildDropIndex = ({ schema }: IndexedTable, { name }: { name: string }): string =>
  `drop index if exists ${toQualifiedName({ schema, name })}`

const buildCreateIndex = (table: IndexedTable, { name, definition }: Companion, how = ''): string =>
  `create index ${how} if not exists ${identifier(name)} on ${toQualifiedName(table)} using ${definition}`

export const buildRestorePolicy = (table: IndexedTable): string[] =>
  table.isLifted ? [buildUsing(table, table.condition as string)] : []

/** The statements that leave the table as its migrations made it. */
export function buildRestore (table: IndexedTable): string[] {
  return [
    ...buildRestorePolicy(table),
    ...table.indexes.filter(isCompanion).map((index) => buildDropIndex(table, index))
  ]
}

async function hasOtherLabels (sql: ISql, table: IndexedTable, column: string, tenantId: string): Promise<boolean> {
  const isOther = `${identifier(column)}::text is distinct from ${literal(tenantId)}`
  return (await sql.unsafe(`select from ${toQualifiedName(table)} where ${isOther} limit 1`)).count > 0
}

/** Works out how to lift or restore the table's policy, and changes nothing. */
export async function planTable (sql: ISql, table: IndexedTable, role: string, tenantId: string): Promise<TablePlan> {
  const column = findTenantColumn(table)
  if (column === undefined || table.obstacle !== null || listHidden(table).length === 0) {
    const obstacle = table.obstacle ?? (column === undefined ? 'policies' : null)
    return { obstacle, missing: [], statements: obstacle === 'owner' ? [] : buildRestore(table) }
  }
  if (!table.isLifted && await hasOtherLabels(sql, table, column, tenantId)) {
    return { obstacle: 'labels', missing: [], statements: buildRestore(table) }
  }
  const { missing, stale } = planCompanions(table, column)
  const define = [
    `create or replace function ${toFunction(table)} returns boolean language sql immutable parallel safe
      as ${literal(buildBody(role))}`,
    `grant execute on function ${toFunction(table)} to public`
  ]
  const condition = table.condition as string
  const statements = [
    ...table.liftingBody === buildBody(role) ? [] : define,
    // Without a WITH CHECK of its own, the policy would check new rows against the lifted condition.
    ...table.isLifted ? [] : [`${buildUsing(table, `${condition} or ${toFunction(table)}`)} with check (${condition})`],
    ...stale.map((index) => buildDropIndex(table, index))
  ]
  return { obstacle: null, missing, statements }
}

export const hasWork = ({ missing, statements }: TablePlan): boolean => missing.length + statements.length > 0

/** Any role that reads a lifted table calls the function, and a migration may have revoked that right from all. */
export async function keepFunctionCallable (sql: ISql, filter: OwnTableFilter): Promise<void> {
  const closed = await sql<Array<{ name: string }>>`
    select format('%I.%I()', nspname, proname) as name from pg_proc p join pg_namespace n on n.oid = pronamespace
    where proname = ${IS_OWN_ROLE} and ${filter.matchSchema(sql)}
      and not has_function_privilege('public', p.oid, 'EXECUTE')`
  for (const { name } of closed) await sql.unsafe(`grant execute on function ${name} to public`)
}

/** An interrupted build leaves an invalid index, which is dropped first. */
async function buildConcurrently (
  cluster: Cluster,
  { placement }: Lifting,
  table: IndexedTable,
  plan: TablePlan
): Promise<void> {
  const server = cluster.getServer(placement.server)
  await server.withSession(placement, async (sql) => {
    // The body of an indexed function may need the search path. Behind a pooler, another client would get it.
    const path = server.settings.pooler === undefined ? `set search_path = ${cluster.buildSearchPath(placement)}` : ''
    await sql.unsafe(`${RESET_SESSION}; ${path}`)
    try {
      for (const { name } of table.indexes.filter((index) => isCompanion(index) && !index.isValid)) {
        await sql.unsafe(`drop index concurrently if exists ${toQualifiedName({ schema: table.schema, name })}`)
      }
      for (const companion of plan.missing) await sql.unsafe(buildCreateIndex(table, companion, 'concurrently'))
    } finally {
      await sql.unsafe('reset search_path').catch(() => {})
    }
  })
}

/**
 * Lifts the policies that hide an index, and restores those that hide none. A policy is lifted only when its table has
 * all its companions, so this can be interrupted and repeated. Resolves to the names of the tables that it changed.
 */
export async function syncLiftedPolicies (cluster: Cluster, lifting: Lifting): Promise<string[]> {
  const { placement, filter, guard } = lifting
  // With this search path, Postgres prints every name with its schema.
  const prelude = `${cluster.lockTimeoutSql}; set local search_path = pg_catalog`
  const inTransaction = async <T>(work: (sql: ISql) => Promise<T>): Promise<T> =>
    await cluster.getServer(placement.server).withTransaction(placement, prelude, work)
  const found = (await inTransaction(async (sql) => await listIndexedTables(sql, filter.matchSchema(sql))))
    .filter(filter.isOwn)
  const role = found.length === 0 ? undefined : await lifting.findRole()
  if (role === undefined) return []

  /** Resolves to the plan if the companions have to be built outside the transaction first. */
  const apply = async (sql: ISql, oid: number): Promise<[IndexedTable, TablePlan] | undefined> => {
    await guard?.(sql)
    const [table] = await listIndexedTables(sql, filter.matchSchema(sql), [oid])
    if (table === undefined) return undefined
    const plan = await planTable(sql, table, role, placement.tenantId)
    const isInUse = placement.state === 'ready' && table.bytes >= CONCURRENT_FROM_BYTES
    if (isInUse && plan.missing.length > 0) return [table, plan]
    // An invalid companion may have the name of a missing one, so it is dropped first.
    const statements = [...plan.statements, ...plan.missing.map((each) => buildCreateIndex(table, each))]
    await sql.unsafe([cluster.buildTenantSettingsSql(placement, placement.tenantId), ...statements].join(';\n'))
    return undefined
  }

  const tables = await inTransaction(async (sql) => {
    const outdated: IndexedTable[] = []
    for (const table of found) {
      if (hasWork(await planTable(sql, table, role, placement.tenantId))) outdated.push(table)
    }
    return outdated
  })
  // Each table has a transaction of its own, because holding several exclusive locks could deadlock with the app.
  for (const { oid, name } of tables) {
    const postponed = await inTransaction(async (sql) => await apply(sql, oid))
    if (postponed === undefined) continue
    await buildConcurrently(cluster, lifting, ...postponed)
    if (await inTransaction(async (sql) => await apply(sql, oid)) !== undefined) {
      throw new Error(`The indexes of ${identifier(name)} were changed in the meantime`)
    }
  }
  return tables.map(({ name }) => name)
}
