// Finds and deletes one tenant's rows in the row-mode tables. It runs as the owner role with row security off, so that
// no policy of the app's own can hide a row from it.
import type { ISql } from 'postgres'
import { literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { filterTenantRelations } from '../security/common-grants.js'
import { findProtection, isTable, listRelations } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { locateRowTenantLedger } from '../sql/system-tables.js'
import type { PlacementRecord } from './placements.js'

const MAX_DELETE_ROUNDS = 10

/** `tenantRelations` are the names of the relations that the tenants' migrations create. */
export async function hasTenantRows (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>
): Promise<boolean> {
  return await withRowSources(cluster, placement, tenantRelations, async (sql, sources) => {
    const checks = sources.map((source) => `exists (select from ${source})`)
    return checks.length > 0 && (await sql.unsafe(`select where ${checks.join(' or ')}`)).count > 0
  })
}

/** Also deletes the tenant's ledger of per-tenant migrations. */
export async function deleteTenantRows (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>
): Promise<void> {
  await withRowSources(cluster, placement, tenantRelations, async (sql, sources) => {
    const ledger = locateRowTenantLedger(cluster.settings.systemSchema, placement.tenantId)
    await sql.unsafe(`delete from ${ledger.table} where target = ${literal(ledger.key)}`)
    if (sources.length === 0) return
    // One statement deletes from all tables, so that foreign keys are checked only when all the rows are gone.
    const deletes = sources.map((source, index) => `t${index} as (delete from ${source} returning 1)`)
    const deletedAny = sources.map((_, index) => `exists (select from t${index})`)
    const statement = `with ${deletes.join(', ')} select where ${deletedAny.join(' or ')}`
    // It is repeated until it finds nothing, because a trigger may insert new rows.
    for (let round = 0; (await sql.unsafe(statement)).count > 0; round++) {
      if (round < MAX_DELETE_ROUNDS) continue
      throw new Error('A trigger writes rows for the tenant as fast as they are deleted')
    }
  })
}

/** Runs the work in a transaction. Each of its `sources` is SQL of the form `TABLE where CONDITION`. */
async function withRowSources<T> (
  cluster: Cluster,
  placement: PlacementRecord,
  tenantRelations: ReadonlySet<string>,
  work: (sql: ISql, sources: string[]) => Promise<T>
): Promise<T> {
  const { server, schema, tenantId } = placement
  const prelude = `${cluster.lockTimeoutSql}; set local row_security = off;
    ${cluster.buildTenantSettingsSql(placement, tenantId)}`
  return await cluster.getServer(server).withTransaction(placement, prelude, async (sql) => {
    const relations = await listRelations(sql, [schema], null)
    const tables = filterTenantRelations(cluster.settings, schema, tenantRelations, relations)
      .filter((relation) => isTable(relation) && !relation.isPartition)
    const withTenantColumn = await sql<Array<{ oid: number }>>`
      select attrelid as oid from pg_attribute
      where attrelid = any (${tables.map(({ oid }) => oid)}::oid[]) and attname = 'tenant_id'`
    return await work(sql, tables.flatMap((table) => {
      // A tenant table that has lost its policy still holds the tenant's rows, and its column identifies them.
      const hasColumn = tenantRelations.has(table.name) && withTenantColumn.some(({ oid }) => oid === table.oid)
      const byColumn = hasColumn ? `tenant_id::text = ${literal(tenantId)}` : undefined
      const condition = findProtection(table)?.condition ?? byColumn
      return condition === undefined ? [] : `${toQualifiedName(table)} where ${condition}`
    }))
  })
}
