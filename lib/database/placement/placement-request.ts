// Validates the `database` key of `tenants.create()` and `tenants.provision()`.
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { getLocationName } from '../location.js'
import { DYNAMIC_NAME_RULE, isDynamicServerName } from '../server-settings.js'
import type { DatabaseSettings } from '../settings.js'
import { checkName } from '../sql/identifiers.js'
import { ISOLATIONS, type PlacementRequest } from '../types.js'
import { belongsTo, type Placements } from './placements.js'

/** The end of each error message that suggests adoption. */
export const HOW_TO_ADOPT = 'database: { adopt: true } (--adopt on the command line)'

/** Ignores letter case and the white space around the value. */
function parseChoice<T> (name: string, value: unknown, choices: readonly T[]): T | undefined {
  if (value === undefined) return undefined
  return input.oneOf(name, typeof value === 'string' ? value.trim().toLowerCase() : value, choices)
}

/** Ignores letter case and white space. Whether a `servers` function knows the name is left to `assertServer`. */
export function parseServerName (settings: DatabaseSettings, subject: string, value: unknown): string {
  const name = typeof value === 'string' ? value.trim().toLowerCase() : value
  // The value is not shown, because it may be a URL that was given in place of a name.
  if (!isDynamicServerName(name)) throw new TenancyError('INVALID', `${subject} must be a name of ${DYNAMIC_NAME_RULE}`)
  return settings.findServer === undefined ? input.oneOf(subject, name, [...settings.servers.keys()]) : name
}

function parseBaseline (value: unknown): PlacementRequest['baseline'] {
  if (value === undefined || typeof value === 'boolean') return value
  if (!isObject(value)) return input.text('database.baseline', value, 255)
  input.keys('database.baseline', value, ['ledger'])
  return { ledger: value.ledger === true ? true : input.text('database.baseline.ledger', value.ledger, 255) }
}

export function parsePlacementRequest (settings: DatabaseSettings, value: unknown): PlacementRequest {
  input.keys('database', value, ['isolation', 'server', 'name', 'adopt', 'baseline'])
  const { isolation, server, name, adopt, baseline } = value as PlacementRequest
  const request: PlacementRequest = {
    isolation: parseChoice('database.isolation', isolation, ISOLATIONS),
    server: server === undefined ? undefined : parseServerName(settings, 'database.server', server),
    name: name === undefined ? undefined : checkName(input, 'database.name', name),
    adopt: adopt === undefined ? undefined : input.oneOf('database.adopt', adopt, [true, false]),
    baseline: parseBaseline(baseline)
  }
  const isLeftToPlace = settings.place !== undefined && (isolation ?? server) === undefined
  if (name !== undefined && !isLeftToPlace && (request.isolation ?? settings.isolation) === 'row') {
    throw new TenancyError('INVALID', 'A row tenant has no schema or database to name. Remove database.name')
  }
  if (baseline !== undefined && baseline !== false && adopt !== true) {
    throw new TenancyError('INVALID', 'database.baseline is for tables that exist already. Add adopt: true')
  }
  return request
}

/** Throws `CONFLICT` if the tenant already has a placement, and the request names another. */
export async function assertNotPlacedElsewhere (
  placements: Placements,
  handle: TenantHandle,
  { isolation, server, name }: PlacementRequest = {}
): Promise<void> {
  if ((isolation ?? server ?? name) === undefined) return
  const placement = await placements.get(handle.tenant.id)
  if (placement === undefined || placement.state === 'purged' || !belongsTo(placement, handle)) return
  const isSame = (isolation ?? placement.isolation) === placement.isolation &&
    (server ?? placement.server) === placement.server &&
    (name === undefined || (placement.isolation !== 'row' && name === getLocationName(placement)))
  if (isSame) return
  const ownName = quote(getLocationName(placement))
  const data = placement.isolation === 'row' ? 'rows' : `the ${placement.isolation} ${ownName}`
  const cure = placement.state === 'ready'
    ? 'Leave out isolation, server and name to keep it there, or use move of the transfer plugin'
    : 'Leave out isolation, server and name to finish it there, or delete and purge it and create it again'
  throw new TenancyError(
    'CONFLICT',
    `The tenant ${quote(handle.tenant.slug)} already has ${data} on the server ${placement.server}, and provision ` +
      `does not move a tenant. ${cure}`
  )
}
