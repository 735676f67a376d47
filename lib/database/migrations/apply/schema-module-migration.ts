// Gives a migration of Kysely or Knex its transaction or session, and records it in the ledger. schema-module.ts sends
// the module's own statements.
import type { ISql } from 'postgres'
import type { Cluster } from '../../cluster.js'
import type { LedgerChange, LedgerCopy } from '../ledger/ledger-copy.js'
import type { LedgerLock } from './ledger-lock.js'
import { withLockedSession, type SessionResult } from './non-transactional.js'
import { SchemaModuleRun, type SchemaModuleWork } from './schema-module.js'
import type { SentPart } from './table-access.js'
import type { MigrationTask } from './task.js'

interface Options extends Omit<SchemaModuleWork, 'checkPart'> {
  readonly copy: LedgerCopy
  readonly lock: LedgerLock
  /** Sends the last statements of a transaction, and then checks and adjusts what the whole transaction did. */
  sendAndCheck (sql: ISql, batch: readonly string[], part: SentPart): Promise<void>
}

export class SchemaModuleMigration {
  readonly #cluster: Cluster
  readonly #task: MigrationTask
  readonly #options: Options

  constructor (cluster: Cluster, task: MigrationTask, options: Options) {
    this.#cluster = cluster
    this.#task = task
    this.#options = options
  }

  get isTransactional (): boolean {
    return this.#options.module.isTransactional
  }

  /** `sql` is the transaction that holds the ledger's lock. The caller commits it, and then the returned change. */
  async runInTransaction (sql: ISql): Promise<LedgerChange> {
    await sql.unsafe('set local idle_in_transaction_session_timeout = 0')
    return await this.#finish(sql, await this.#run(sql))
  }

  /** Each of the module's transactions is checked as a part of an SQL file is. A failed module starts again. */
  async runInParts (): Promise<SessionResult> {
    const { migration, copy, lock } = this.#options
    const settingsSql = `set jit = off; ${lock.buildSettingsSql({ isLocal: false })}`
    return await withLockedSession(this.#task, { migration, copy, settingsSql }, async (sql) => {
      const run = await this.#run(sql)
      await sql.unsafe('begin')
      const change = await this.#finish(sql, run)
      await sql.unsafe('commit')
      change.commit()
    })
  }

  async #run (sql: ISql): Promise<SchemaModuleRun> {
    const { migration, script, module } = this.#options
    const checkPart = this.#checkPart.bind(this)
    const run = new SchemaModuleRun(this.#cluster, this.#task, sql, { migration, script, module, checkPart })
    await run.run()
    return run
  }

  async #checkPart (sql: ISql, run: SchemaModuleRun): Promise<void> {
    const { migration: { name, checksum }, sendAndCheck } = this.#options
    // If the module fails later, what it has created so far must still be on record.
    const steps = this.#listMarks(run)
    const record = this.#task.ledger.buildUpsertSql({ name, checksum }, { isApplied: false, steps })
    const part = { statements: run.takeSent(), endsMigration: false, isInParts: true }
    await sendAndCheck(sql, this.#task.undo === undefined ? [record] : ['select'], part)
  }

  async #finish (sql: ISql, run: SchemaModuleRun): Promise<LedgerChange> {
    const { migration, copy, lock, sendAndCheck } = this.#options
    const change = this.#task.undo === undefined
      ? copy.markApplied(migration, this.#listMarks(run))
      : copy.remove(migration.name)
    const part = { statements: run.takeSent(), endsMigration: true, isInParts: !this.isTransactional }
    await sendAndCheck(sql, [...lock.buildSettingsReset(), change.sql], part)
    return change
  }

  /** The marks that the ledger has for the migration, and the names of what this run has created. */
  #listMarks (run: SchemaModuleRun): string[] {
    const { migration, copy } = this.#options
    return [...new Set([...copy.getMarks(migration.name), ...run.createdNames])]
  }
}
