import type { Tenancy } from '../core/tenancy.js'
import type { Placement, PlacementRequest } from '../database/types.js'
import { hasPlugin } from './plugins.js'

export function formatPlacement ({ isolation, server, database, schema }: Placement): string {
  const own = {
    row: `rows in the schema ${schema} of the database`,
    schema: `the schema ${schema} of the database`,
    database: 'the database'
  }[isolation]
  return `${own} ${database} on the server ${server}`
}

/** Resolves to `undefined` if the app has no database plugin, and to `null` if the tenant has no placement. */
export async function findPlacement (tenancy: Tenancy, id: string): Promise<Placement | null | undefined> {
  return hasPlugin(tenancy, 'database') ? await tenancy.placement(id) : undefined
}

/** Whether the request names a mode, a server or a name that the placement does not have. */
export function isElsewhere (placement: Placement, { isolation, server, name }: PlacementRequest): boolean {
  const ownName = { row: undefined, schema: placement.schema, database: placement.database }[placement.isolation]
  const differs = (wanted: string | undefined, actual: string): boolean =>
    wanted !== undefined && wanted.trim().toLowerCase() !== actual
  return differs(isolation, placement.isolation) || differs(server, placement.server) || (name ?? ownName) !== ownName
}
