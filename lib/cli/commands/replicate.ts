import { findDatabaseHandle, type DatabaseHandle } from '../../database/handle.js'
import type { Replica, ReplicationResult } from '../../database/replication/types.js'
import { EXIT, toFailure } from '../failure.js'
import { formatTable, formatTotals } from '../format.js'
import { requirePlugin } from '../plugins.js'
import type { Command } from '../types.js'

const nameOf = ({ server, database }: Replica): string => database === null ? server : `${server}/${database}`

function formatResults (results: readonly ReplicationResult[], isDryRun: boolean): string[] {
  if (results.length === 0) return ['No tenant is outside the central database']
  const shown = results.map((result) =>
    ({ ...result, status: isDryRun && result.status === 'changed' ? 'planned' : result.status }))
  const rows = shown.map((result) => {
    const { status, inserted, updated, deleted, kept } = result
    return [nameOf(result), status, ...[inserted, updated, deleted, kept].map(String)]
  })
  return [
    ...formatTable([['DATABASE', 'STATUS', 'INSERTED', 'UPDATED', 'DELETED', 'KEPT'], ...rows]),
    ...results.flatMap((result) => result.error === undefined ? [] : `${nameOf(result)}: ${result.error.message}`),
    formatTotals(shown)
  ]
}

/** Fails unless every database ends up with the central rows. */
export const replicate: Command = {
  name: 'replicate',
  args: [],
  summary: 'Copy the replicated shared tables from the central database to the others',
  options: ['dry-run'],
  async run ({ tenancy, options, signal }) {
    requirePlugin(tenancy, 'database')
    const dryRun = options['dry-run'] === true
    // `tenancy.replicate` may be a resource of the app's own.
    const results = await (findDatabaseHandle(tenancy) as DatabaseHandle).replicate({ dryRun, signal })
    return {
      code: results.every(({ status }) => status === 'changed' || status === 'current') ? EXIT.ok : EXIT.failed,
      json: results.map(({ error, ...result }) => ({ ...result, error: error && toFailure(error) })),
      lines: formatResults(results, dryRun)
    }
  }
}
