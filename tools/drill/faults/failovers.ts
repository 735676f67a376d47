// Both failovers stop the writes and let the new primary catch up first, so no acknowledged write may be lost.
import { setTimeout as sleep } from 'node:timers/promises'
import { promote, waitUntilSynced } from '../../servers/postgres-replication.js'
import { startReplication, swapRoles, type RedisNode } from '../../servers/redis-pair.js'
import { APP_BACKENDS } from '../checks/connections.js'
import { isCoded503, watchRefusal } from '../checks/refusal.js'
import { STALE_READ } from '../checks/tally.js'
import type { PostgresServer } from '../rig/postgres-server.js'
import { waitFor } from '../wait.js'
import { prove, type Fault, type Stage } from './fault.js'

/** The second is long enough for connections to be replaced several times by others that cannot write either. */
const REFUSALS_MS = [2500, 7300]
const SETTLE_WITHIN_MS = 20_000

/** Where the address leads until the promotion, in turn. */
const POSTGRES_VARIANTS = [
  { to: 'standby', isPrimaryStopped: false, text: 'the standby, beside a read-only old primary' },
  { to: 'primary', isPrimaryStopped: false, text: 'the read-only old primary' },
  { to: 'standby', isPrimaryStopped: true, text: 'the standby, with the old primary shut down' }
] as const

function chooseRefusalMs ({ random }: Stage, round: number): number {
  return REFUSALS_MS[round] ?? 1500 + random.below(6500)
}

async function readClock (server: PostgresServer): Promise<string> {
  return (await server.query<{ now: string }>('select now()::text'))[0]?.now ?? ''
}

/** Leaves the connections open. A transaction that has begun may still write, so this waits for those to end. */
async function stopWrites (primary: PostgresServer): Promise<void> {
  await primary.query('alter system set default_transaction_read_only = on')
  await primary.query('select pg_reload_conf()')
  // A new connection has the setting only after the server has told all the others.
  const isApplied = async (): Promise<boolean> =>
    (await primary.query("select where current_setting('transaction_read_only') = 'on'", [], 'postgres')).length > 0
  prove(await waitFor(isApplied, SETTLE_WITHIN_MS), 'the primary did not become read-only')
  const since = await readClock(primary)
  const haveEnded = async (): Promise<boolean> =>
    (await primary.query(`select from ${APP_BACKENDS} and xact_start <= $1::text::timestamptz`, [since])).length === 0
  prove(await waitFor(haveEnded, SETTLE_WITHIN_MS), 'a transaction that can write stayed open')
}

/** Counts the connections that the app opens to a server until the work ends. */
async function countNewConnections (server: PostgresServer, since: string, work: Promise<unknown>): Promise<number> {
  const pids = new Set<number>()
  const ended = work.then(() => true)
  while (!await Promise.race([ended, sleep(100, false)])) {
    const select = `select pid from ${APP_BACKENDS} and backend_start > $1::text::timestamptz`
    for (const { pid } of await server.query<{ pid: number }>(select, [since])) pids.add(pid)
  }
  return pids.size
}

async function readTimeline (server: PostgresServer): Promise<number> {
  const [row] = await server.query<{ file: string }>('select pg_walfile_name(pg_current_wal_lsn()) as file')
  return Number.parseInt(row?.file.slice(0, 8) ?? '', 16)
}

export const promotePostgres: Fault = async (stage, round) => {
  const { rig, tally } = stage
  const variant = POSTGRES_VARIANTS[round % POSTGRES_VARIANTS.length] as typeof POSTGRES_VARIANTS[number]
  const ms = chooseRefusalMs(stage, round)
  const primary = rig.postgres
  const oldTimeline = await readTimeline(primary)
  const standby = await rig.startStandby()
  await waitUntilSynced(primary.url, standby.url)
  await stopWrites(primary)
  await waitUntilSynced(primary.url, standby.url)

  const reached = variant.to === 'standby' ? standby : primary
  const since = await readClock(reached)
  for (const { toPostgres } of rig.nodes) toPostgres.switchTo(reached.url)
  rig.postgres = reached
  // Ending half of the connections makes the app open new ones. The other half stay on the old primary.
  if (variant.isPrimaryStopped) await primary.stop()
  else await primary.query(`select pg_terminate_backend(pid) from ${APP_BACKENDS} and pid % 2 = 0`)
  const refusal = watchRefusal(stage, 'postgres', ms)
  const opened = await countNewConnections(reached, since, refusal)
  prove(opened > 0, `the app opened no connection to the ${variant.to}`)

  // One process may then write to the new primary while the other still reads from the old one.
  tally.mayBeStale = variant.to === 'primary'
  await promote(standby.url)
  for (const { toPostgres } of rig.nodes) toPostgres.switchTo(standby.url)
  rig.postgres = standby
  const timeline = await readTimeline(standby)
  prove(timeline === oldTimeline + 1, `the standby is on timeline ${timeline}, and the primary was on ${oldTimeline}`)
  return {
    evidence: `for ${ms} ms the address led to ${variant.text}; the app opened ${opened} connections there; ` +
      `${await refusal}; promoted to timeline ${timeline}`,
    mayFail: (failure) => isCoded503(failure) || failure.result === STALE_READ,
    async cleanUp () {
      tally.mayBeStale = false
      await primary.close()
    }
  }
}

async function readInfo ({ admin }: RedisNode, section: string, field: string): Promise<string | undefined> {
  return new RegExp(`^${field}[:=](\\w+)`, 'm').exec(await admin.info(section))?.[1]
}

/** All but the drill's own, and a replica's. */
async function listAppClients ({ admin }: RedisNode): Promise<string[]> {
  const own = `${await admin.client('ID')}`
  const list = await admin.client('LIST', 'TYPE', 'NORMAL') as string
  return (list.match(/(?<=^id=)\d+/gm) ?? []).filter((id) => id !== own)
}

export const demoteRedis: Fault = async (stage, round) => {
  const { rig } = stage
  const old = round % 2 === 0 ? 'replica' : 'unlinked'
  const ms = chooseRefusalMs(stage, round)
  const primary = rig.redis
  const replica = await rig.startRedis()
  await startReplication(replica, primary)
  // A replica writes its append-only file in the background, and a later fault restarts it from that file.
  const hasFile = async (): Promise<boolean> =>
    !/^aof_rewrite_(?:in_progress|scheduled):1/m.test(await replica.admin.info('persistence'))
  prove(await waitFor(hasFile, SETTLE_WITHIN_MS), 'the replica did not write its append-only file')

  await swapRoles(primary, replica, old)
  const readiness = await watchRefusal(stage, 'redis', ms)
  const refused = Number(await readInfo(primary, 'errorstats', 'errorstat_READONLY:count') ?? 0)
  const roles = await Promise.all([primary, replica].map(async (node) => await readInfo(node, 'replication', 'role')))
  prove(roles.join() === 'slave,master', `the old and the new primary have the roles ${roles.join(' and ')}`)
  prove(refused > 0, 'the old primary refused no write')

  for (const { toRedis } of rig.nodes) toRedis.switchTo(replica.url)
  rig.redis = replica
  const left = (await listAppClients(primary)).length
  prove(left > 0, 'no connection was left on the old primary')
  return {
    evidence: `the old primary, as a replica of ${old === 'replica' ? 'the new one' : 'no server'}, refused ` +
      `${refused} writes in ${ms} ms; ${readiness}; ${left} connections were left on it when the address moved`,
    mayFail: isCoded503,
    cleanUp: primary.close
  }
}
