// Gives a spare a tenant's id and name, or drops it.
import { setTimeout as sleep } from 'node:timers/promises'
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { getLocationName } from '../location.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE, toPoolKey } from '../pool/connection.js'
import { locateSchemaLedger } from '../sql/system-tables.js'
import { toPlacement, type Spare } from './records.js'
import { buildRelabelSql } from './relabel.js'

const MAX_DISCONNECT_POLLS = 200
/** A backup keeps its locks until it ends, and a signup is quicker without the spare. */
const CLAIM_LOCK_TIMEOUT_SQL = "set local lock_timeout = '250ms'"

/**
 * A routine may have the name inside a string or a format, where these characters would need escapes. A dollar sign
 * would too, but no tenant may have one in its name.
 */
export function canTakeName ({ isolation, schema }: PlacementRecord): boolean {
  return isolation !== 'schema' || !/['"\\%]/.test(schema)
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
 * Ends the owner role's idle sessions in a spare database, which include those that a pooler keeps. Resolves to `false`
 * if a session is left, such as another role's or a backup's.
 */
export async function disconnect (cluster: Cluster, { server: serverName, name, isolation }: Spare): Promise<boolean> {
  if (isolation !== 'database') return true
  const server = cluster.getServer(serverName)
  const keys = [toPoolKey({ database: name }), toPoolKey({ database: name, isAdmin: true })]
  server.pool.closeIdle(({ key }) => keys.includes(key))
  // A rename waits for the sessions to end too, but looks only every 100 ms.
  for (let polls = 0; polls < MAX_DISCONNECT_POLLS; polls++) {
    // A session without a user is one of autovacuum, which the rename itself ends.
    const sessions = await server.withClient(MAIN_DATABASE, async (sql) => await sql`
      select usename = current_user as "isOwn",
        case when usename = current_user and state = 'idle' then pg_terminate_backend(pid) end
      from pg_stat_activity where datname = ${name} and usename is not null`)
    if (sessions.length === 0) return true
    if (sessions.some(({ isOwn }) => isOwn === false)) break
    await sleep(1)
  }
  return false
}

/** Makes a claimed spare the tenant's schema or database. The rename is the last step, and is atomic. */
export async function handOver (cluster: Cluster, spare: Spare, placement: PlacementRecord): Promise<void> {
  const server = cluster.getServer(spare.server)
  const from = toPlacement(spare)
  const name = getLocationName(placement)
  const rename = `alter ${spare.isolation} ${identifier(spare.name)} rename to ${identifier(name)}`
  const settings = [CLAIM_LOCK_TIMEOUT_SQL, cluster.buildTenantSettingsSql(from, placement.tenantId)]
  const relabel = buildRelabelSql(spare, placement.tenantId)
  if (spare.isolation === 'schema') {
    // The lock keeps the rename from breaking a running pg_dump, and from taking a schema that is partly dropped.
    const lock = `lock table ${locateSchemaLedger(spare.name).table}`
    return await server.withTransaction(from, [...settings, lock, ...relabel, rename].join(';\n'), async (sql) =>
      await renameInRoutines(sql, spare.name, name))
  }
  if (relabel.length > 0) await server.withTransaction(from, [...settings, ...relabel].join(';\n'), async () => {})
  if (!await disconnect(cluster, spare)) throw new Error('Another session is connected to the spare database')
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

/** Cancels the statement that is migrating a spare. In the main database, that is the holder of the ledger's lock. */
export async function cancelMigration (cluster: Cluster, spare: Spare): Promise<void> {
  const { lockKey } = Ledger.forLocation(cluster, toPlacement(spare))
  await cluster.getServer(spare.server).withClient(MAIN_DATABASE, async (sql) => await sql`
    select pg_cancel_backend(pid) from pg_stat_activity
    where usename = current_user and (datname = ${spare.name} or ${spare.isolation === 'schema'} and pid in (
      select pid from pg_locks
      where locktype = 'advisory' and granted and classid::bigint << 32 | objid::bigint = ${lockKey}::text::bigint
    ))`, Symbol('spares'))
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
  } else {
    // Dropping a database ends all of its sessions, and would fail a backup of the whole server.
    const busy = await cluster.getServer(spare.server).withClient(MAIN_DATABASE, async (sql) => await sql`
      select from pg_stat_activity where datname = ${spare.name} and usename is not null and xact_start is not null`)
    if (busy.count > 0) throw new Error('A session has a transaction open in the spare database')
  }
  await getStrategy(placement).destroy(cluster, placement, async () => new Set())
}
