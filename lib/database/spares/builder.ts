// Creates a spare, and applies the migrations that can run before its tenant is known.
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { loadModule, type ModuleRunner } from '../migrations/apply/modules.js'
import { MigrationRunner } from '../migrations/runner.js'
import { isSchemaModule, type Migration, type Script } from '../migrations/script.js'
import { listCommands, type Command } from './commands.js'
import { Inspector } from './inspector.js'
import type { Levels } from './levels.js'
import { toPlacement, type Progress, type Spare, type Stop } from './records.js'

export interface BuildOptions {
  readonly levels: Levels
  readonly runModule: ModuleRunner
  /** The migrations that are known to have to run at signup. */
  readonly stops: readonly Stop[]
  readonly signal: AbortSignal
}

/** A migration turned out to depend on its tenant after it had begun, so the spare must be dropped. */
export class SpoiledError extends Error {
  readonly stop: Stop

  constructor (stop: Stop) {
    super(`The migration ${stop.migration} ${stop.reason}`)
    this.stop = stop
  }
}

/** How many plain migrations are applied between two looks at the signal. */
const BATCH_SIZE = 50
const READS_CLOCK = /\bnew Date\b|\bDate\.now\b|\b(?:dayjs|moment|Temporal|DateTime)\s*[.(]/
/** The classes of SQLSTATE for a bad value, a broken constraint and RAISE, which a real tenant's id may not cause. */
const DATA_ERROR = /^(?:22|23|P0)\w{3}$/

function findDataError (error: unknown): Error | undefined {
  if (!(error instanceof Error)) return undefined
  return DATA_ERROR.test(String(Object(error).code)) ? error : findDataError(error.cause)
}

/** One run for one spare, which the caller holds in the state `making`. */
export class SpareBuilder {
  readonly #cluster: Cluster
  readonly #spare: Spare
  readonly #options: BuildOptions
  readonly #runner: MigrationRunner
  readonly #inspector: Inspector
  #level: number
  #stop: Stop | null = null
  #relabel: Progress['relabel'] = null
  /** What the running schema module has sent, and why it was interrupted. */
  #module: { commands: Command[], refusal?: string | undefined } = { commands: [] }

  constructor (cluster: Cluster, spare: Spare, options: BuildOptions) {
    this.#cluster = cluster
    this.#spare = spare
    this.#options = options
    this.#level = spare.level
    this.#inspector = new Inspector(cluster, spare)
    this.#runner = new MigrationRunner(cluster, options.levels.folders, {
      runModule: options.runModule,
      beforeModuleSql: async (statement) => this.#checkModuleStatement(statement),
      // The replicated rows are copied at signup, so that they are current.
      replicate: async () => {}
    })
  }

  /** Creates the schema or the database if it is missing, in the steps that a tenant's takes. */
  async build (): Promise<Progress> {
    const placement = toPlacement(this.#spare)
    const { levels } = this.#options
    await getStrategy(placement).provision(this.#cluster, placement, {
      listTenantRelations: async () => levels.folders.tenantRelations,
      markDataAsOwn: () => {
        if (this.#spare.level + this.#spare.sharedLevel > 0) throw new Error('The spare has been dropped by hand')
      },
      setUpDatabase: async () => await this.#runner.setUpDatabase(placement),
      migrate: async () => await this.#migrate(),
      async runPerTenantMigrations () {},
      async seedAndActivate () {},
      async catchUp () {}
    })
    const { isolation } = this.#spare
    const [level, sharedLevel] = [this.#level, levels.listShared(isolation).length]
    const checksum = levels.computeChecksum(isolation, level, sharedLevel)
    return { level, sharedLevel, checksum, stop: this.#stop, relabel: this.#relabel }
  }

  async #migrate (): Promise<void> {
    const { levels, stops, signal } = this.#options
    const { migrations } = levels.folders.tenant
    // This applies the shared folder, whose statements are not checked.
    const { error } = await this.#runner.migrate([toPlacement(this.#spare)], true, [])
    if (error !== undefined) throw error
    await this.#inspector.start()
    const stopAt = migrations.findIndex(({ name }, index) => index >= this.#level && stops.some((stop) =>
      stop.migration === name && stop.checksum === levels.computeStopChecksum(this.#spare.isolation, index)))
    const end = stopAt === -1 ? migrations.length : stopAt
    while (this.#level < end && this.#stop === null) {
      signal.throwIfAborted()
      const batch: Migration[] = []
      for (const migration of migrations.slice(this.#level, Math.min(end, this.#level + BATCH_SIZE))) {
        if (!await this.#isPlain(migration)) break
        batch.push(migration)
      }
      if (batch.length > 0) await this.#apply(batch)
      else await this.#checkAndApply(migrations[this.#level] as Migration)
    }
    // Plain migrations are not checked one by one, so the first of this run is taken for the cause.
    const reason = this.#level === this.#spare.level ? undefined : await this.#inspector.checkAfter()
    if (reason !== undefined) throw new SpoiledError(this.#toStop(this.#spare.level, `or a later one ${reason}`))
    this.#relabel = await this.#inspector.describeRelabel()
    const checksum = levels.computeStopChecksum(this.#spare.isolation, this.#level)
    this.#stop ??= stops.find((stop) => stop.checksum === checksum) ?? null
  }

  /** A migration that a new tenant only records is plain too. */
  async #isPlain (migration: Migration): Promise<boolean> {
    if (migration.up.moduleExport !== undefined) return (await loadModule(migration.up)).skipsNewTenants
    return migration.skipsNewTenants === true || this.#inspector.isPlain(listCommands(migration.up))
  }

  async #checkAndApply (migration: Migration): Promise<void> {
    const { moduleExport, schemaModuleCode } = migration.up
    const commands = listCommands(migration.up)
    let reason: string | undefined
    if (moduleExport === undefined) reason = await this.#inspector.checkBefore(commands)
    else if (schemaModuleCode === undefined) reason = "is a module that gets the tenant's scope"
    else if (READS_CLOCK.test(schemaModuleCode)) reason = 'is a module that reads the time'
    if (reason === undefined) await this.#apply([migration], commands)
    else this.#stop = this.#toStop(this.#level, reason)
  }

  /** `commands` is left out for plain migrations. */
  async #apply (batch: readonly Migration[], commands?: readonly Command[]): Promise<void> {
    this.#module = { commands: [] }
    const { error, failedMigration } = await this.#runner.migrate([toPlacement(this.#spare)], true, batch)
    const { commands: sent, refusal } = this.#module
    if (refusal !== undefined) throw new SpoiledError(this.#toStop(this.#level, refusal))
    if (error !== undefined) {
      const [cause, failedAt] = [findDataError(error), batch.findIndex(({ name }) => name === failedMigration)]
      if (cause === undefined || failedAt === -1) throw error
      throw new SpoiledError(this.#toStop(this.#level + failedAt, `fails in a spare (${printable(cause.message)})`))
    }
    const reason = commands && await this.#inspector.checkAfter([...commands, ...sent], batch.some(isSchemaModule))
    if (reason !== undefined) throw new SpoiledError(this.#toStop(this.#level, reason))
    this.#level += batch.length
  }

  #checkModuleStatement (statement: Script): void {
    const module = this.#module
    if (!this.#options.levels.folders.tenant.migrations.some(({ up }) => up.path === statement.path)) return
    const commands = listCommands(statement)
    module.commands.push(...commands)
    module.refusal ??= this.#inspector.checkModuleStatement(commands)
    if (module.refusal !== undefined) throw new Error(`It ${module.refusal}`)
  }

  #toStop (index: number, reason: string): Stop {
    const { levels } = this.#options
    const { name } = levels.folders.tenant.migrations[index] as Migration
    return { migration: name, checksum: levels.computeStopChecksum(this.#spare.isolation, index), reason }
  }
}
