// Checks what the app's `limits` function returned, and leaves out whatever means "no limit".
import type { Quota, TenantLimits } from '../../core/scope/limits.js'
import { isObject, option } from '../../shared/checks.js'
import { checkQuotaName, MAX_NAMES } from './names.js'
import { DAY_MS } from './periods.js'

/** The `max` of a quota that has no limit. Such a quota is kept, because its `per` says what `usage.get()` shows. */
export const MAX_AMOUNT = Number.MAX_SAFE_INTEGER

const RANGES = [
  ['connections', 1, MAX_AMOUNT],
  ['statementTimeout', 0, DAY_MS],
  ['jobConcurrency', 1, MAX_AMOUNT],
  ['storageBytes', 0, MAX_AMOUNT]
] as const
const PLAN_KEYS = [...RANGES.map(([name]) => name), 'quotas']
const QUOTA_KEYS = ['max', 'per']
const PERIODS = ['day', 'month'] as const

const isUnlimited = (value: unknown): boolean => value === undefined || value === null || value === Infinity

/** A `Map` is an object with no keys, and would otherwise pass as having no limits. */
function checkRecord (name: string, value: unknown): Record<string, unknown> {
  if (isObject(value) && !(Symbol.iterator in value) && !('then' in value && typeof value.then === 'function')) {
    return value
  }
  throw option.error(name, 'a plain object', value)
}

function parseQuota (name: string, value: unknown): Quota {
  const quota = checkRecord(name, value)
  option.keys(name, quota, QUOTA_KEYS)
  const max = isUnlimited(quota.max) ? MAX_AMOUNT : option.integer(`${name}.max`, quota.max, 0)
  return quota.per == null ? { max } : { max, per: option.oneOf(`${name}.per`, quota.per, PERIODS) }
}

function parseQuotas (value: unknown): Record<string, Quota> {
  const given = checkRecord('quotas', value)
  const names = Object.keys(given)
  option.array('quotas', names, MAX_NAMES)
  const quotas: Record<string, Quota> = {}
  for (const name of names) {
    checkQuotaName(option, name)
    if (!isUnlimited(given[name])) quotas[name] = parseQuota(`quotas.${name}`, given[name])
  }
  return quotas
}

/** Throws `BAD_OPTION`. The result shares nothing with the app's object. */
export function parsePlan (value: unknown): TenantLimits {
  const plan = checkRecord('The result', value)
  option.keys('The result', plan, PLAN_KEYS)
  const limits: { -readonly [Name in keyof TenantLimits]: TenantLimits[Name] } = {}
  for (const [name, min, max] of RANGES) {
    if (!isUnlimited(plan[name])) limits[name] = option.integer(name, plan[name], min, max)
  }
  if (!isUnlimited(plan.quotas)) limits.quotas = parseQuotas(plan.quotas)
  return limits
}

/** Looks only at own keys, since a name may be that of a method of every object, such as `toString`. */
export function findQuota ({ quotas }: TenantLimits, name: string): Quota | undefined {
  return quotas !== undefined && Object.hasOwn(quotas, name) ? quotas[name] : undefined
}
