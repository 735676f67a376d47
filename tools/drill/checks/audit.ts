import { existsSync } from 'node:fs'
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Queue } from 'bullmq'
import type { Tenant } from '../load/tenant.js'
import { ownerOf, QUEUE, TABLES, valueOf, type Entry, type Table } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import type { Rig } from '../rig/rig.js'
import { waitFor } from '../wait.js'
import { checkFile } from './answers.js'
import type { Tally } from './tally.js'

/** A job that met a closed tenant waits for up to 30 seconds. */
const DRAIN_MS = 60_000

export async function rowsOf (
  { postgres }: Rig,
  { id, mode, location }: Tenant,
  table: Table,
  where: string = 'true'
): Promise<Entry[]> {
  const select = `select key, value from "${location.schema ?? 'public'}".${table} where ${where}`
  if (mode === 'row') return await postgres.query(`${select} and tenant_id = $1`, [id])
  return await postgres.query(select, [], mode === 'database' ? location.database : undefined)
}

/** Compares what was acknowledged with what Postgres and the disk hold, without the package's help. */
export async function audit (rig: Rig, tally: Tally, tenant: Tenant): Promise<void> {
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
    if (table === 'notes') auditNotes(tally, tenant, has)
  }
  await auditFiles(tally, tenant)
}

function auditNotes (
  tally: Tally,
  { id, transactions, jobs, wasDeleted }: Tenant,
  has: (key: number) => boolean
): void {
  for (const { keys, commit } of transactions) {
    if (keys.some(has) && !(commit && keys.every(has))) {
      tally.find('loss', 'torn transaction', `keys ${keys.join()} of tenant ${id}`)
    }
  }
  if (wasDeleted) return
  tally.checked.add('jobs', jobs.length)
  for (const key of jobs) if (!has(key)) tally.find('loss', 'job', `job ${key} of tenant ${id} left no row`)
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
    await waitFor(async () => await queue.getJobCountByTypes('waiting', 'active', 'delayed') === 0, DRAIN_MS, 100)
  } finally {
    await queue.close()
  }
}
