// Validates the `database` key of `tenants.create()`.
import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { DatabaseSettings } from '../settings.js'
import { checkName } from '../sql/identifiers.js'
import { ISOLATIONS, type PlacementRequest } from '../types.js'

/** The end of each error message that suggests adoption. */
export const HOW_TO_ADOPT = 'database: { adopt: true } (--adopt on the command line)'

/** Ignores letter case and the white space around the value. */
function parseChoice<T> (name: string, value: unknown, choices: readonly T[]): T | undefined {
  if (value === undefined) return undefined
  return input.oneOf(name, typeof value === 'string' ? value.trim().toLowerCase() : value, choices)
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
    server: parseChoice('database.server', server, [...settings.servers.keys()]),
    name: name === undefined ? undefined : checkName(input, 'database.name', name),
    adopt: adopt === undefined ? undefined : input.oneOf('database.adopt', adopt, [true, false]),
    baseline: parseBaseline(baseline)
  }
  if (name !== undefined && (request.isolation ?? settings.isolation) === 'row') {
    throw new TenancyError('INVALID', 'A row tenant has no schema or database to name. Remove database.name')
  }
  if (baseline !== undefined && baseline !== false && adopt !== true) {
    throw new TenancyError('INVALID', 'database.baseline is for tables that exist already. Add adopt: true')
  }
  return request
}
