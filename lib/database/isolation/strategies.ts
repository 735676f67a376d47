import { toSafeName } from '../../shared/names.js'
import type { Cluster } from '../cluster.js'
import { toLocationKey, type Location } from '../location.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Isolation, PlacementRequest } from '../types.js'
import { DatabaseStrategy } from './database.js'
import { RowStrategy } from './row.js'
import { SchemaStrategy } from './schema.js'
import type { IsolationStrategy } from './strategy.js'

const STRATEGIES: Readonly<Record<Isolation, IsolationStrategy>> = {
  row: new RowStrategy(),
  schema: new SchemaStrategy(),
  database: new DatabaseStrategy()
}

export function getStrategy ({ isolation }: Pick<Location, 'isolation'>): IsolationStrategy {
  return STRATEGIES[isolation]
}

export async function chooseLocation (cluster: Cluster, id: string, request: PlacementRequest): Promise<Location> {
  const { settings } = cluster
  const { isolation = settings.isolation, server = DEFAULT_SERVER, adopt = false } = request
  const name = request.name ?? settings.prefix + toSafeName(id) + settings.suffix
  return await getStrategy({ isolation }).locate(cluster, { server, name, adopt })
}

/** Tenants with the same key have their rows in the same tables. It is `null` for a tenant that shares none. */
export function findSharedTablesKey (location: Location): string | null {
  return getStrategy(location).sharesTables ? toLocationKey(location) : null
}

/** Locations with the same key have the same tenant role, with the same rights on the same common tables. */
export function toCommonGrantsKey (location: Location): string {
  return JSON.stringify([location.isolation, location.server, location.database, findSharedTablesKey(location)])
}
