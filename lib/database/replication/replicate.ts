// Copies the tables of `sharedTables.replicate` from the central database to the others, which are called replicas.
// - snapshot.ts reads the tables, and apply-snapshot.ts writes them to one replica.
// - replicas.ts records what each replica has, and background.ts looks for changes at an interval.
import { input } from '../../shared/checks.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { closed, hasCode, TenancyError } from '../../shared/errors.js'
import { printable } from '../../shared/text.js'
import { withDeadline } from '../../shared/time.js'
import type { Cluster } from '../cluster.js'
import { databaseUnavailable, MAIN_DATABASE } from '../pool/connection.js'
import { DEFAULT_SERVER } from '../settings.js'
import { applySnapshot, NO_ROWS, type Applied, type ApplyOptions } from './apply-snapshot.js'
import { takeSnapshot, type Snapshot } from './snapshot.js'
import { hasReplicatedTables, STEP_TIMEOUT_MS } from './tables.js'
import type { Replica, ReplicateOptions, ReplicationResult } from './types.js'

interface RoundOptions extends ApplyOptions, Pick<ReplicateOptions, 'signal'> {
  /** Skips the replicas that another process has taken in the meantime. */
  readonly onlyIfDue?: boolean
}

const SERVERS_AT_ONCE = 8
const DATABASES_AT_ONCE = 2
const MAX_SNAPSHOTS = 5
const REPLICA_TIMEOUT_MS = 2 * STEP_TIMEOUT_MS

function toTenancyError (cause: unknown): TenancyError {
  if (cause instanceof TenancyError) return cause
  const message = `The replicated tables could not be copied: ${printable(String(Object(cause).message))}`
  return new TenancyError('REPLICATION_FAILED', message, { cause })
}

function toResult (replica: Replica, { outcome, warning, ...counts }: Applied): ReplicationResult {
  if (outcome === 'behind') {
    const message = 'The database has not had the same shared migrations as the central one. Run migrate'
    return { ...replica, status: 'behind', ...counts, error: new TenancyError('REPLICATION_FAILED', message) }
  }
  if (warning !== undefined) {
    return { ...replica, status: 'failed', ...counts, error: new TenancyError('REPLICATION_FAILED', warning) }
  }
  const hasChanged = counts.inserted + counts.updated + counts.deleted > 0
  return { ...replica, status: hasChanged ? 'changed' : 'current', ...counts }
}

/** Copies one snapshot to any number of replicas. It takes another only if a replica turns out to be ahead of it. */
class Round {
  readonly #cluster: Cluster
  readonly #options: RoundOptions
  #snapshot: Snapshot

  constructor (cluster: Cluster, snapshot: Snapshot, options: RoundOptions) {
    this.#cluster = cluster
    this.#snapshot = snapshot
    this.#options = options
  }

  /** Resolves to `undefined` if the replica was left to another process. */
  async copyTo (replica: Replica): Promise<Applied | undefined> {
    const cluster = this.#cluster
    const { isDryRun = false, onlyIfDue = false } = this.#options
    for (let attempt = 0; attempt < MAX_SNAPSHOTS; attempt++) {
      const snapshot = this.#snapshot
      const mayLeave = onlyIfDue && attempt === 0
      if (!isDryRun && !await cluster.replicas.begin(replica, snapshot, mayLeave) && mayLeave) return undefined
      const applied = await withDeadline(
        applySnapshot(cluster, replica, snapshot, this.#options),
        REPLICA_TIMEOUT_MS,
        () => databaseUnavailable(new Error(`The copy did not finish in ${REPLICA_TIMEOUT_MS} ms`))
      )
      if (!isDryRun && applied.outcome === 'written' && applied.kept === 0) {
        await cluster.replicas.finish(replica, snapshot)
      }
      if (applied.outcome !== 'outdated') return applied
      if (this.#snapshot === snapshot) this.#snapshot = await takeSnapshot(cluster)
    }
    throw new TenancyError('REPLICATION_FAILED', 'Other processes kept copying later changes first. Try again')
  }

  /** For the replicas of one server. If the server is down, the rest fail without each waiting for a connection. */
  async copyToAll (replicas: readonly Replica[]): Promise<ReplicationResult[]> {
    const cluster = this.#cluster
    const results: ReplicationResult[] = []
    let outage: TenancyError | undefined
    await forEachLimited(replicas.entries(), DATABASES_AT_ONCE, async ([index, replica]) => {
      if (cluster.isClosed) throw closed()
      results[index] = { ...replica, status: 'skipped', ...NO_ROWS }
      if (this.#options.signal?.aborted === true) return
      try {
        if (outage !== undefined) return await this.#postpone(replica, outage)
        const applied = await this.copyTo(replica)
        if (applied !== undefined) results[index] = toResult(replica, applied)
      } catch (error) {
        results[index] = { ...replica, status: 'failed', ...NO_ROWS, error: toTenancyError(error) }
        const mayBeOutage = outage === undefined && index < replicas.length - 1
        if (mayBeOutage && hasCode(error, 'DATABASE_UNAVAILABLE') && await this.#isDown(replica)) outage = error
      }
    })
    return results
  }

  /** Records the attempt, so that the next one waits, and throws the error. */
  async #postpone (replica: Replica, error: TenancyError): Promise<never> {
    if (this.#options.onlyIfDue === true) await this.#cluster.replicas.begin(replica, this.#snapshot, true)
    throw error
  }

  async #isDown ({ server }: Replica): Promise<boolean> {
    return await this.#cluster.getServer(server)
      .withClient(MAIN_DATABASE, async (sql) => await sql`select`, Symbol('replication'))
      .then(() => false, (error: unknown) => hasCode(error, 'DATABASE_UNAVAILABLE'))
  }
}

/** A replica that fails is in the results, and does not stop the others. */
export async function copyToReplicas (
  cluster: Cluster,
  replicas: readonly Replica[],
  options: RoundOptions
): Promise<ReplicationResult[]> {
  const round = new Round(cluster, await takeSnapshot(cluster), options)
  const byServer = new Map<string, Replica[]>(replicas.map(({ server }) => [server, []]))
  for (const replica of replicas) byServer.get(replica.server)?.push(replica)
  const results: ReplicationResult[][] = []
  await forEachLimited([...byServer.values()].entries(), SERVERS_AT_ONCE, async ([index, group]) => {
    results[index] = await round.copyToAll(group)
  })
  return results.flat()
}

/** Implements `app.tenancy.replicate()`. It compares every replica's rows, whatever has been recorded about them. */
export async function replicateEverywhere (
  cluster: Cluster,
  options: ReplicateOptions = {}
): Promise<ReplicationResult[]> {
  input.keys('The options of replicate()', options, ['dryRun', 'signal'])
  const { signal } = options
  const isDryRun = input.boolean('dryRun', options.dryRun ?? false)
  input.optionalSignal('signal', signal)
  if (!hasReplicatedTables(cluster.settings)) {
    throw new TenancyError('UNSUPPORTED', 'There is nothing to replicate. List tables in sharedTables.replicate')
  }
  await cluster.replicas.setUp()
  return await copyToReplicas(cluster, await cluster.replicas.list(), { isDryRun, signal })
}

/** Whether the location's database gets copies of any tables. */
export function needsReplication ({ settings }: Cluster, { server, database }: Replica): boolean {
  return hasReplicatedTables(settings) && (server !== DEFAULT_SERVER || database !== null)
}

/**
 * Brings the replicated tables up to date in a database that a tenant is about to use. The database must have had the
 * shared migrations, and the caller must hold no connection or lock in it. Rows that have to be kept there are no
 * error, and neither is a copy that waits for `migrate`.
 */
export async function replicateSharedTables (cluster: Cluster, location: Replica): Promise<void> {
  if (!needsReplication(cluster, location)) return
  const round = new Round(cluster, await takeSnapshot(cluster), { isForNewTenant: true })
  await round.copyTo(location).catch((error: unknown) => { throw toTenancyError(error) })
}
