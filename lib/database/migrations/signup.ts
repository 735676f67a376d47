import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import type { PlacementRow } from '../placement/placements.js'
import type { PlacementRequest } from '../types.js'
import { countThrough, type BaselineRequest } from './apply/baseline.js'
import { Target } from './ledger/ledger.js'
import { findOtherLedgers } from './ledger/other-tools.js'
import { badMigrations } from './problems.js'
import { published, type MigrationPublisher } from './publish.js'
import { NOTHING, type Report } from './report.js'
import type { Run } from './runner.js'

function assertMigrated ({ error }: Report): void {
  if (error !== undefined) throw error
}

/** The migrations of a tenant that is being created or adopted. */
export class SignupMigrations {
  readonly #cluster: Cluster
  readonly #run: Run
  readonly #publisher: MigrationPublisher
  readonly #request: PlacementRequest

  constructor (cluster: Cluster, run: Run, publisher: MigrationPublisher, request: PlacementRequest) {
    this.#cluster = cluster
    this.#run = run
    this.#publisher = publisher
    this.#request = request
  }

  get hasPerTenant (): boolean {
    return this.#run.folders.tenant.migrations.some(({ isPerTenant }) => isPerTenant)
  }

  /**
   * Before a schema or a database is made for nothing. What an adopted or a row tenant needs is known only from its
   * ledger.
   */
  assertCanRun (): void {
    const { isolation = this.#cluster.settings.isolation, adopt } = this.#request
    const problems = adopt === true || isolation === 'row' ? [] : this.#run.folders.problemsOf(isolation)
    if (problems.length > 0) throw badMigrations(problems)
  }

  /** For a tenant with a schema or a database of its own, and for the first tenant of the shared rows. */
  async migrate (row: PlacementRow): Promise<void> {
    const run = this.#run
    // On a new installation only, since tenants' tables may refer to central ones. Later ones wait for the operator.
    if (run.folders.central.migrations.length > 0 && (await run.status(null)).recorded?.length === 0) {
      assertMigrated(await published(this.#publisher, 'provision', null, async () => await run.migrate(null)))
    }
    const baseline = this.#baseline()
    const before = baseline === undefined ? [] : (await run.status([row])).pending
    const marked = baseline === undefined ? NOTHING : await run.baseline([row], baseline)
    assertMigrated(marked)
    const migrated = await published(
      this.#publisher,
      'provision',
      [row],
      async () => await run.migrate([row], !row.adopted)
    )
    if (migrated.error === undefined) return
    // The baseline may be why it failed, and must not outlast this attempt to skip a migration in the next.
    await run.forget(row, marked.migrations.filter((name) => before.includes(name)))
    throw row.adopted && baseline === undefined ? await this.#offerOtherLedger(row, migrated.error) : migrated.error
  }

  /** Runs the per-tenant migrations of a row tenant. */
  async join (row: PlacementRow): Promise<void> {
    // An earlier tenant with this id may have been purged by a release that does not know of its ledger.
    const target = Target.ofRowTenant(this.#cluster, row)
    if (!row.adopted) await target.server.use(target, async (sql) => await sql.unsafe(target.clearSql))
    assertMigrated(
      await published(
        this.#publisher,
        'provision',
        [row],
        async () => await this.#run.join(row, !row.adopted, this.#baseline())
      )
    )
  }

  /** Once a row tenant is ready. A run that passed it over while it was being seeded may have moved the tables on. */
  async catchUp (row: PlacementRow): Promise<void> {
    assertMigrated(await this.#run.join(row, false))
  }

  #baseline (): BaselineRequest | undefined {
    const { baseline = false } = this.#request
    if (typeof baseline === 'string') return { count: countThrough(this.#run.folders.tenant.migrations, baseline) }
    return typeof baseline === 'object' ? baseline : baseline ? { count: Infinity } : undefined
  }

  async #offerOtherLedger (row: PlacementRow, error: TenancyError): Promise<TenancyError> {
    if (error.code !== 'FST_TENANCY_MIGRATION_FAILED') return error
    const [found] = await this.#cluster
      .server(row.server)
      .use(row, async (sql) => await findOtherLedgers(sql, row))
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
