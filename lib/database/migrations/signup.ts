import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { PlacementRequest } from '../types.js'
import { countThrough, type BaselineRequest } from './apply/baseline.js'
import { Ledger } from './ledger/ledger.js'
import { findOtherLedgers } from './ledger/other-tools.js'
import { badMigrations } from './problems.js'
import { runAndPublish, type MigrationPublisher } from './publish.js'
import { EMPTY_REPORT, SHARED_PREFIX, type Report } from './report.js'
import type { MigrationRunner, Target } from './runner.js'

/** The spare that a new tenant was made from. */
export interface ClaimedSpare {
  /** `current` if it has had every migration. */
  readonly status: 'current' | 'behind'
  /** The migrations that it has had, with their names as in results. */
  readonly applied: readonly string[]
}

function throwIfFailed ({ error }: Report): void {
  if (error !== undefined) throw error
}

/** Lists the migrations that ran in a spare as if they had run now. Those of the shared folder come first. */
function addAppliedEarlier (report: Report, earlier: readonly string[]): Report {
  const isOwn = (name: string): number => Number(!name.startsWith(SHARED_PREFIX))
  return { ...report, migrations: [...earlier, ...report.migrations].sort((a, b) => isOwn(a) - isOwn(b)) }
}

/** Runs the migrations of a tenant that is being created or adopted. Unlike the runner, it throws on a failure. */
export class SignupMigrations {
  readonly #cluster: Cluster
  readonly #runner: MigrationRunner
  readonly #publisher: MigrationPublisher
  readonly #request: PlacementRequest

  constructor (cluster: Cluster, runner: MigrationRunner, publisher: MigrationPublisher, request: PlacementRequest) {
    this.#cluster = cluster
    this.#runner = runner
    this.#publisher = publisher
    this.#request = request
  }

  /**
   * Fails early, before a schema or a database is created for nothing. Adopted tenants and row tenants are not checked,
   * because only their ledger says which migrations they need.
   */
  assertCanRun (): void {
    const { isolation = this.#cluster.settings.isolation, adopt } = this.#request
    if (adopt === true || getStrategy({ isolation }).sharesTables) return
    const problems = this.#runner.folders.findProblems(isolation)
    if (problems.length > 0) throw badMigrations(problems)
  }

  /** For a tenant with a schema or a database of its own, and for the first tenant of the row-mode tables. */
  async migrate (placement: PlacementRecord, spare?: ClaimedSpare): Promise<void> {
    const runner = this.#runner
    const target: Target = [placement]
    // Tenants' tables may refer to central ones, so a new installation gets the central migrations here. After that,
    // they run only when an operator asks.
    if (await runner.isCentralUnmigrated()) {
      throwIfFailed(await this.#publish(null, async () => await runner.migrate(null)))
    }
    const baseline = this.#getBaseline()
    const wasPending = baseline === undefined ? [] : (await runner.status(target)).pending
    const recorded = baseline === undefined ? EMPTY_REPORT : await runner.baseline(target, baseline)
    throwIfFailed(recorded)
    const { error } = await this.#publish(target, async () => addAppliedEarlier(
      await (spare?.status === 'current' ? runner.finishSpare(placement) : runner.migrate(target, !placement.adopted)),
      spare?.applied ?? []
    ))
    if (error === undefined) return
    // A wrong baseline may be the cause. If it stayed, the next attempt would skip migrations.
    await runner.undoBaseline(placement, recorded.migrations.filter((name) => wasPending.includes(name)))
    throw placement.adopted && baseline === undefined ? await this.#suggestOtherLedger(placement, error) : error
  }

  /** Runs a row tenant's per-tenant migrations. */
  async runPerTenant (placement: PlacementRecord): Promise<void> {
    const isNew = !placement.adopted
    // An earlier tenant with this id may have been purged by an older version, which leaves this ledger behind.
    const ledger = Ledger.forRowTenant(this.#cluster, placement)
    if (isNew) await ledger.write([ledger.buildDeleteSql()])
    const run = async (): Promise<Report> => await this.#runner.runPerTenant(placement, isNew, this.#getBaseline())
    throwIfFailed(await this.#publish([placement], run))
  }

  /** For a row tenant that has just become ready. A rollout may have skipped it while it was being seeded. */
  async catchUp (placement: PlacementRecord): Promise<void> {
    throwIfFailed(await this.#runner.runPerTenant(placement, false))
  }

  async #publish (target: Target, work: () => Promise<Report>): Promise<Report> {
    return await runAndPublish(this.#publisher, 'provision', target, work)
  }

  #getBaseline (): BaselineRequest | undefined {
    const { baseline = false } = this.#request
    if (typeof baseline === 'boolean') return baseline ? { count: Infinity } : undefined
    if (typeof baseline === 'string') return { count: countThrough(this.#runner.folders.tenant.migrations, baseline) }
    return baseline
  }

  async #suggestOtherLedger (placement: PlacementRecord, error: TenancyError): Promise<TenancyError> {
    if (error.code !== 'FST_TENANCY_MIGRATION_FAILED') return error
    const [found] = await this.#cluster.getServer(placement.server)
      .withClient(placement, async (sql) => await findOtherLedgers(sql, placement))
      .catch(() => [])
    if (found === undefined) return error
    return new TenancyError(
      'MIGRATION_FAILED',
      `${error.message}. The table ${found.table} shows that ${found.tool} has been run here. To count what ` +
        'it lists as applied, adopt with baseline: { ledger: true } (--from-ledger on the command line)',
      { cause: error.cause }
    )
  }
}
