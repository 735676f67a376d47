// Looks for changes to the replicated tables at an interval, and copies them.
import type { FastifyBaseLogger } from 'fastify'
import type { Cluster } from '../cluster.js'
import { copyToReplicas } from './replicate.js'
import { readChecksum } from './snapshot.js'
import { hasReplicatedTables } from './tables.js'

/** A second round may start while the first waits for a server that is slow or down. */
const MAX_ROUNDS = 2
/** The share of a tick after which the next check is allowed. It is under 1 because timers are not exact. */
const CHECK_SPACING = 0.9

async function runRound (cluster: Cluster, tickMs: number, log: FastifyBaseLogger): Promise<void> {
  const { replicas } = cluster
  await replicas.setUp()
  if (!await replicas.claimCheck(tickMs * CHECK_SPACING)) return
  await replicas.prune()
  const due = await replicas.list(await readChecksum(cluster))
  if (due.length === 0) return
  const results = await copyToReplicas(cluster, due, { onlyIfDue: true })
  if (cluster.isClosed) return
  for (const { server, database, status, error: err } of results) {
    if (status === 'failed') log.error({ err, server, database }, 'could not replicate the shared tables to a database')
  }
  const databases = results.filter(({ status }) => status === 'behind').length
  if (databases > 0) log.warn({ databases }, 'some databases get no replicated rows until migrate has run')
}

/**
 * Every process ticks twice in each interval, and one of them takes each check. A check therefore starts within the
 * interval even if the process that took the last one has gone.
 */
export function startBackgroundReplication (cluster: Cluster, log: FastifyBaseLogger): void {
  const tickMs = cluster.settings.replicationInterval / 2
  if (tickMs === 0 || !hasReplicatedTables(cluster.settings)) return
  let rounds = 0
  const tick = (): void => {
    if (rounds === MAX_ROUNDS) return
    rounds++
    runRound(cluster, tickMs, log)
      .catch((err: unknown) => cluster.isClosed || log.error({ err }, 'could not replicate the shared tables'))
      .finally(() => rounds--)
  }
  const timer = cluster.app.detach(() => setInterval(tick, tickMs).unref())
  cluster.cleanups.add(async () => clearInterval(timer))
}
