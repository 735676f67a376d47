import type { ISql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { FORGET_TENANT } from '../../pool/server.js'
import { reachedForeign } from './table-access.js'
import type { Job } from './task.js'
import type { LedgerEntry } from '../ledger/ledger.js'
import type { LedgerChange, LedgerCopy } from '../ledger/ledger-copy.js'
import type { Migration, Step } from '../script.js'

export interface NonTransactionalWork {
  readonly migration: Migration
  readonly step: Step
  /** What the ledger notes once the step is done. */
  readonly mark: string
  readonly ledger: LedgerCopy
  /** Statements that set up the session: its search path, its tenant, and what the script has set so far. */
  readonly settings: readonly string[]
  /** The role to run the step as, if not the owner's. */
  readonly role: string | null
}

/**
 * These statements wait for every older transaction and block no traffic, so the usual lock timeout would only fail
 * them.
 */
const CONCURRENT_LOCK_TIMEOUT = '10min'

/**
 * Runs one statement that no transaction may hold, under a session's lock. `locked` means that another runner has the
 * lock, and `outdated` that one has changed the ledger.
 */
export async function runNonTransactional (
  job: Job,
  work: NonTransactionalWork
): Promise<'done' | 'locked' | 'outdated'> {
  const { target } = job
  const { server } = target
  const isAdmin = server.settings.pooler !== undefined
  if (isAdmin && !server.hasAdmin) {
    throw new TenancyError(
      'MIGRATION_FAILED',
      'It runs outside a transaction, and no lock outlasts one behind a pooler. Set adminUrl to a direct connection'
    )
  }
  const asOwner = isAdmin ? `set role ${identifier((await server.identity()).user)}` : 'reset role'
  const wait = work.step.tablesUsed === undefined ? [`set lock_timeout = '${CONCURRENT_LOCK_TIMEOUT}'`] : []
  const [first = '', ...others] = work.settings
  return await server.session({ database: target.database, isAdmin }, async (sql) => {
    try {
      await sql.unsafe([FORGET_TENANT, asOwner, first, ...wait, ...others].join(';\n'))
      const [{ isLocked }] = await sql.unsafe<[{ isLocked: boolean }]>(
        `select pg_try_advisory_lock(${target.lockKey}) as "isLocked"`
      )
      if (!isLocked) return 'locked'
      const names = work.ledger.namesToCompare(work.migration.name)
      if (!work.ledger.matches(names, await sql.unsafe<LedgerEntry[]>(target.entriesSql(names)))) return 'outdated'
      await assertNamesNoForeignTable(sql, job, work.step)
      await perform(sql, job, work, asOwner)
      return 'done'
    } finally {
      await sql.unsafe('reset role; reset all; select pg_advisory_unlock_all()').catch(() => {})
    }
  })
}

/**
 * What commits as it goes cannot be rolled back once its locks have shown where it went, so its names are looked up
 * first.
 */
async function assertNamesNoForeignTable (
  sql: ISql,
  { environment: { foreign } }: Job,
  { tablesUsed = [] }: Step
): Promise<void> {
  if (tablesUsed.length === 0 || foreign.size === 0) return
  const found = await sql<
    Array<{ oid: number }>
  >`select to_regclass(quote_ident(name))::oid as oid from unnest(${[...tablesUsed]}::text[]) as name`
  const reached = found.find(({ oid }) => foreign.has(oid))
  if (reached !== undefined) throw reachedForeign(foreign.get(reached.oid))
}

async function perform (
  sql: ISql,
  { site }: Job,
  { migration, step, mark, ledger, role }: NonTransactionalWork,
  asOwner: string
): Promise<void> {
  const record = async (change: LedgerChange): Promise<void> => {
    await sql.unsafe(change.sql)
    change.commit()
  }
  const begun = `begun ${mark}`
  const wasBegun = ledger.get(migration.name)?.steps.includes(begun) === true
  const schema = site === undefined || site.isolation === 'database' ? [] : [site.schema]
  const index = step.indexName === undefined ? undefined : [...schema, step.indexName].map(identifier).join('.')
  const isValid = async (): Promise<boolean | undefined> =>
    index === undefined
      ? undefined
      : (
          await sql.unsafe<Array<{ valid: boolean }>>(
            `select indisvalid as valid from pg_index where indexrelid = to_regclass(${literal(index)})`
          )
        )[0]?.valid
  // A build that fails leaves an invalid index, which IF NOT EXISTS would take for a finished one.
  const dropInvalid = async (): Promise<unknown> =>
    (await isValid()) === false && (await sql.unsafe(`drop index concurrently ${index}`))

  await dropInvalid()
  const exists = await isValid() === true
  if (!exists || !wasBegun) {
    // So that a crash between the build and its record is told from an index that was there before.
    if (index !== undefined && !exists) await record(ledger.addMarks(migration, [begun], begun))
    if (role !== null) await sql.unsafe(`set role ${identifier(role)}`)
    await sql.unsafe(step.sql).catch(async (error: unknown) => {
      await dropInvalid().catch(() => {})
      throw error
    })
    if (role !== null) await sql.unsafe(asOwner)
  }
  await record(ledger.addMarks(migration, [mark], begun))
}
