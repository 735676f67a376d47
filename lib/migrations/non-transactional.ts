import type { ISql } from 'postgres'
import { FORGET_TENANT } from '../database/server.js'
import { TenancyError } from '../errors.js'
import { identifier, literal } from '../sql/quote.js'
import type { LedgerEntry, Target } from './ledger.js'
import type { Migration, Step } from './script.js'

export interface SoloWork {
  readonly target: Target
  readonly migration: Migration
  readonly step: Step
  /** What the ledger notes once the step is done. */
  readonly mark: string
  /** The ledger's entry as it was when this step was found to be next. */
  readonly entry: LedgerEntry | undefined
  readonly schema: string | undefined
  readonly searchPath: string
}

/** These statements wait for every older transaction and block no traffic, so the usual lock timeout would only fail them. */
const LOCK_TIMEOUT = '10min'

/** Runs one statement that no transaction may hold, under a session's lock. Resolves to false if the lock is taken. */
export async function runSolo (work: SoloWork): Promise<boolean> {
  const { target, migration } = work
  const { server } = target
  const isAdmin = server.settings.pooler !== undefined
  if (isAdmin && !server.hasAdmin) {
    throw new TenancyError('MIGRATION_FAILED', 'It runs outside a transaction, and no lock outlasts one behind a pooler. Set adminUrl to a direct connection')
  }
  const asOwner = isAdmin ? `set role ${identifier((await server.identity()).user)};` : ''
  return await server.session({ database: target.database, isAdmin }, async (sql) => {
    try {
      await sql.unsafe(`${FORGET_TENANT}; ${asOwner} set lock_timeout = '${LOCK_TIMEOUT}'; select set_config('search_path', ${work.searchPath}, false)`)
      const [{ isLocked }] = await sql.unsafe<[{ isLocked: boolean }]>(`select pg_try_advisory_lock(${target.lockKey}) as "isLocked"`)
      if (!isLocked) return false
      const entries = await sql.unsafe<LedgerEntry[]>(target.entriesSql)
      const entry = entries.find(({ name }) => name === migration.name)
      // Otherwise another runner got here first, and the caller will see what is left.
      if (JSON.stringify(entry) === JSON.stringify(work.entry)) await perform(sql, work)
      return true
    } finally {
      await sql.unsafe('reset role; reset all; select pg_advisory_unlock_all()').catch(() => {})
    }
  })
}

async function perform (sql: ISql, { target, migration, step, mark, entry, schema }: SoloWork): Promise<void> {
  const steps = entry?.steps ?? []
  const begun = `begun ${mark}`
  const index = step.indexName === undefined ? undefined : [schema ?? [], step.indexName].flat().map(identifier).join('.')
  const isValid = async (): Promise<boolean | undefined> => index === undefined
    ? undefined
    : (await sql.unsafe<Array<{ valid: boolean }>>(`select indisvalid as valid from pg_index where indexrelid = to_regclass(${literal(index)})`))[0]?.valid
  // A build that fails leaves an invalid index, which IF NOT EXISTS would take for a finished one.
  const dropInvalid = async (): Promise<unknown> => await isValid() === false && await sql.unsafe(`drop index concurrently ${index}`)

  await dropInvalid()
  const exists = await isValid() === true
  if (!exists || !steps.includes(begun)) {
    // So that a crash between the build and its record is told from an index that was there before.
    if (index !== undefined && !exists) await sql.unsafe(target.recordSql(migration, [...new Set([...steps, begun])]))
    await sql.unsafe(step.sql).catch(async (error: unknown) => {
      await dropInvalid().catch(() => {})
      throw error
    })
  }
  await sql.unsafe(target.recordSql(migration, [...steps.filter((each) => each !== begun), mark]))
}
