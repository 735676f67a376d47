import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { identifier } from '../../../shared/postgres/quote.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { OpenTransaction } from '../../pool/server.js'
import { readCreatedNames } from '../ledger/created-names.js'
import type { LedgerEntry } from '../ledger/ledger.js'
import { LedgerCopy, type LedgerChange } from '../ledger/ledger-copy.js'
import { compareWithFolder, findDriftError, isPending } from '../ledger/status.js'
import { badMigrations, extractProblems } from '../problems.js'
import { isSchemaModule, type Migration, type Script } from '../script.js'
import type { MigrationEnvironment } from './environment.js'
import { explainFailure } from './failure.js'
import { LedgerLock } from './ledger-lock.js'
import { assertConfined, isSimpleDdl, LOCKED_RELATIONS_SQL, type LockedRelation } from './locked-relations.js'
import { callDataModule } from './missing-client.js'
import { loadModule } from './modules.js'
import { runNonTransactional, type NonTransactionalWork } from './non-transactional.js'
import { Progress } from './progress.js'
import { SchemaModuleMigration } from './schema-module-migration.js'
import { TableAccess, type SentPart } from './table-access.js'
import type { MigrationTask, Outcome } from './task.js'

/** What is left to do after the transaction that held the lock has ended. */
type PartResult =
  | { readonly kind: 'finished' }
  | { readonly kind: 'committed', readonly change: LedgerChange, readonly endsMigration: boolean }
  | { readonly kind: 'non-transactional', readonly work: NonTransactionalWork }
  | { readonly kind: 'non-transactional-module', readonly module: SchemaModuleMigration }

/** `undefined` means that another runner has the lock. */
type NextAction = 'continue' | 'stop' | undefined

const CHANGES_SETTINGS = /^(?:set|reset)\b|set_config|search_path/i
const UNSAFE_NEW_ENUM_VALUE = '55P04'
/** Deferred triggers are fired first. At the commit they would run as the owner role, and see every tenant's rows. */
const LEAVE_TENANT = ['set constraints all immediate', 'reset role']

/**
 * Applies one task's migrations, or rolls them back. Most migrations are one part, which is one transaction. For each
 * part the migrator takes the ledger's lock, checks that no other runner has changed the ledger, runs the part and
 * records it.
 */
export class Migrator {
  readonly #cluster: Cluster
  /** In a folder with schema modules, each plan gives the task an environment of its own. */
  #task: MigrationTask
  readonly #sharedEnvironment: MigrationEnvironment
  readonly #lock: LedgerLock
  readonly #sharesTables: boolean
  readonly #done: string[] = []
  #copy: LedgerCopy | undefined
  /** The migrations that were left to do when the whole ledger was last read. `#position` is the next one's index. */
  #queue: readonly Migration[] = []
  #position = 0
  #current: Migration | undefined
  #progress: Progress | undefined
  #tableAccess: TableAccess | undefined
  /** The migration that Postgres refused to run in one transaction, because it uses an enum value that it adds. */
  #splitAtEnums: Migration | undefined

  constructor (cluster: Cluster, task: MigrationTask) {
    this.#cluster = cluster
    this.#task = task
    this.#sharedEnvironment = task.environment
    this.#lock = new LedgerLock(cluster, task)
    this.#sharesTables = task.placement !== undefined && getStrategy(task.placement).sharesTables
  }

  /** Never rejects: a failure is in the outcome. */
  async migrate (): Promise<Outcome> {
    const attempt = async (): Promise<NextAction> =>
      await this.#runNextPart().catch((error: unknown) => this.#splitOrThrow(error))
    try {
      let action
      do action = await this.#lock.retry(attempt)
      while (action === 'continue')
      return { done: this.#done, entries: this.#copy?.entries }
    } catch (cause) {
      const failure = this.#current === undefined ? {} : { failedMigration: this.#current.name }
      const error = await explainFailure(this.#cluster, this.#task, this.#current, cause)
      return { done: this.#done, entries: this.#copy?.entries, error, ...failure }
    } finally {
      await this.#tableAccess?.finish()
      if (this.#task.placement !== undefined) this.#cluster.missingPolicies.invalidate(this.#task.placement)
    }
  }

  /** Tries a migration once more, in several parts, if it failed because it used a new enum value. */
  #splitOrThrow (error: unknown): NextAction {
    const isEnumError = error instanceof PostgresError && error.code === UNSAFE_NEW_ENUM_VALUE
    const isModule = this.#current !== undefined && isSchemaModule(this.#current)
    if (!isEnumError || isModule || this.#splitAtEnums === this.#current) throw error
    this.#splitAtEnums = this.#current
    this.#progress = undefined
    return 'continue'
  }

  async #runNextPart (): Promise<NextAction> {
    this.#current = undefined
    const names = this.#listNamesToCompare()
    const result = await this.#lock.tryTransaction(names, async (open, entries) => {
      if (names === undefined) await this.#plan(open, entries)
      else if (this.#copy?.matches(names, entries) !== true) {
        await this.#plan(open, await open.sql.unsafe<LedgerEntry[]>(this.#task.ledger.buildSelectSql()))
      }
      return await this.#runPart(open, this.#copy as LedgerCopy)
    })
    if (result === undefined) return undefined
    if (result.kind === 'finished') return 'stop'
    if (result.kind === 'non-transactional') return await this.#runOutsideTransaction(result.work)
    if (result.kind === 'non-transactional-module') return await this.#runModuleInParts(result.module)
    result.change.commit()
    if (!result.endsMigration) {
      this.#progress?.advance()
      return 'continue'
    }
    return this.#finishMigration()
  }

  #finishMigration (): NextAction {
    this.#done.push((this.#queue[this.#position++] as Migration).name)
    this.#progress = undefined
    return this.#position === this.#queue.length ? 'stop' : 'continue'
  }

  async #runOutsideTransaction (work: NonTransactionalWork): Promise<NextAction> {
    const { ledger, environment } = this.#task
    const isCommittingBlock = work.step.tablesUsed !== undefined && work.migration.isPerTenant !== true
    const state = await runNonTransactional(this.#task, work).finally(async () => {
      // Even if the block failed, it may have committed changes to the row-mode tables.
      if (!isCommittingBlock || !this.#sharesTables) return
      await ledger.server.withTransaction(ledger, this.#lock.buildSettingsSql(), (sql) => environment.syncGrants(sql))
    })
    if (state === 'done') this.#progress?.advance()
    return state === 'locked' ? undefined : 'continue'
  }

  async #runModuleInParts (module: SchemaModuleMigration): Promise<NextAction> {
    const state = await module.runInParts()
    if (state === 'done') return this.#finishMigration()
    return state === 'locked' ? undefined : 'continue'
  }

  /**
   * The entries that would show another runner's work, or `undefined` if the whole ledger has to be read. They include
   * the previous migration, in case that has been rolled back.
   */
  #listNamesToCompare (): string[] | undefined {
    const [previous, next] = [this.#queue[this.#position - 1], this.#queue[this.#position]]
    if (this.#copy === undefined || next === undefined) return undefined
    return [...previous === undefined ? [] : [previous.name], ...this.#copy.listNamesToCompare(next.name)]
  }

  /** Works out which migrations are left to do. If any of them cannot run, it throws before the first has begun. */
  async #plan ({ sql }: OpenTransaction, entries: readonly LedgerEntry[]): Promise<void> {
    const { ledger, folder, only = folder.migrations, undo, placement, isAdoption = false } = this.#task
    const copy = this.#copy = new LedgerCopy(ledger, entries)
    const driftError = findDriftError(compareWithFolder(entries, folder), folder)
    if (driftError !== undefined) throw driftError
    this.#queue = undo === undefined
      ? only.filter((migration) => isPending(migration, copy.get(migration.name)))
      : undo.filter(({ name }) => copy.get(name) !== undefined)
    this.#position = 0
    this.#progress = undefined
    if (this.#queue.length > 0 && folder.migrations.some(isSchemaModule)) {
      this.#task = { ...this.#task, environment: this.#sharedEnvironment.forModules(readCreatedNames(entries)) }
      await this.#task.environment.readKeptNames(sql, this.#cluster.settings)
    }
    const { environment } = this.#task
    const problems = []
    for (const migration of this.#queue) {
      const script = this.#getScript(migration)
      const found = script.moduleExport === undefined
        ? environment.compile(migration, script).problems
        : await loadModule(script).then(() => [], extractProblems)
      if (found.length > 0) this.#current ??= migration
      problems.push(...found)
    }
    if (problems.length > 0) throw badMigrations(problems)

    const scripts = this.#queue.map((migration) => this.#getScript(migration))
    this.#tableAccess = placement && new TableAccess(this.#cluster, placement, environment, scripts, this.#tableAccess)
    await this.#tableAccess?.prepare(sql)
    // Tables with row security and no policy are still closed if they were adopted, or if an older version made them.
    const mayHaveClosedTables = isAdoption || (entries.length > 0 && environment.dialect.own.mayLackPolicy)
    if (mayHaveClosedTables) await this.#tableAccess?.openTables(sql)
  }

  #getScript (migration: Migration): Script {
    const script = this.#task.undo === undefined ? migration.up : migration.down
    if (script !== undefined) return script
    throw new TenancyError('BAD_MIGRATION', `The migration ${quote(migration.name)} has no down part. Write one`)
  }

  async #runPart (open: OpenTransaction, copy: LedgerCopy): Promise<PartResult> {
    const { environment, placement, undo, isNew = false } = this.#task
    const migration = this.#current = this.#queue[this.#position]
    if (migration === undefined) return { kind: 'finished' }
    const script = this.#getScript(migration)
    if (script.schemaModuleCode !== undefined) return await this.#runSchemaModule(open, copy, migration, script)
    const isPerTenant = migration.isPerTenant === true
    const role = isPerTenant && placement !== undefined ? environment.role : null
    const complete = (): LedgerChange => undo === undefined ? copy.markApplied(migration) : copy.remove(migration.name)
    if (script.moduleExport !== undefined || (isNew && migration.skipsNewTenants === true)) {
      if (script.moduleExport !== undefined) await this.#runModule(open, script, role)
      return await this.#execute(open, [], complete(), true)
    }

    this.#progress ??= new Progress(
      environment.compile(migration, script).renderSteps(placement?.schema ?? 'public'),
      undo === undefined ? 'up' : 'down',
      copy.getMarks(migration.name),
      this.#splitAtEnums === migration
    )
    const { steps, marks, settings, isLast } = this.#progress.next()
    // Nobody uses a new tenant's own tables yet, so their indexes can be built inside the transaction.
    const mayBlock = isNew && !this.#sharesTables
    const step = steps.find((each) => each.isNonTransactional && !(mayBlock && each.blockingSql !== undefined))
    if (step !== undefined) {
      const settingsSql = this.#lock.buildSettingsSql({ isLocal: false, isPerTenant })
      const work = { migration, step, mark: marks[0] ?? '', copy, settingsSql, scriptSettings: settings, role }
      return { kind: 'non-transactional', work }
    }
    const statements = [...settings, ...steps.map((each) => each.blockingSql ?? each.sql)]
    const asRightRole = isPerTenant ? [...this.#buildEnterTenant(role), ...statements, ...LEAVE_TENANT] : statements
    return await this.#execute(open, asRightRole, isLast ? complete() : copy.addMarks(migration, marks), isLast)
  }

  #buildEnterTenant (role: string | null): string[] {
    const setRole = role === null ? [] : [`set local role ${identifier(role)}`]
    return [this.#lock.buildSettingsSql({ isPerTenant: true }), ...setRole]
  }

  async #runSchemaModule (
    { sql }: OpenTransaction,
    copy: LedgerCopy,
    migration: Migration,
    script: Script
  ): Promise<PartResult> {
    const module = new SchemaModuleMigration(this.#cluster, this.#task, {
      migration,
      script,
      module: await loadModule(script),
      copy,
      lock: this.#lock,
      sendAndCheck: async (session, batch, part) => await this.#sendAndCheck(session, batch, part, false)
    })
    if (!module.isTransactional) return { kind: 'non-transactional-module', module }
    return { kind: 'committed', change: await module.runInTransaction(sql), endsMigration: true }
  }

  /** A data module that opts out of the transaction uses other connections, while this connection holds the lock. */
  async #runModule (open: OpenTransaction, script: Script, role: string | null): Promise<void> {
    const { path, moduleExport = 'up' } = script
    const module = await loadModule(script)
    const migrate = module[moduleExport]
    if (migrate === undefined) throw new Error('It exports no function down')
    if (module.skipsNewTenants && this.#task.isNew === true) return
    if (!module.isTransactional && this.#task.ledger.server.settings.maxConnections < 2) {
      throw new Error('It runs outside a transaction, which takes two connections. Raise maxConnections')
    }
    const before = ['set local idle_in_transaction_session_timeout = 0', ...this.#buildEnterTenant(role)]
    await open.sql.unsafe(before.join(';\n'))
    await this.#task.runModule(this.#task, module.isTransactional ? open : undefined, async (argument) =>
      await callDataModule(path, migrate, argument))
    await open.sql.unsafe([...LEAVE_TENANT, this.#lock.buildSettingsSql()].join(';\n'))
  }

  /** Sends a part's statements with its change to the ledger, and then checks and adjusts what they did. */
  async #execute (
    { sql }: OpenTransaction,
    statements: readonly string[],
    change: LedgerChange,
    endsMigration: boolean
  ): Promise<PartResult> {
    const isSimple = !this.#sharesTables && statements.length > 0 && statements.every(isSimpleDdl)
    const reset = statements.some((text) => CHANGES_SETTINGS.test(text)) ? this.#lock.buildSettingsReset() : []
    const part = { statements, endsMigration, isInParts: this.#progress?.isInParts === true }
    await this.#sendAndCheck(sql, [...statements, ...reset, change.sql], part, isSimple)
    return { kind: 'committed', change, endsMigration }
  }

  /** Sends the last statements of a transaction, and then checks and adjusts what the whole transaction did. */
  async #sendAndCheck (
    sql: ISql,
    batch: readonly string[],
    part: SentPart,
    isSimple: boolean
  ): Promise<void> {
    const { placement, environment } = this.#task
    const needsLocks = placement !== undefined && (!isSimple || environment.forbiddenRelations.size > 0)
    const text = [...batch, ...needsLocks ? [LOCKED_RELATIONS_SQL] : []].join(';\n')
    const results = await sql.unsafe<LockedRelation[][]>(text)
    const locked = needsLocks ? results.at(-1) ?? [] : []
    if (placement !== undefined) await assertConfined(sql, this.#cluster.settings, placement, environment, locked)
    if (this.#current?.isPerTenant === true) return
    await this.#tableAccess?.update(sql, { ...part, locked: isSimple ? [] : locked, position: this.#position })
  }
}
