// Runs a schema module: a migration of Kysely or Knex, which gets the result of the option `migrationClient`. Each
// statement that it sends is treated as if it stood in an SQL file.
import type { ISql } from 'postgres'
import type { Cluster } from '../../cluster.js'
import { buildQuery, type DriverResult, type QueryRequest } from '../../executor/queries.js'
import { getStrategy } from '../../isolation/strategies.js'
import { splitStatements, type Statement } from '../../sql/statements.js'
import { toCreatedNames } from '../ledger/created-names.js'
import { isRedirected } from '../rewrite/dialect.js'
import { buildInventory, Inventory } from '../rewrite/inventory.js'
import { inlineNames, ModuleStatements } from '../rewrite/module-statements.js'
import type { Extension, Migration, Script, Step } from '../script.js'
import { installInTransaction } from './extensions.js'
import { ModuleSession, type PreparedStatement } from './module-session.js'
import type { MigrationModule } from './modules.js'
import { assertUsesNoForbiddenTable, CONCURRENT_LOCK_TIMEOUT, IndexBuild } from './non-transactional.js'
import type { MigrationTask } from './task.js'

export interface SchemaModuleWork {
  readonly migration: Migration
  readonly script: Script
  readonly module: MigrationModule
  /** Checks the effects of one of a non-transactional module's transactions, before that commits. */
  checkPart (sql: ISql, run: SchemaModuleRun): Promise<void>
}

/** One run of `up` or `down`, on a session that holds the ledger's lock. */
export class SchemaModuleRun {
  readonly #cluster: Cluster
  readonly #task: MigrationTask
  readonly #sql: ISql
  readonly #work: SchemaModuleWork
  readonly #statements: ModuleStatements
  readonly #created = new Inventory()
  readonly #sent: string[] = []

  constructor (cluster: Cluster, task: MigrationTask, sql: ISql, work: SchemaModuleWork) {
    this.#cluster = cluster
    this.#task = task
    this.#sql = sql
    this.#work = work
    this.#statements = new ModuleStatements(work.migration.name, work.script.path)
  }

  /** What the module has created so far, as the ledger records it. */
  get createdNames (): string[] {
    return toCreatedNames(this.#created)
  }

  /** The statements without values that were sent since the last call. */
  takeSent (): string[] {
    return this.#sent.splice(0)
  }

  async run (): Promise<void> {
    const { module, script: { moduleExport = 'up' }, checkPart } = this.#work
    const migrate = module[moduleExport]
    if (migrate === undefined) throw new Error('It exports no function down')
    const session = new ModuleSession(this.#sql, {
      isTransactional: module.isTransactional,
      prepare: async (statement, request) => await this.#prepare(statement, request),
      beforeCommit: async () => await checkPart(this.#sql, this),
      refuse: (sql, reason) => this.#statements.refuse(sql, reason)
    })
    await session.run(async () =>
      await migrate.call(module.exported, await this.#cluster.settings.createMigrationClient?.(session)))
  }

  async #prepare (given: Statement, request: QueryRequest): Promise<PreparedStatement> {
    const { environment, placement, beforeModuleSql, isNew = false } = this.#task
    const inlined = inlineNames(given, request.params)
    const [statement = given] = inlined === undefined ? [] : splitStatements(inlined)
    const values = { ...request, params: inlined === undefined ? request.params : [] }
    const script = { path: this.#work.script.path, text: statement.sql, isTransactional: true }
    await beforeModuleSql?.(script)
    const inventory = buildInventory([script])
    this.#created.merge(inventory)
    environment.dialect.own.merge(inventory)
    const step = this.#statements.compile(statement, environment.dialect, this.#created, placement?.schema ?? 'public')
    // Nobody uses a new tenant's own tables yet, and a concurrent build would wait for other tenants' transactions.
    const mayBlock = isNew && placement !== undefined && !getStrategy(placement).sharesTables &&
      !this.#work.module.isTransactional && step?.blockingSql !== undefined
    if (step?.isNonTransactional === true && !mayBlock) {
      return { isNonTransactional: true, send: async () => await this.#sendOutsideTransaction(step, values) }
    }
    return {
      isNonTransactional: false,
      send: async () => {
        await this.#installExtensions(inventory.extensions)
        if (step === undefined) return await this.#send('', { ...values, params: [] })
        if (values.params.length === 0) this.#sent.push(step.sql)
        // The rewriter may have put a statement before the module's own.
        const texts = step.sql === statement.sql && !mayBlock
          ? [step.sql]
          : splitStatements(step.blockingSql ?? step.sql).map(({ sql }) => sql)
        for (const text of texts.slice(0, -1)) await this.#sql.unsafe(text)
        return await this.#send(texts.at(-1) ?? '', values)
      }
    }
  }

  /** Where tenants share a database, the rewriter leaves CREATE EXTENSION out, and this takes its place. */
  async #installExtensions (extensions: readonly Extension[]): Promise<void> {
    const { environment, placement } = this.#task
    if (extensions.length === 0 || placement === undefined || !isRedirected(environment.dialect)) return
    for (const extension of extensions) await installInTransaction(this.#cluster, placement, this.#sql, extension)
    await environment.readKeptNames(this.#sql, this.#cluster.settings)
  }

  async #sendOutsideTransaction (step: Step, request: QueryRequest): Promise<DriverResult> {
    const sql = this.#sql
    await assertUsesNoForbiddenTable(sql, this.#task, step)
    if (step.tablesUsed !== undefined) {
      // Even if the block fails, it may have committed changes to the row-mode tables.
      return await this.#send(step.sql, request).finally(async () => await this.#syncRowGrants())
    }
    const [{ timeout }] = await sql<[{ timeout: string }]>`select pg_catalog.current_setting('lock_timeout') as timeout`
    await sql`select pg_catalog.set_config('lock_timeout', ${CONCURRENT_LOCK_TIMEOUT}, false)`
    const index = new IndexBuild(sql, this.#task, step)
    try {
      await index.dropIfInvalid()
      return await this.#send(step.sql, request)
    } catch (error) {
      await index.dropIfInvalid().catch(() => {})
      throw error
    } finally {
      await sql`select pg_catalog.set_config('lock_timeout', ${timeout}, false)`
    }
  }

  async #syncRowGrants (): Promise<void> {
    const { environment, placement } = this.#task
    if (placement === undefined || !getStrategy(placement).sharesTables) return
    await this.#sql.unsafe('begin')
    await environment.syncGrants(this.#sql).finally(async () => await this.#sql.unsafe('commit'))
  }

  async #send (text: string, request: QueryRequest): Promise<DriverResult> {
    return await buildQuery(this.#sql, text, request, 'unprepared')
  }
}
