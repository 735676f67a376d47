// Guesses why a route leaked, from how its leak was found.
import { hasMarker, OUTSIDERS, type Trial } from './leak-trial.js'

const CAUSES = {
  loader:
    'a DataLoader that tenants share. It runs each batch as its first caller, even with its cache off. ' +
    'Create a loader for each scope',
  overlap:
    'a loader, queue or buffer that tenants share, which runs as its first caller, or a variable that is set before ' +
    'an await. Create a loader for each scope, wrap each queued task in app.tenancy.bind(), and keep no request\'s ' +
    'data in a shared variable',
  kept:
    'a variable, cache or loader that tenants share, or a query that is not limited to the tenant. ' +
    'Keep such state in a resource, and query through the scope'
} as const

function findCause (trial: Trial): keyof typeof CAUSES | undefined {
  if (!OUTSIDERS.some((party) => hasMarker(trial[party]))) return undefined
  if (trial.callsSharedLoader) return 'loader'
  return trial.leaksWithoutOverlap ? 'kept' : 'overlap'
}

/** Returns a sentence for each likely cause, with its routes and its cure. */
export function describeCauses (trials: readonly Trial[]): string[] {
  return Object.entries(CAUSES).flatMap(([cause, text]) => {
    const labels = new Set(trials.filter((trial) => findCause(trial) === cause).map(({ target }) => target.label))
    return labels.size === 0 ? [] : [`${[...labels].join(', ')}: ${text}`]
  })
}
