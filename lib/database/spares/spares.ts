// Schemas and databases that are migrated before their tenants sign up. This is the entry point of spares/.
// - records.ts is the table that lists them, and levels.ts says which of them this process can use.
// - builder.ts creates and migrates one. inspector.ts tells it which migrations can run ahead of time, from their text
//   (commands.ts), from what that names (dependencies.ts) and from what they leave behind (contents.ts).
// - hand-over.ts renames one for a tenant, or drops it. relabel.ts gives its rows and policies the tenant's id.
// - keeper.ts keeps the stated number in the background.
import type { FastifyBaseLogger } from 'fastify'
import { PostgresError } from 'postgres'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { ModuleRunner } from '../migrations/apply/modules.js'
import { Folders } from '../migrations/folders.js'
import type { Migration } from '../migrations/script.js'
import type { ClaimedSpare } from '../migrations/signup.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { Problem } from '../types.js'
import { SpareBuilder, SpoiledError } from './builder.js'
import { canTakeName, destroy, disconnect, handOver, wasRenamed } from './hand-over.js'
import { Levels } from './levels.js'
import { isSameStock, type Stock } from './options.js'
import { LEASE_MS, SpareRecords, type Spare, type Stop } from './records.js'

const describeStop = ({ migration, reason }: Stop): string =>
  `The migration ${quote(migration)} ${reason}, so it and those after it run at signup and not in spares`

export class Spares {
  readonly records: SpareRecords
  /** Called after this process has taken a spare of the stock. */
  onClaim: (stock: Stock) => void = () => {}
  readonly #cluster: Cluster
  readonly #runModule: ModuleRunner
  readonly #log: FastifyBaseLogger
  /** The stops that this process has found, by their checksums. */
  readonly #stops = new Map<string, Stop>()

  constructor (cluster: Cluster, runModule: ModuleRunner, log: FastifyBaseLogger) {
    this.records = new SpareRecords(cluster)
    this.#cluster = cluster
    this.#runModule = runModule
    this.#log = log
  }

  /**
   * Puts a spare at the placement, which must be on record. Resolves to `undefined` if the schema or database is still
   * to be created.
   */
  async claim (placement: PlacementRecord, folders: Folders): Promise<ClaimedSpare | undefined> {
    const cluster = this.#cluster
    const stock = cluster.settings.spares?.find((each) => isSameStock(each, placement))
    if (stock === undefined || !canTakeName(placement)) return undefined
    const levels = new Levels(cluster.settings, folders)
    const spare = await this.records.list()
      .then(async (spares) => await this.records.take(levels.listUsable(spares, stock), 'claimed'))
      .catch((err: unknown) => this.#log.warn({ err }, 'could not look for a spare'))
    if (spare === undefined) return undefined
    this.onClaim(stock)
    try {
      await handOver(cluster, spare, placement)
    } catch (err) {
      if (err instanceof PostgresError || !await wasRenamed(cluster, spare, placement)) {
        this.#log.warn({ err, spare: spare.name }, 'could not use a spare, so the tenant is created without one')
        await this.records.giveUp(spare).catch(() => {})
        return undefined
      }
    }
    // A row that stays expires, and nothing has the spare's name any more.
    await this.records.remove(spare).catch(() => {})
    return { status: levels.isCurrent(spare) ? 'current' : 'behind', applied: levels.listApplied(spare) }
  }

  /**
   * Creates or migrates a spare that the caller holds in the state `making`. Unless the spare becomes ready, it is
   * dropped. A migration that turns out to need its tenant is no error, and later spares stop before it.
   */
  async build (spare: Spare, levels: Levels, signal: AbortSignal): Promise<void> {
    const { records } = this
    const renewal = setInterval(() => { records.renew([spare], 'making').catch(() => {}) }, LEASE_MS / 6).unref()
    try {
      signal.throwIfAborted()
      const stops = [...this.#stops.values(), ...(await records.list()).flatMap(({ stop }) => stop ?? [])]
      const options = { levels, runModule: this.#runModule, stops, signal }
      const progress = await new SpareBuilder(this.#cluster, spare, options).build()
      if (progress.stop !== null) this.#addStop(progress.stop)
      await disconnect(this.#cluster, spare)
      if (!await records.markReady(spare, progress)) throw new Error('Another process has given the spare up')
    } catch (error) {
      if (error instanceof SpoiledError) this.#addStop(error.stop)
      // If either step fails, the spare expires and is dropped then.
      await records.giveUp(spare).then(async () => signal.aborted || await this.drop(spare)).catch(() => {})
      if (!(error instanceof SpoiledError)) throw error
    } finally {
      clearInterval(renewal)
    }
  }

  /** For a spare in the state `dropping`. */
  async drop (spare: Spare): Promise<void> {
    await destroy(this.#cluster, spare)
    await this.records.remove(spare)
  }

  /** Brings the ready spares up to the folders. It makes no new ones, and only logs a failure. */
  async migrate (folders: Folders, signal: AbortSignal = new AbortController().signal): Promise<void> {
    const levels = new Levels(this.#cluster.settings, folders)
    const isDue = (spare: Spare): boolean => levels.listUsable([spare], spare).length > 0 && levels.isBehind(spare)
    await this.#forEach(isDue, 'making', async (spare) => await this.build(spare, levels, signal), signal)
  }

  /** Drops the ready spares that have had any of the migrations. It only logs a failure. */
  async dropAhead (folders: Folders, undone: readonly Migration[]): Promise<void> {
    const first = folders.tenant.migrations.findIndex((migration) => undone.includes(migration))
    if (first !== -1) await this.#forEach(({ level }) => level > first, 'dropping', (spare) => this.drop(spare))
  }

  async findProblems (): Promise<Problem[]> {
    const { settings } = this.#cluster
    const levels = new Levels(settings, await Folders.read(settings))
    const spares = await this.records.list()
    const stops = (settings.spares ?? []).flatMap((stock) =>
      levels.listUsable(spares, stock).flatMap((spare) => levels.findStop(spare) ?? []))
    const cure = 'Move that work to seed, and accept the edited file with baseline. Or set spares to 0'
    const problems = [...new Map(stops.map((stop) => [stop.migration, stop])).values()].map((stop): Problem =>
      ({ kind: 'spares', subject: stop.migration, message: describeStop(stop), cure }))
    const abandoned = await this.records.countAbandoned()
    if (abandoned === 0 || (settings.spares ?? []).length > 0) return problems
    const message = `No process keeps or drops the spare schemas or databases, of which there are ${abandoned}`
    return [{ kind: 'spares', subject: 'spares', message, cure: 'Run the app with spares: 0 until they are gone' }]
  }

  async #forEach (
    isDue: (spare: Spare) => boolean,
    state: 'making' | 'dropping',
    work: (spare: Spare) => Promise<void>,
    signal?: AbortSignal
  ): Promise<void> {
    if (this.#cluster.settings.spares === undefined) return
    const warn = (err: unknown): void => {
      if (signal?.aborted !== true) this.#log.warn({ err }, 'could not migrate a spare')
    }
    for (const candidate of await this.records.list().catch(warn) ?? []) {
      if (signal?.aborted === true || !isDue(candidate)) continue
      await this.records.take([candidate], state).then(async (spare) => spare && await work(spare)).catch(warn)
    }
  }

  #addStop (stop: Stop): void {
    if (!this.#stops.has(stop.checksum)) this.#log.warn({ migration: stop.migration }, describeStop(stop))
    this.#stops.set(stop.checksum, stop)
  }
}
