// Finds and deletes one tenant's rows in the row-mode tables. It runs as the owner role, so that no policy of the app's
// own can hide a row from it.
import type { ISql } from 'postgres'
import { hasCode } from '../../shared/errors.js'
import { literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { filterTenantRelations } from '../security/common-grants.js'
import { findForcedTables, FIRST_ATTEMPT_MS, withoutForce } from '../security/forced-tables.js'
import { buildOwnRowsSql, findProtection, isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { toOneStatement } from '../sql/statements.js'
import { locateRowTenantLedger } from '../sql/system-tables.js'
import type { PlacementRecord } from './placements.js'

interface RowSources {
  /** For each table, SQL of the form `TABLE where CONDITION`. */
  readonly sources: ReadonlyMap<Relation, string>
  /** The tables that force a policy on their owner which may hide some of the tenant's rows. */
  readonly hiding: readonly Relation[]
}

const MAX_DELETE_ROUNDS = 10

/** `tenantRelations` are the names of the relations that the tenants' migrations create. */
export async function hasTenantRows (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>
): Promise<boolean> {
  return await withRowSources(cluster, placement, tenantRelations, async (sql, { sources, hiding }) => {
    try {
      return await withoutForce(sql, hiding, FIRST_ATTEMPT_MS, async () => await hasAny(sql, [...sources.values()]))
    } catch (error) {
      if (!hasCode(error, 'DATABASE_BUSY')) throw error
    }
    // A signup must not hold up a busy table, so it settles for the rows that the policies show.
    for (const table of hiding) {
      await sql.unsafe('savepoint looking')
      // A policy that requires a context raises an error.
      const isFound = await hasAny(sql, [sources.get(table) ?? []].flat()).catch(() => false)
      if (isFound) return true
      await sql.unsafe('rollback to looking')
    }
    return await hasAny(sql, [...sources].flatMap(([table, source]) => hiding.includes(table) ? [] : source))
  })
}

async function hasAny (sql: ISql, sources: readonly string[]): Promise<boolean> {
  const checks = sources.map((source) => `exists (select from ${source})`)
  return checks.length > 0 && (await sql.unsafe(`select where ${checks.join(' or ')}`)).count > 0
}

/** Also deletes the tenant's ledger of per-tenant migrations. */
export async function deleteTenantRows (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>
): Promise<void> {
  await withRowSources(cluster, placement, tenantRelations, async (sql, { sources, hiding }) => {
    const ledger = locateRowTenantLedger(cluster.settings.systemSchema, placement.tenantId)
    await sql.unsafe(`delete from ${ledger.table} where target = ${literal(ledger.key)}`)
    if (sources.size === 0) return
    await withoutForce(sql, hiding, cluster.settings.lockTimeout, () => deleteAll(sql, [...sources.values()]))
  })
}

async function deleteAll (sql: ISql, sources: readonly string[]): Promise<void> {
  const checks = sources.map((source, index) => `select ${index} as index where exists (select from ${source})`)
  // A trigger may insert new rows, so this is repeated. Empty tables are skipped, as statement triggers would fire too.
  for (let round = 0; round <= MAX_DELETE_ROUNDS; round++) {
    const withRows = await sql.unsafe<Array<{ index: number }>>(checks.join(' union all '))
    if (withRows.length === 0) return
    await sql.unsafe(toOneStatement(withRows.map(({ index }) => `delete from ${sources[index]}`)))
  }
  throw new Error('A trigger writes rows for the tenant as fast as they are deleted')
}

/** Runs the work in a transaction that has the tenant's id. */
async function withRowSources<T> (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>,
  work: (sql: ISql, rows: RowSources) => Promise<T>
): Promise<T> {
  const { server, schema, tenantId } = placement
  const prelude = `${cluster.lockTimeoutSql}; set local row_security = on;
    ${cluster.buildTenantSettingsSql(placement, tenantId)}`
  return await cluster.getServer(server).withTransaction(placement, prelude, async (sql) => {
    const relations = await listRelations(sql, [schema], null)
    const tables = filterTenantRelations(cluster.settings, schema, tenantRelations, relations)
      .filter((relation) => isTable(relation) && !relation.isPartition)
    const withTenantColumn = await sql<Array<{ oid: number }>>`
      select attrelid as oid from pg_attribute
      where attrelid = any (${tables.map(({ oid }) => oid)}::oid[]) and attname = 'tenant_id'`
    const found = tables.flatMap((table) => {
      // A tenant table that has lost its policy still holds the tenant's rows, and its column identifies them.
      const hasColumn = tenantRelations.has(table.name) && withTenantColumn.some(({ oid }) => oid === table.oid)
      const byColumn = hasColumn ? `tenant_id::text = ${literal(tenantId)}` : undefined
      const protection = findProtection(table)
      const condition = protection === undefined ? byColumn : buildOwnRowsSql(protection, tenantId)
      return condition === undefined ? [] : { table, source: `${toQualifiedName(table)} where ${condition}` }
    })
    const forced = await findForcedTables(sql, found.map(({ table }) => table))
    return await work(sql, {
      sources: new Map(found.map(({ table, source }) => [table, source])),
      hiding: forced.filter(({ showsOwnRows }) => !showsOwnRows).map(({ table }) => table)
    })
  })
}
