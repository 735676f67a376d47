import { eq, inArray, sql, TransactionRollbackError } from 'drizzle-orm'
import type { FastifyError } from 'fastify'
import type { Scope } from 'fastify-tenancy'
import {
  projectOf,
  QUEUE,
  releaseColumn,
  releaseTable,
  type AppReading,
  type Entry,
  type EventAction,
  type Operation,
  type Results,
  type Table
} from '../protocol.js'
import type { Saboteur } from './saboteur.js'
import * as schema from './schema.js'

const { events, notes, tasks } = schema
const CACHE_TTL_MS = 2000
const JOB_OPTIONS = { attempts: 200, backoff: { type: 'fixed', delay: 500 }, removeOnComplete: true }

export async function performAll (
  scope: Scope,
  operations: readonly Operation[],
  reading: AppReading,
  saboteur: Saboteur
): Promise<Results> {
  const seen: string[][] = []
  try {
    for (const operation of operations) {
      if (operation.kind === 'event' && saboteur.doublesEvent()) await perform(scope, operation, reading)
      seen.push(operation.kind === 'write' && saboteur.dropsWrite() ? [] : await perform(scope, operation, reading))
    }
    return { seen }
  } catch (error) {
    const { code, cause, message, statusCode = 500 } = error as Partial<FastifyError> & { cause?: { code?: string } }
    return { seen, error: { code: code ?? cause?.code ?? `${message}`, status: saboteur.status(statusCode) } }
  }
}

// No query here names a tenant or a project.
async function perform (scope: Scope, operation: Operation, reading: AppReading): Promise<string[]> {
  switch (operation.kind) {
    case 'read':
      if (operation.table !== 'tasks') return await read(scope, operation.table, operation.key)
      return await scope.withContext(
        { project: operation.project },
        async (inner) => await read(inner, 'tasks', operation.key)
      )
    case 'write':
      await write(scope, operation.table, operation.entry)
      return []
    case 'transaction':
      return await transact(scope, operation.entries, operation.commit)
    case 'event':
      return (await changeEvent(scope, operation.action, operation.entry)).map((row) => row.value)
    case 'release read':
      await readRelease(scope, reading.release)
      reading.releaseReads++
      return []
    case 'cache get': {
      const value = await scope.cache.get<string>(`${operation.key}`)
      return value === undefined ? [] : [value]
    }
    case 'cache set':
      await scope.cache.set(`${operation.entry.key}`, operation.entry.value, { ttl: CACHE_TTL_MS })
      return []
    case 'cache load':
      return [await scope.cache.getOrSet(`${operation.entry.key}`, () => operation.entry.value, { ttl: CACHE_TTL_MS })]
    case 'job':
      return [(await scope.queue<Entry>(QUEUE).add('receipt', operation.entry, JOB_OPTIONS)).data.value]
  }
}

async function read ({ db }: Scope, name: Table, key: number): Promise<string[]> {
  const table = schema[name]
  return (await db.select({ value: table.value }).from(table).where(eq(table.key, key))).map((row) => row.value)
}

/** In a transaction, because outside one the plugin repairs a missing grant and sends the statement again. */
async function readRelease ({ db }: Scope, release: number): Promise<void> {
  const [table, column] = [releaseTable(release), releaseColumn(release)]
  const select = sql.raw(`select release, (select ${column} from notes where key = 0) from ${table}`)
  const rows = await db.transaction(async (tx) => await tx.execute(select))
  if (rows.length !== 1 || rows[0]?.release !== release) throw new Error(`${table} holds ${JSON.stringify(rows)}`)
}

async function write (scope: Scope, name: Table, entry: Entry): Promise<void> {
  if (name !== 'tasks') await scope.db.insert(schema[name]).values(entry)
  else await scope.withContext({ project: projectOf(entry.key) }, ({ db }) => db.insert(tasks).values(entry))
}

/** Resolves to the rows that it has changed. */
async function changeEvent ({ db }: Scope, action: EventAction, entry: Entry): Promise<Entry[]> {
  if (action === 'insert') return await db.insert(events).values(entry).returning()
  const isEvent = eq(events.key, entry.key)
  if (action === 'delete') return await db.delete(events).where(isEvent).returning()
  return await db.update(events).set({ updates: sql`${events.updates} + 1` }).where(isEvent).returning()
}

async function transact ({ db }: Scope, entries: readonly Entry[], commit: boolean): Promise<string[]> {
  let seen: string[] = []
  try {
    await db.transaction(async (tx) => {
      for (const entry of entries) await tx.insert(notes).values(entry)
      const keys = entries.map((entry) => entry.key)
      const rows = await tx.select().from(notes).where(inArray(notes.key, keys))
      seen = rows.map((row) => row.value)
      if (!commit) tx.rollback()
    })
  } catch (error) {
    if (!(error instanceof TransactionRollbackError)) throw error
  }
  return seen
}
