// The order in which the leak check sends its requests.
import type { SharedLoaders } from './leak-loaders.js'
import type { ProbeResult } from './leak-probe.js'
import type { Target } from './leak-targets.js'
import { hasMarker, OUTSIDERS, type Party, type Trial } from './leak-trial.js'

/** Builds a party's request, which may take time, and returns a function that sends it at once. */
type Prepare = (party: Party, target: Target) => Promise<() => Promise<ProbeResult>>

/**
 * Sends the requests in four patterns, each for one kind of leak:
 * 1. The marker's tenant calls every route, which fills any cache that keeps its first value.
 * 2. An outsider calls a route just after that tenant, which exposes a variable that keeps its last value.
 * 3. Both call at once with the outsider first, which exposes a variable that is set before an `await` and read after.
 * 4. Both call at once with the outsider last, which exposes a loader or a queue that runs as its first caller.
 */
export async function runTrials (
  targets: readonly Target[],
  loaders: SharedLoaders,
  prepare: Prepare
): Promise<Trial[]> {
  const trials: Trial[] = targets.map((target) =>
    ({ target, own: [], tenant: [], central: [], callsSharedLoader: false, leaksWithoutOverlap: false }))

  async function prepareCalls (trial: Trial, parties: readonly Party[]): Promise<Array<() => Promise<unknown>>> {
    return await Promise.all(parties.map(async (party) => {
      const send = await prepare(party, trial.target)
      return async () => trial[party].push(await send())
    }))
  }

  async function callAtOnce (trial: Trial, ...parties: Party[]): Promise<void> {
    await Promise.all((await prepareCalls(trial, parties)).map(async (send) => await send()))
  }

  async function callWithOutsider (trial: Trial, outsider: Party): Promise<void> {
    // Make fewer calls to a route whose response never ends, since each one takes the whole timeout.
    const hasEnded = trial.own[0]?.readError === undefined
    if (hasEnded) {
      await callAtOnce(trial, 'own')
      await callAtOnce(trial, outsider)
      trial.leaksWithoutOverlap ||= hasMarker(trial[outsider])
    }
    await callAtOnce(trial, outsider, 'own')
    if (hasEnded) await loaders.batchTogether(await prepareCalls(trial, ['own', outsider]))
  }

  for (const trial of trials) await callAtOnce(trial, 'own')
  for (const trial of trials) {
    // A URL with a tenant in its path identifies that tenant whoever sends it, so the central site cannot request it.
    const outsiders = /:tenant\b/.test(trial.target.request.url) ? ['tenant'] as const : OUTSIDERS
    trial.callsSharedLoader = await loaders.watch(async () => {
      for (const outsider of outsiders) await callWithOutsider(trial, outsider)
    })
  }
  return trials
}
