import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { toSafeName } from '../../shared/names.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { DEFAULT_SERVER, type DatabaseSettings } from '../settings.js'
import { checkName, isSystemSchema } from '../sql/identifiers.js'
import { ISOLATIONS, type PlacementRequest } from '../types.js'
import type { Site } from './placements.js'

const invalid = (message: string): TenancyError => new TenancyError('INVALID', message)
const typed = (value: unknown): unknown => typeof value === 'string' ? value.trim().toLowerCase() : value

function parseBaseline (value: unknown): PlacementRequest['baseline'] {
  if (value === undefined || typeof value === 'boolean') return value
  if (!isObject(value)) return input.text('database.baseline', value, 255)
  input.keys('database.baseline', value, ['ledger'])
  return { ledger: value.ledger === true ? true : input.text('database.baseline.ledger', value.ledger, 255) }
}

export function parseRequest (settings: DatabaseSettings, value: unknown): PlacementRequest {
  input.keys('database', value, ['isolation', 'server', 'name', 'adopt', 'baseline'])
  const { isolation, server, name, adopt, baseline } = value as PlacementRequest
  const request: PlacementRequest = {
    isolation: isolation === undefined ? undefined : input.oneOf('database.isolation', typed(isolation), ISOLATIONS),
    server:
      server === undefined ? undefined : input.oneOf('database.server', typed(server), [...settings.servers.keys()]),
    name: name === undefined ? undefined : checkName(input, 'database.name', name),
    adopt: adopt === undefined ? undefined : input.oneOf('database.adopt', adopt, [true, false]),
    baseline: parseBaseline(baseline)
  }
  if (name !== undefined && (request.isolation ?? settings.isolation) === 'row') {
    throw invalid('A row tenant has no schema or database to name. Remove database.name')
  }
  if (baseline !== undefined && baseline !== false && adopt !== true) {
    throw invalid('database.baseline is for tables that exist already. Add adopt: true')
  }
  return request
}

export async function siteFor (cluster: Cluster, tenantId: string, request: PlacementRequest): Promise<Site> {
  const { settings } = cluster
  const {
    isolation = settings.isolation,
    server = DEFAULT_SERVER,
    name = settings.prefix + toSafeName(tenantId) + settings.suffix
  } = request
  if (isolation === 'row') return { isolation, server, database: null, schema: settings.rowSchema }

  // Not even by adoption: purging the tenant would drop it.
  const reserved =
    isolation === 'database'
      ? [
          'postgres',
          'template0',
          'template1',
          (await cluster.server(server).identity()).database,
          (await cluster.central.identity()).database
        ]
      : [
          'public',
          settings.rowSchema,
          ...settings.sharedSchemas,
          ...settings.sharedTables.flatMap(({ schema }) => schema ?? []),
          ...(request.adopt === true ? (await cluster.placements.rowSites()).map(({ schema }) => schema) : [])
        ]
  if (reserved.includes(name) || (isolation === 'schema' && isSystemSchema(name))) {
    throw invalid(`The ${isolation} name ${quote(name)} is reserved. Give the tenant another in database.name`)
  }
  return isolation === 'database'
    ? { isolation, server, database: name, schema: 'public' }
    : { isolation, server, database: null, schema: name }
}
