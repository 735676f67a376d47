import { PostgresError } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { identifier } from '../../../shared/postgres/quote.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { OpenTransaction } from '../../executor/transaction.js'
import { syncCommonGrants } from '../../security/grants.js'
import { Effects, isPlainDdl, TOUCHED_SQL, type Touched } from './table-access.js'
import { explainFailure } from './failure.js'
import type { Job, Outcome } from './task.js'
import { driftOf, isPending, standingOf, type LedgerEntry } from '../ledger/ledger.js'
import { LedgerCopy, type LedgerChange } from '../ledger/ledger-copy.js'
import { LedgerLock } from './ledger-lock.js'
import { loadModule } from './modules.js'
import { runNonTransactional, type NonTransactionalWork } from './non-transactional.js'
import { badMigrations, problemsIn } from '../problems.js'
import { Progress } from './progress.js'
import type { Migration, Script } from '../script.js'

/** What is left to do once a turn's transaction has ended. */
type TurnResult =
  | { readonly kind: 'finished' }
  | { readonly kind: 'committed', readonly change: LedgerChange, readonly endsMigration: boolean }
  | { readonly kind: 'non-transactional', readonly work: NonTransactionalWork }

const CHANGES_SETTINGS = /^(?:set|reset)\b|set_config|search_path/i
/** GRANT takes no lock, so the locks do not show what it changed. */
const CHANGES_GRANTS = /\b(?:grant|revoke)\b/i
const UNSAFE_NEW_ENUM_VALUE = '55P04'

/**
 * Moves one target through its migrations. Each turn takes the lock, checks the ledger and does the next part that is
 * left.
 */
export class Migrator {
  readonly #cluster: Cluster
  readonly #job: Job
  readonly #lock: LedgerLock
  readonly #done: string[] = []
  #ledger: LedgerCopy | undefined
  /** What was left when the ledger was last read whole, and how much of that has been done since. */
  #queue: readonly Migration[] = []
  #position = 0
  #progress: Progress | undefined
  #current: Migration | undefined
  #effects: Effects | undefined
  /** The migration that Postgres has refused to run whole, because it uses an enum value that it adds. */
  #splitAtEnums: Migration | undefined

  constructor (cluster: Cluster, job: Job) {
    this.#cluster = cluster
    this.#job = job
    this.#lock = new LedgerLock(cluster, job)
  }

  /** Never throws. */
  async migrate (): Promise<Outcome> {
    try {
      while (
        (await this.#lock.wait(
          async () => await this.#turn().catch((error: unknown) => this.#retryInParts(error))
        )) === 'more'
      ) {}
      return { done: this.#done, ledger: this.#ledger?.entries }
    } catch (cause) {
      const failedMigration = this.#current?.name
      const error = explainFailure(this.#job, this.#current, cause)
      return {
        done: this.#done,
        ledger: this.#ledger?.entries,
        error,
        ...failedMigration !== undefined && { failedMigration }
      }
    } finally {
      if (this.#job.site !== undefined) this.#cluster.gaps.forget(this.#job.site)
    }
  }

  #retryInParts (error: unknown): 'more' {
    if (
      !(error instanceof PostgresError) ||
      error.code !== UNSAFE_NEW_ENUM_VALUE ||
      this.#splitAtEnums === this.#current
    ) {
      throw error
    }
    this.#splitAtEnums = this.#current
    this.#progress = undefined
    return 'more'
  }

  async #turn (): Promise<'more' | 'finished' | undefined> {
    this.#current = undefined
    const names = this.#namesToCompare()
    const result = await this.#lock.attempt(names, async (open, rows) => {
      if (names === undefined) await this.#plan(open, rows)
      else if (this.#ledger?.matches(names, rows) !== true) {
        await this.#plan(open, await open.sql.unsafe<LedgerEntry[]>(this.#job.target.entriesSql()))
      }
      return await this.#advance(open, this.#ledger as LedgerCopy)
    })
    if (result === undefined || result.kind === 'finished') return result?.kind
    if (result.kind === 'non-transactional') {
      const state = await runNonTransactional(this.#job, result.work).finally(
        async () => await this.#afterCommitting(result.work)
      )
      if (state === 'done') this.#progress?.advance()
      return state === 'locked' ? undefined : 'more'
    }
    result.change.commit()
    if (!result.endsMigration) {
      this.#progress?.advance()
      return 'more'
    }
    this.#done.push((this.#current as Migration | undefined)?.name ?? '')
    this.#progress = undefined
    return ++this.#position === this.#queue.length ? 'finished' : 'more'
  }

  /** A block that commits can leave the shared rows' tables changed, whether or not it fails. */
  async #afterCommitting ({ step }: NonTransactionalWork): Promise<void> {
    const { site, target, environment: { role } } = this.#job
    if (
      step.tablesUsed === undefined ||
      site?.isolation !== 'row' ||
      role === null ||
      this.#current?.isPerTenant === true
    ) {
      return
    }
    await target.server.transact(
      target,
      this.#lock.settingsSql(true, false),
      async (sql) => await syncCommonGrants(sql, this.#cluster.settings, site, role)
    )
  }

  /**
   * `undefined` until the ledger has been read whole. The last migration is among them in case another runner has
   * undone it.
   */
  #namesToCompare (): string[] | undefined {
    const [previous, next] = [this.#queue[this.#position - 1], this.#queue[this.#position]]
    if (this.#ledger === undefined || next === undefined) return undefined
    return [...previous === undefined ? [] : [previous.name], ...this.#ledger.namesToCompare(next.name)]
  }

  /** Refuses before the first of the migrations that are left, if any of them cannot run. */
  async #plan ({ sql }: OpenTransaction, rows: readonly LedgerEntry[]): Promise<void> {
    const { target, folder, only = folder.migrations, undo, environment, site, isAdoption = false } = this.#job
    const ledger = this.#ledger = new LedgerCopy(target, rows)
    const drift = driftOf(standingOf(rows, folder))
    if (drift !== undefined) throw drift
    this.#queue =
      undo?.filter(({ name }) => ledger.get(name) !== undefined) ??
      only.filter((each) => isPending(each, ledger.get(each.name)))
    this.#position = 0
    this.#progress = undefined
    const problems = []
    for (const migration of this.#queue) {
      const script = this.#scriptOf(migration)
      const found = script.moduleExport === undefined
        ? environment.compile(migration, script).problems
        : await loadModule(script.path).then(() => [], problemsIn)
      if (found.length > 0) this.#current ??= migration
      problems.push(...found)
    }
    if (problems.length > 0) throw badMigrations(problems)
    this.#effects =
      site &&
      new Effects(
        this.#cluster.settings,
        site,
        environment,
        this.#queue.map((each) => this.#scriptOf(each))
      )
    // Tables can predate their ledger, or the release that opens them.
    const mayHaveClosedTables = isAdoption || (rows.length > 0 && environment.dialect.made.mayLackPolicy)
    if (mayHaveClosedTables) await this.#effects?.openTables(sql, -1)
  }

  #scriptOf (migration: Migration): Script {
    const script = this.#job.undo === undefined ? migration.up : migration.down
    if (script === undefined) {
      throw new TenancyError('BAD_MIGRATION', `The migration ${quote(migration.name)} has no down part. Write one`)
    }
    return script
  }

  async #advance (open: OpenTransaction, ledger: LedgerCopy): Promise<TurnResult> {
    const { environment, site, undo, isNew = false } = this.#job
    const migration = this.#current = this.#queue[this.#position]
    if (migration === undefined) return { kind: 'finished' }
    const script = this.#scriptOf(migration)
    const completion = (): LedgerChange =>
      undo === undefined ? ledger.markApplied(migration) : ledger.remove(migration.name)
    const role = migration.isPerTenant === true && site !== undefined ? environment.role : null
    if (script.moduleExport !== undefined || (isNew && migration.skipsNewTenants === true)) {
      if (script.moduleExport !== undefined) await this.#runModule(open, script, role)
      return await this.#commit(open, [], completion(), true)
    }

    const progress = (this.#progress ??= new Progress(
      environment.compile(migration, script).stepsFor(site?.schema ?? 'public'),
      undo === undefined ? 'up' : 'down',
      ledger.marksOf(migration.name),
      this.#splitAtEnums === migration
    ))
    const { steps, marks, settings, isLast } = progress.next()
    const mayBlock = isNew && site?.isolation !== 'row'
    const outside = steps.find((step) => step.isNonTransactional && !(mayBlock && step.blockingSql !== undefined))
    if (outside !== undefined) {
      const session = [this.#lock.settingsSql(false, migration.isPerTenant === true), ...settings]
      return {
        kind: 'non-transactional',
        work: { migration, step: outside, mark: marks[0] ?? '', ledger, settings: session, role }
      }
    }
    const statements = [...settings, ...steps.map((step) => step.blockingSql ?? step.sql)]
    const wrapped =
      migration.isPerTenant === true ? [...this.#asTenant(role), ...statements, ...this.#asOwner()] : statements
    return await this.#commit(open, wrapped, isLast ? completion() : ledger.addMarks(migration, marks), isLast)
  }

  #asTenant (role: string | null): string[] {
    return [this.#lock.settingsSql(true, true), ...role === null ? [] : [`set local role ${identifier(role)}`]]
  }

  /** Deferred triggers fire first, since at the commit they would run as the owner and see every tenant's rows. */
  #asOwner (): string[] {
    return ['set constraints all immediate', 'reset role']
  }

  /** A module that asks for no transaction uses other connections, while this one holds the lock. */
  async #runModule (open: OpenTransaction, { path, moduleExport = 'up' }: Script, role: string | null): Promise<void> {
    const module = await loadModule(path)
    const migrate = module[moduleExport]
    if (migrate === undefined) throw new Error('It exports no function down')
    if (module.skipsNewTenants && this.#job.isNew === true) return
    if (!module.isTransactional && this.#job.target.server.settings.maxConnections < 2) {
      throw new Error('It runs outside a transaction, which takes two connections. Raise maxConnections')
    }
    await open.sql.unsafe(['set local idle_in_transaction_session_timeout = 0', ...this.#asTenant(role)].join(';\n'))
    await this.#job.modules(this.#job, module.isTransactional ? open : undefined, migrate)
    await open.sql.unsafe([...this.#asOwner(), this.#lock.settingsSql(true, false)].join(';\n'))
  }

  /** The last work of a turn's transaction. */
  async #commit (
    { sql }: OpenTransaction,
    statements: readonly string[],
    change: LedgerChange,
    endsMigration: boolean
  ): Promise<TurnResult> {
    const { site } = this.#job
    // A plain SET would otherwise outlast the transaction, and behind a pooler reach whoever has the connection next.
    const restore = statements.some((text) => CHANGES_SETTINGS.test(text))
      ? [
          'set constraints all immediate',
          'reset all',
          'set client_encoding = utf8',
          'set local jit = off',
          this.#lock.settingsSql(true, false)
        ]
      : []
    const isPlain = site?.isolation !== 'row' && statements.length > 0 && statements.every(isPlainDdl)
    const needsLocks = site !== undefined && (!isPlain || this.#job.environment.foreign.size > 0)
    const results = await sql.unsafe<Touched[][]>(
      [...statements, ...restore, change.sql, ...(needsLocks ? [TOUCHED_SQL] : [])].join(';\n')
    )
    const touched = needsLocks ? results.at(-1) ?? [] : []
    await this.#effects?.assertConfined(sql, touched)
    if (this.#current?.isPerTenant !== true) {
      const position = this.#position
      const needsFullLook = site?.isolation === 'row'
        ? (endsMigration && position === this.#queue.length - 1) || statements.some((text) => CHANGES_GRANTS.test(text))
        : endsMigration && this.#progress?.isInParts === true
      await this.#effects?.updateAccess(sql, {
        touched: isPlain ? [] : touched,
        needsFullLook,
        endsMigration,
        position
      })
    }
    return { kind: 'committed', change, endsMigration }
  }
}
