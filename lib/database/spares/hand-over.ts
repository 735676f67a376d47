// The two ends of a spare: it is given a tenant's id and name, or it is dropped.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { getLocationName } from '../location.js'
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE, toPoolKey } from '../pool/connection.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { toOneStatement } from '../sql/statements.js'
import { locateSchemaLedger } from '../sql/system-tables.js'
import { listFilledTables, listRelabelledColumns, toTableKey, type ColumnDefault } from './contents.js'
import { toPlacement, type Spare } from './records.js'

const PLAIN_TIME = /^(?:now\(\)|CURRENT_TIMESTAMP(?:\(\d\))?)$/

/** A routine may have the name inside a string or a format, where these characters would need escapes. */
export function canTakeName ({ isolation, schema }: PlacementRecord): boolean {
  return isolation !== 'schema' || !/['"\\%]/.test(schema)
}

/** Rows that different migrations inserted keep their order in time, a millisecond apart. */
function buildNewValue (table: string, { name, type, expression }: ColumnDefault): string {
  if (!PLAIN_TIME.test(expression) || !type.startsWith('timestamp')) return 'default'
  const column = identifier(name)
  const newestFirst = `(select array_agg(distinct ${column} order by ${column} desc) from only ${table})`
  return `${expression} - interval '1 ms' * (array_position(${newestFirst}, ${column}) - 1)`
}

/** Evaluates the defaults that gave rows the spare's id or the time again. The app's triggers do not fire. */
async function relabelRows (cluster: Cluster, sql: ISql, spare: Spare): Promise<void> {
  if (spare.relabel.length === 0) return
  const all = await listFilledTables(sql, cluster.settings, spare)
  const tables = all.filter((table) => spare.relabel.includes(toTableKey(table)))
  const triggers = tables.flatMap((table) => table.triggers.map(({ name, mode }) =>
    ({ alter: `alter table only ${toQualifiedName(table)}`, name: identifier(name), isAlways: mode === 'A' })))
  const updates = tables.map((table) => {
    const name = toQualifiedName(table)
    const values = listRelabelledColumns(table).map((each) => `${identifier(each.name)} = ${buildNewValue(name, each)}`)
    return `update only ${name} set ${values.join(', ')}`
  })
  await sql.unsafe([
    'set constraints all immediate',
    ...triggers.map(({ alter, name }) => `${alter} disable trigger ${name}`),
    toOneStatement(updates),
    ...triggers.map(({ alter, name, isAlways }) => `${alter} enable ${isAlways ? 'always ' : ''}trigger ${name}`)
  ].join(';\n'))
}

/** The rewriter of migrations writes the schema's name into the bodies and the search paths of routines. */
async function renameInRoutines (sql: ISql, from: string, to: string): Promise<void> {
  const routines = await sql<Array<{ definition: string }>>`
    select pg_get_functiondef(p.oid) as definition
    from pg_depend join pg_proc p on classid = 'pg_proc'::regclass and p.oid = objid
    where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace(${identifier(to)})
      and strpos(concat(prosrc, proconfig), ${from}) > 0`
  if (routines.length === 0) return
  const definitions = routines.map(({ definition }) => definition.replaceAll(from, to))
  await sql.unsafe(['set local check_function_bodies = off', ...definitions].join(';\n'))
}

/**
 * Ends the owner role's sessions in a spare database, which include those that a pooler keeps. Resolves to `false` if
 * another role has one.
 */
export async function disconnect (cluster: Cluster, { server: serverName, name, isolation }: Spare): Promise<boolean> {
  if (isolation !== 'database') return true
  const server = cluster.getServer(serverName)
  const keys = [toPoolKey({ database: name }), toPoolKey({ database: name, isAdmin: true })]
  server.pool.closeIdle(({ key }) => keys.includes(key))
  // A session without a user is one of autovacuum, which the rename itself ends.
  const sessions = await server.withClient(MAIN_DATABASE, async (sql) => await sql<Array<{ isEnded: boolean | null }>>`
    select case when usename = current_user then pg_terminate_backend(pid) end as "isEnded"
    from pg_stat_activity where datname = ${name} and usename is not null`)
  return sessions.every(({ isEnded }) => isEnded !== null)
}

/** Makes a claimed spare the tenant's schema or database. The rename is the last step, and is atomic. */
export async function handOver (cluster: Cluster, spare: Spare, placement: PlacementRecord): Promise<void> {
  const server = cluster.getServer(spare.server)
  const from = toPlacement(spare)
  const name = getLocationName(placement)
  const rename = `alter ${spare.isolation} ${identifier(spare.name)} rename to ${identifier(name)}`
  const prelude = `${cluster.lockTimeoutSql}; ${cluster.buildTenantSettingsSql(from, placement.tenantId)}`
  if (spare.isolation === 'schema') {
    const lock = `lock table ${locateSchemaLedger(spare.name).table}`
    return await server.withTransaction(from, `${prelude}; ${lock}`, async (sql) => {
      await relabelRows(cluster, sql, spare)
      await sql.unsafe(rename)
      await renameInRoutines(sql, spare.name, name)
    })
  }
  if (spare.relabel.length > 0) await server.withTransaction(from, prelude, (sql) => relabelRows(cluster, sql, spare))
  if (!await disconnect(cluster, spare)) throw new Error('Another user is connected to the spare database')
  await server.execute({ ...MAIN_DATABASE, isAdmin: server.hasAdmin }, rename)
}

/** After a connection was lost during a rename: whether the spare has the tenant's name. */
export async function wasRenamed (cluster: Cluster, spare: Spare, placement: PlacementRecord): Promise<boolean> {
  const [catalogue, column] = spare.isolation === 'schema' ? ['pg_namespace', 'nspname'] : ['pg_database', 'datname']
  const name = getLocationName(placement)
  const found = await cluster.getServer(spare.server).withClient(MAIN_DATABASE, async (sql) => await sql.unsafe(
    `select ${column}::text as name from ${catalogue} where ${column} in (${literal(spare.name)}, ${literal(name)})`))
  return found.length === 1 && found[0]?.name === name
}

/** It only ever uses the spare's own name, so it cannot reach a spare that has become a tenant's. */
export async function destroy (cluster: Cluster, spare: Spare): Promise<void> {
  const placement = toPlacement(spare)
  if ((await cluster.placements.listAt(placement)).length > 0) return
  if (spare.isolation === 'schema') {
    // A large schema is dropped in several transactions. A claim that has stalled needs the ledger for its rename, and
    // so cannot take what is left.
    const dropLedger = `${cluster.lockTimeoutSql}; drop table if exists ${locateSchemaLedger(spare.name).table}`
    await cluster.getServer(spare.server).withTransaction(placement, dropLedger, async () => {})
  }
  await getStrategy(placement).destroy(cluster, placement, async () => new Set())
}
