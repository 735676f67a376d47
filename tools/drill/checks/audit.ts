import { existsSync } from 'node:fs'
import { readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import type { Tenant } from '../load/tenant.js'
import { EVENT_ACTIONS, ownerOf, QUEUE, TABLES, valueOf, type ALL_TABLES, type Entry } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { getPostgres, type Rig } from '../rig/rig.js'
import { waitFor } from '../wait.js'
import { checkFile } from './answers.js'
import type { Tally } from './tally.js'

/** A job that met a closed tenant waits for up to 30 seconds. */
const DRAIN_MS = 60_000
/** The last upload of a process that was killed is counted when its lock has expired, which takes 15 seconds. */
const RECOUNT_MS = 20_000

interface EventRow extends Entry { number: number, updates: number }

export async function rowsOf<Row = Entry> (
  rig: Rig,
  { id, mode, location }: Tenant,
  table: typeof ALL_TABLES[number],
  where: string = 'true'
): Promise<Row[]> {
  const postgres = getPostgres(rig, location.server)
  const columns = table === 'events' ? 'key, value, number, updates' : 'key, value'
  const select = `select ${columns} from "${location.schema ?? 'public'}".${table} where ${where}`
  if (mode === 'row') return await postgres.query(`${select} and tenant_id = $1`, [id])
  return await postgres.query(select, [], mode === 'database' ? location.database : undefined)
}

/** Compares what was acknowledged with what Postgres and the disk hold, without the package's help. */
export async function audit (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
  await auditBeforePurge(rig, tally, tenant)
  await auditJobs(rig, tally, tenant)
}

/** Leaves out the jobs, since a deleted tenant's wait for a restore. */
export async function auditBeforePurge (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
  await auditTables(rig, tally, tenant)
  await auditFiles(tally, tenant)
}

/** This part of the audit can run while the tenant writes. */
export async function auditTables (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
  for (const table of TABLES) {
    const promised = [...tenant.written[table]]
    const rows = await rowsOf(rig, tenant, table)
    const stored = new Set(rows.map(({ value }) => value))
    const has = (key: number): boolean => stored.has(valueOf(tenant.id, key))
    tally.checked.add('rows', promised.length)
    for (const value of stored) {
      if (ownerOf(value) !== tenant.id) {
        tally.find('leak', 'stored row', `${table} of tenant ${tenant.id} holds ${value}`)
      }
    }
    for (const key of promised) {
      if (!has(key)) tally.find('loss', 'stored row', `${table} of tenant ${tenant.id} lacks ${key}`)
    }
    if (table === 'notes') auditTransactions(tally, tenant, has)
  }
  await auditEvents(rig, tally, tenant)
}

function auditTransactions (tally: Tally, { id, transactions }: Tenant, has: (key: number) => boolean): void {
  for (const { keys, commit } of transactions) {
    if (keys.some(has) && !(commit && keys.every(has))) {
      tally.find('loss', 'torn transaction', `keys ${keys.join()} of tenant ${id}`)
    }
  }
}

/** An event must show every action that was acknowledged before the reading, and may show one that was only sent. */
async function auditEvents (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
  const { id, events: { states } } = tenant
  const promised = [...states].map(([key, { acknowledged }]) => ({ key, acknowledged }))
  const stored = new Map<number, EventRow>()
  const numbers = new Set<number>()
  for (const row of await rowsOf<EventRow>(rig, tenant, 'events')) {
    const event = `event ${row.key} of tenant ${id}`
    if (ownerOf(row.value) !== id) tally.find('leak', 'stored row', `events of tenant ${id} holds ${row.value}`)
    else if (stored.has(row.key)) tally.find('double', 'stored row', `${event} is there twice`)
    else if (row.updates > 1) tally.find('double', 'update', `${event} was updated ${row.updates} times`)
    else if (numbers.has(row.number)) tally.find('double', 'sequence', `${event} has the number of another`)
    stored.set(row.key, row)
    numbers.add(row.number)
  }
  tally.checked.add('events', promised.length)
  for (const { key, acknowledged } of promised) {
    const row = stored.get(key)
    const mayBeDeleted = states.get(key)?.sent === EVENT_ACTIONS.length
    const applied = row !== undefined ? 1 + Math.min(row.updates, 1) : mayBeDeleted ? EVENT_ACTIONS.length : 0
    if (applied >= acknowledged) continue
    tally.find('loss', 'stored event', `event ${key} of tenant ${id} lacks its ${EVENT_ACTIONS[applied]}`)
  }
}

async function auditJobs (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
  const { id, jobs } = tenant
  const stored = new Set((await rowsOf(rig, tenant, 'notes')).map(({ value }) => value))
  tally.checked.add('jobs', jobs.length)
  for (const key of jobs) {
    if (!stored.has(valueOf(id, key))) tally.find('loss', 'job', `job ${key} of tenant ${id} left no row`)
  }
}

/** An upload that was not acknowledged may be there too, but only whole. */
async function auditFiles (tally: Tally, tenant: Tenant): Promise<void> {
  const { folder } = tenant.location
  const promised = [...tenant.written.files]
  const stored = new Set(existsSync(folder) ? await readdir(folder) : [])
  tally.checked.add('files', promised.length)
  for (const name of stored) checkFile(tally, tenant, Number(name), await readFile(join(folder, name), 'utf8'))
  for (const key of promised) if (!stored.has(`${key}`)) checkFile(tally, tenant, key, undefined)
}

/** For the end of the run, when no upload is under way. */
export async function auditStorageBytes (app: AppProcess, tally: Tally, { id, location }: Tenant): Promise<void> {
  const { folder } = location
  let stored = 0
  for (const name of existsSync(folder) ? await readdir(folder) : []) stored += (await stat(join(folder, name))).size
  let counted = 0
  const isRight = async (): Promise<boolean> => (counted = await app.call('storageBytes', id)) === stored
  if (await waitFor(isRight, RECOUNT_MS, 500)) return
  tally.find('limit', 'stored bytes', `tenant ${id} has ${stored}, and ${counted} were counted`)
}

/** Each problem is a finding. Resolves to their number. */
export async function runDoctor (app: AppProcess, tally: Tally): Promise<number> {
  const problems = await app.call('doctor')
  for (const { kind, subject, message } of problems) tally.find('doctor', kind, `${subject}: ${message}`)
  return problems.length
}

/** Jobs that are left after this show in the audit. */
export async function drainJobs ({ redis }: Rig): Promise<void> {
  const queue = new Queue(QUEUE, {
    prefix: 'tenancy:v1:default:jobs',
    connection: { host: '127.0.0.1', port: redis.port }
  })
  try {
    const states = ['waiting', 'prioritized', 'waiting-children', 'active', 'delayed'] as const
    await waitFor(async () => await queue.getJobCountByTypes(...states) === 0, DRAIN_MS, 100)
  } finally {
    await queue.close()
  }
}
