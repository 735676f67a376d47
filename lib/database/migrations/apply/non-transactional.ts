// Runs a statement that Postgres refuses inside a transaction, such as CREATE INDEX CONCURRENTLY, or one that commits.
import type { ISql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { getStrategy } from '../../isolation/strategies.js'
import { RESET_SESSION } from '../../pool/server.js'
import { describeAdminCannotActAsOwner, readAdmin } from '../../security/role-membership.js'
import type { LedgerEntry } from '../ledger/ledger.js'
import { BEGUN, type LedgerChange, type LedgerCopy } from '../ledger/ledger-copy.js'
import type { Migration, Step } from '../script.js'
import { assertNoneForbidden } from './locked-relations.js'
import type { MigrationTask } from './task.js'

/** What a session needs in order to go on with a migration outside a transaction. */
export interface SessionWork {
  readonly migration: Migration
  readonly copy: LedgerCopy
  /** The statement that gives the session its search path, its tenant and its lock timeout. */
  readonly settingsSql: string
}

export type SessionResult = 'done' | 'locked' | 'outdated'

export interface NonTransactionalWork extends SessionWork {
  readonly step: Step
  /** What the ledger records once the step is done. */
  readonly mark: string
  /** The script's earlier statements that changed a setting. */
  readonly scriptSettings: readonly string[]
  /** The role to run the step as, or `null` for the owner role. */
  readonly role: string | null
}

/** Such statements wait for every older transaction and block no traffic, so the usual timeout would only fail them. */
export const CONCURRENT_LOCK_TIMEOUT = '10min'

export async function runNonTransactional (task: MigrationTask, work: NonTransactionalWork): Promise<SessionResult> {
  const { step, settingsSql, scriptSettings } = work
  const longTimeout = step.tablesUsed === undefined ? [`set lock_timeout = '${CONCURRENT_LOCK_TIMEOUT}'`] : []
  const allSettings = [settingsSql, ...longTimeout, ...scriptSettings].join(';\n')
  return await withLockedSession(task, { ...work, settingsSql: allSettings }, async (sql, ownerRoleSql) => {
    await assertUsesNoForbiddenTable(sql, task, step)
    await runStep(sql, task, work, ownerRoleSql)
  })
}

/**
 * Runs the work under a session-level lock on the ledger. It does nothing, and resolves to `locked`, if another runner
 * has that lock, or to `outdated` if another runner has changed the ledger.
 */
export async function withLockedSession (
  { ledger }: MigrationTask,
  { migration, copy, settingsSql }: SessionWork,
  work: (sql: ISql, ownerRoleSql: string) => Promise<void>
): Promise<SessionResult> {
  const { server } = ledger
  const isAdmin = server.settings.pooler !== undefined
  if (isAdmin && !server.hasAdmin) {
    throw new TenancyError(
      'MIGRATION_FAILED',
      'It runs outside a transaction, and no lock outlasts one behind a pooler. Set adminUrl to a direct connection'
    )
  }
  const admin = isAdmin ? await readAdmin(server) : undefined
  if (admin?.canActAsOwner === false) {
    throw new TenancyError('BAD_OPTION', describeAdminCannotActAsOwner(await server.getInfo(), admin))
  }
  const ownerRoleSql = isAdmin ? `set role ${identifier((await server.getInfo()).user)}` : 'reset role'
  return await server.withSession({ database: ledger.database, isAdmin }, async (sql) => {
    try {
      await sql.unsafe([RESET_SESSION, ownerRoleSql, settingsSql].join(';\n'))
      const lockSql = `select pg_try_advisory_lock(${ledger.lockKey}) as "isLocked"`
      const [{ isLocked }] = await sql.unsafe<[{ isLocked: boolean }]>(lockSql)
      if (!isLocked) return 'locked'
      const names = copy.listNamesToCompare(migration.name)
      if (!copy.matches(names, await sql.unsafe<LedgerEntry[]>(ledger.buildSelectSql(names)))) return 'outdated'
      await work(sql, ownerRoleSql)
      return 'done'
    } catch (error) {
      await sql.unsafe('rollback').catch(() => {})
      throw error
    } finally {
      await sql.unsafe('reset role; reset all; select pg_advisory_unlock_all()').catch(() => {})
    }
  })
}

/** A block that commits cannot be rolled back after its locks have been checked, so its names are resolved first. */
export async function assertUsesNoForbiddenTable (
  sql: ISql,
  { environment }: MigrationTask,
  { tablesUsed = [] }: Step
): Promise<void> {
  if (tablesUsed.length === 0 || environment.forbiddenRelations.size === 0) return
  assertNoneForbidden(environment, await sql<Array<{ oid: number }>>`
    select to_regclass(quote_ident(name))::oid as oid from unnest(${[...tablesUsed]}::text[]) as name`)
}

/** The index that a step builds concurrently. If the step builds no named index, that counts as absent. */
export class IndexBuild {
  /** Quoted. */
  readonly name: string | undefined
  readonly #sql: ISql

  constructor (sql: ISql, { placement }: MigrationTask, { indexName }: Step) {
    const schema = placement !== undefined && getStrategy(placement).sharesDatabase ? [placement.schema] : []
    this.name = indexName === undefined ? undefined : [...schema, indexName].map(identifier).join('.')
    this.#sql = sql
  }

  async readState (): Promise<'valid' | 'invalid' | 'absent'> {
    if (this.name === undefined) return 'absent'
    const [row] = await this.#sql
      .unsafe(`select indisvalid from pg_index where indexrelid = to_regclass(${literal(this.name)})`)
    if (row === undefined) return 'absent'
    return row.indisvalid === true ? 'valid' : 'invalid'
  }

  /** A failed build leaves an invalid index, which IF NOT EXISTS would take for a finished one. */
  async dropIfInvalid (): Promise<void> {
    if (await this.readState() === 'invalid') await this.#sql.unsafe(`drop index concurrently ${this.name}`)
  }
}

async function runStep (
  sql: ISql,
  task: MigrationTask,
  { migration, step, mark, copy, role }: NonTransactionalWork,
  ownerRoleSql: string
): Promise<void> {
  const index = new IndexBuild(sql, task, step)
  const begunMark = BEGUN + mark
  const wasBegun = copy.get(migration.name)?.steps.includes(begunMark) === true

  async function record (change: LedgerChange): Promise<void> {
    await sql.unsafe(change.sql)
    change.commit()
  }

  await index.dropIfInvalid()
  const exists = await index.readState() === 'valid'
  if (!exists || !wasBegun) {
    // After a crash, this mark tells an index that we built from one that was there before.
    if (index.name !== undefined && !exists) await record(copy.addMarks(migration, [begunMark], begunMark))
    if (role !== null) await sql.unsafe(`set role ${identifier(role)}`)
    await sql.unsafe(step.sql).catch(async (error: unknown) => {
      await index.dropIfInvalid().catch(() => {})
      throw error
    })
    if (role !== null) await sql.unsafe(ownerRoleSql)
  }
  await record(copy.addMarks(migration, [mark], begunMark))
}
