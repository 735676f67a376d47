import { MAX_DELAY, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { badOption } from '../../shared/errors.js'
import type { LimitsFunction, TenantLimitsOptions } from './types.js'

export interface LimitsSettings {
  readonly limits: LimitsFunction | undefined
  readonly timeout: number
  readonly flushInterval: number
  readonly readiness: boolean
}

const KNOWN = ['limits', 'url', 'options', 'pooler', 'redis', 'timeout', 'flushInterval', 'readiness']
const MAX_FLUSH_INTERVAL_MS = 3_600_000

/** Each store checks its own options when it opens. */
export function parseLimitsSettings (options: TenantLimitsOptions): LimitsSettings {
  option.keys('The options object of the limits plugin', options, [...KNOWN, ...REGISTER_OPTIONS])
  option.optionalFunction('limits', options.limits)
  if (options.url !== undefined && options.redis !== undefined) {
    throw badOption('The limits plugin keeps usage in one place. Give it url or redis, and not both')
  }
  if (options.url === undefined && (options.options ?? options.pooler) !== undefined) {
    throw badOption('options and pooler of the limits plugin are for Postgres. Give it a url, or leave them out')
  }
  return {
    limits: options.limits,
    timeout: option.integer('timeout', options.timeout ?? 4000, 1, MAX_DELAY),
    flushInterval: option.integer('flushInterval', options.flushInterval ?? 10_000, 1, MAX_FLUSH_INTERVAL_MS),
    readiness: option.boolean('readiness', options.readiness ?? false)
  }
}
