import type { Cluster } from '../database/cluster.js'
import type { OpenTransaction } from '../database/transaction.js'
import { hasCode, TenancyError } from '../errors.js'
import { identifier } from '../sql/quote.js'
import { quote } from '../util/text.js'
import { Effects, TOUCHED_SQL, type Touched } from './effects.js'
import type { Job, Outcome } from './job.js'
import { LedgerCopy, type LedgerChange } from './ledger-copy.js'
import { LedgerLock } from './ledger-lock.js'
import { driftOf, isPending, standingOf, type LedgerEntry } from './ledger.js'
import { loadModule } from './modules.js'
import { runNonTransactional, type NonTransactionalWork } from './non-transactional.js'
import { badMigrations, problemsIn } from './problems.js'
import { Progress } from './progress.js'
import type { Migration, Script } from './script.js'

/** What is left to do once a turn's transaction has ended. */
type TurnResult =
  | { readonly kind: 'finished' }
  | { readonly kind: 'committed', readonly change: LedgerChange, readonly endsMigration: boolean }
  | { readonly kind: 'non-transactional', readonly work: NonTransactionalWork }

const CHANGES_SETTINGS = /^(?:set|reset)\b|set_config|search_path/i
/** GRANT takes no lock, so the locks do not show what it changed. */
const CHANGES_GRANTS = /\b(?:grant|revoke)\b/i
const NOT_NULL_VIOLATION = '23502'

/** Moves one target through its migrations. Each turn takes the lock, checks the ledger and does the next part that is left. */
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

  constructor (cluster: Cluster, job: Job) {
    this.#cluster = cluster
    this.#job = job
    this.#lock = new LedgerLock(cluster, job)
  }

  /** Never throws. */
  async migrate (): Promise<Outcome> {
    try {
      while (await this.#lock.wait(async () => await this.#turn()) === 'more');
      return { done: this.#done, ledger: this.#ledger?.entries }
    } catch (cause) {
      const failedMigration = this.#current?.name
      const isWhole = hasCode(cause, 'BAD_MIGRATION') || (cause instanceof TenancyError && failedMigration === undefined)
      const error = isWhole ? cause as TenancyError : new TenancyError('MIGRATION_FAILED', this.#describe(cause), { cause })
      return { done: this.#done, ledger: this.#ledger?.entries, error, ...failedMigration !== undefined && { failedMigration } }
    } finally {
      if (this.#job.site !== undefined) this.#cluster.gaps.forget(this.#job.site)
    }
  }

  #describe (cause: unknown): string {
    if (this.#current === undefined) return 'The ledger of migrations could not be used'
    const { code, column_name: column } = Object(cause) as Record<string, unknown>
    const lacksTenant = this.#job.site?.isolation === 'row' && code === NOT_NULL_VIOLATION && column === 'tenant_id'
    const cure = lacksTenant ? '. To insert rows for each tenant, put the statement in a migration with the line "-- tenancy:per-tenant"' : ''
    return `The migration ${quote(this.#current.name)} failed${cure}`
  }

  async #turn (): Promise<'more' | 'finished' | undefined> {
    this.#current = undefined
    const names = this.#namesToCompare()
    const result = await this.#lock.attempt(names, async (open, rows) => {
      if (names === undefined) await this.#plan(rows)
      else if (this.#ledger?.matches(names, rows) !== true) await this.#plan(await open.sql.unsafe<LedgerEntry[]>(this.#job.target.entriesSql()))
      return await this.#advance(open, this.#ledger as LedgerCopy)
    })
    if (result === undefined || result.kind === 'finished') return result?.kind
    if (result.kind === 'non-transactional') {
      const state = await runNonTransactional(this.#job, result.work)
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

  /** `undefined` until the ledger has been read whole. The last migration is among them in case another runner has undone it. */
  #namesToCompare (): string[] | undefined {
    const [previous, next] = [this.#queue[this.#position - 1], this.#queue[this.#position]]
    if (this.#ledger === undefined || next === undefined) return undefined
    return [...previous === undefined ? [] : [previous.name], ...this.#ledger.namesToCompare(next.name)]
  }

  /** Refuses before the first of the migrations that are left, if any of them cannot run. */
  async #plan (rows: readonly LedgerEntry[]): Promise<void> {
    const { target, folder, only = folder.migrations, undo, environment } = this.#job
    const ledger = this.#ledger = new LedgerCopy(target, rows)
    const drift = driftOf(standingOf(rows, folder))
    if (drift !== undefined) throw drift
    this.#queue = undo?.filter(({ name }) => ledger.get(name) !== undefined) ?? only.filter((each) => isPending(each, ledger.get(each.name)))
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
  }

  #scriptOf (migration: Migration): Script {
    const script = this.#job.undo === undefined ? migration.up : migration.down
    if (script === undefined) throw new TenancyError('BAD_MIGRATION', `The migration ${quote(migration.name)} has no down part. Write one`)
    return script
  }

  async #advance (open: OpenTransaction, ledger: LedgerCopy): Promise<TurnResult> {
    const { environment, site, undo, isNew = false } = this.#job
    const migration = this.#current = this.#queue[this.#position]
    if (migration === undefined) return { kind: 'finished' }
    const script = this.#scriptOf(migration)
    const completion = (): LedgerChange => undo === undefined ? ledger.markApplied(migration) : ledger.remove(migration.name)
    const role = migration.isPerTenant === true && site !== undefined ? environment.role : null
    if (script.moduleExport !== undefined || (isNew && migration.skipsNewTenants === true)) {
      if (script.moduleExport !== undefined) await this.#runModule(open, script, role)
      return await this.#commit(open, [], completion(), true)
    }

    const progress = this.#progress ??= new Progress(
      environment.compile(migration, script).stepsFor(site?.schema ?? 'public'), undo === undefined ? 'up' : 'down', ledger.marksOf(migration.name))
    const { steps, marks, settings, isLast } = progress.next()
    const isUnused = isNew && site?.isolation !== 'row'
    const outside = steps.find((step) => step.isNonTransactional && !(isUnused && step.blockingSql !== undefined))
    if (outside !== undefined) {
      const session = [this.#lock.settingsSql(false, migration.isPerTenant === true), ...settings]
      return { kind: 'non-transactional', work: { migration, step: outside, mark: marks[0] ?? '', ledger, settings: session, role } }
    }
    const statements = [...settings, ...steps.map((step) => step.blockingSql ?? step.sql)]
    const wrapped = migration.isPerTenant === true ? [...this.#asTenant(role), ...statements, ...this.#asOwner()] : statements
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
    await open.sql.unsafe(['set local idle_in_transaction_session_timeout = 0', ...this.#asTenant(role)].join(';\n'))
    await this.#job.modules(this.#job, module.isTransactional ? open : undefined, migrate)
    await open.sql.unsafe([...this.#asOwner(), this.#lock.settingsSql(true, false)].join(';\n'))
  }

  /** The last work of a turn's transaction. */
  async #commit ({ sql }: OpenTransaction, statements: readonly string[], change: LedgerChange, endsMigration: boolean): Promise<TurnResult> {
    const { site, environment } = this.#job
    // A plain SET would otherwise outlast the transaction, and behind a pooler reach whoever has the connection next.
    const restore = statements.some((text) => CHANGES_SETTINGS.test(text))
      ? ['set constraints all immediate', 'reset all', 'set client_encoding = utf8', 'set local jit = off', this.#lock.settingsSql(true, false)]
      : []
    const results = await sql.unsafe<Touched[][]>([...statements, ...restore, change.sql, site === undefined ? 'select' : TOUCHED_SQL].join(';\n'))
    if (site !== undefined) {
      const isLastOfJob = endsMigration && this.#position === this.#queue.length - 1
      const changesTables = this.#current?.isPerTenant !== true
      const needsFullLook = changesTables && ((endsMigration && this.#progress?.isInParts === true) ||
        (site.isolation === 'row' && (isLastOfJob || statements.some((text) => CHANGES_GRANTS.test(text)))))
      const touched = results.at(-1) ?? []
      const effects = new Effects(this.#cluster.settings, site, environment)
      await effects.assertConfined(sql, touched)
      if (changesTables) await effects.updateAccess(sql, { touched, needsFullLook, endsMigration })
    }
    return { kind: 'committed', change, endsMigration }
  }
}
