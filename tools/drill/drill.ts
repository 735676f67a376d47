import { setTimeout as sleep } from 'node:timers/promises'
import { audit, auditStorageBytes, drainJobs, runDoctor } from './checks/audit.js'
import { ConnectionWatch } from './checks/connections.js'
import { checkNothingIsLeft } from './checks/leftovers.js'
import { awaitService } from './checks/recovery.js'
import { Counts, type Tally } from './checks/tally.js'
import type { Stage } from './faults/fault.js'
import { inflict, rest, type Episode } from './faults/schedule.js'
import { createFleet } from './load/fleet.js'
import { Load } from './load/load.js'
import type { Options } from './options.js'
import { Random } from './random.js'
import { printEpisode, printFigures } from './report.js'
import type { Cleanup } from './rig/cleanup.js'
import { startRig } from './rig/rig.js'
import { waitFor } from './wait.js'

export async function drill (options: Options, tally: Tally, cleanup: Cleanup): Promise<void> {
  const rig = await startRig(cleanup, options.sabotage, (what) => tally.find('crash', 'app', what))
  const watch = new ConnectionWatch(rig, tally)
  const fleet = await createFleet(rig.nodes[0].app)
  if (options.sabotage.includes('policy')) {
    await rig.postgres.query('alter table public.notes disable row level security')
  }

  const startedAt = performance.now()
  const load = new Load(rig, fleet, tally, options.seed)
  const random = new Random(options.seed, 'faults')
  const stage: Stage = { rig, fleet, freedSlugs: [], moveCounts: new Counts(), moveStepsMs: {}, load, tally, random }
  await rest(stage, awaitService(stage))
  const episodes = await runRounds(stage, options)
  await rest(
    stage,
    waitFor(() => tally.done.total() >= options.operations, Infinity).then(async () => await load.stop())
  )
  const seconds = (performance.now() - startedAt) / 1000

  await drainJobs(rig)
  await watch.stop()
  // This drops the sources of moves, so the audit also shows that doing so takes no other data with it.
  await checkNothingIsLeft(rig, tally, fleet)
  for (const tenant of fleet) await audit(rig, tally, tenant)
  await Promise.all(fleet.map(async (tenant) => await auditStorageBytes(rig.nodes[0].app, tally, tenant)))
  await runDoctor(rig.nodes[0].app, tally)
  const subjects = [
    'values in answers', 'values of relatives', 'rows', 'events', 'files', 'jobs', 'connection samples'
  ] as const
  for (const subject of subjects) {
    if ((tally.checked.get(subject) ?? 0) === 0) {
      tally.find('proof', subject, 'there were none to check. Give more --operations')
    }
  }
  printFigures(tally, episodes, watch.peaks, seconds)
}

/** Faults go on for as long as the load does, and for `rounds` at least. */
async function runRounds (stage: Stage, options: Options): Promise<Episode[]> {
  const { faults, rounds, operations } = options
  const episodes: Episode[] = []
  for (let round = 0; faults.length > 0; round++) {
    for (const fault of faults) {
      if (round >= rounds && stage.tally.done.total() >= operations) return episodes
      if (round > 0) await rest(stage, sleep(options.rest * 1000))
      const episode = await inflict(stage, fault, round)
      episodes.push(episode)
      printEpisode(stage.tally, episode)
    }
  }
  return episodes
}
