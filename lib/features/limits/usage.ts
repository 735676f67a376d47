// `scope.usage`. Each method finds its tenant before its first `await`, and keeps that tenant to its end.
import type { Quota, TenantLimits } from '../../core/scope/limits.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import type { ResourceOwner, Scope } from '../../core/scope/types.js'
import { input } from '../../shared/checks.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Counters } from './counters.js'
import { toAccount, type UsageGateway } from './gateway.js'
import { addCounts, checkQuotaName, COUNTER_NAMES, MAX_NAMES, STORAGE_BYTES, toDigest } from './names.js'
import { findQuota, MAX_AMOUNT } from './parse-plan.js'
import { findMonth, secondsUntilRenewal, toDay } from './periods.js'
import type { StoredBytes } from './storage/stored-bytes.js'
import { readUse } from './stores/account-state.js'
import type { AddUsageOptions, Usage, UsageCounts } from './types.js'

const MAX_KEY_LENGTH = 256

export interface UsageParts {
  readonly gateway: UsageGateway
  readonly counters: Counters
  readonly storedBytes: StoredBytes
  getLimits (state: ScopeState): TenantLimits | Promise<TenantLimits>
}

/** Puts the built-in counters in, even at 0, and rounds away the noise of adding up fractions of a millisecond. */
export function toUsageObject (counts: ReadonlyMap<string, number>): Record<string, number> {
  const round = (amount: number): number => Number.isInteger(amount) ? amount : Math.round(amount * 1000) / 1000
  const names = new Set([...COUNTER_NAMES, ...[...counts.keys()].sort()])
  return Object.fromEntries([...names].map((name) => [name, round(counts.get(name) ?? 0)]))
}

function requireScope (owner: ResourceOwner): Scope {
  const scope = owner.scope()
  if (scope !== null) return scope
  throw new TenancyError('NO_TENANT', 'The central site has no usage. Use a tenant route or app.tenancy.run()')
}

function parseKey (name: string, options: AddUsageOptions): string | undefined {
  const key: unknown = options.idempotencyKey
  if (key === undefined) return undefined
  if (typeof key !== 'string' || key === '' || key.length > MAX_KEY_LENGTH) {
    throw input.error('idempotencyKey', `text of 1 to ${MAX_KEY_LENGTH} characters`, key)
  }
  return toDigest(JSON.stringify([name, key]))
}

function quotaExceeded (name: string, amount: number, used: number, { max, per }: Quota, now: number): TenancyError {
  if (max === MAX_AMOUNT || amount <= max - used) {
    return new TenancyError('INVALID', `The total of ${quote(name)} cannot pass ${MAX_AMOUNT}. Count in larger units`)
  }
  return new TenancyError(
    'QUOTA_EXCEEDED',
    `The quota ${quote(name)} allows ${max}${per === undefined ? '' : ` per ${per}`}. ` +
      `With ${used} used, there is no room for ${amount} more`,
    { retryAfter: per && secondsUntilRenewal(per, now) }
  )
}

async function add (
  { gateway, getLimits }: UsageParts,
  state: ScopeState,
  name: string,
  amount: number,
  options: AddUsageOptions
): Promise<number> {
  checkQuotaName(input, name)
  if (!Number.isSafeInteger(amount)) throw input.error('The amount given to usage.add()', 'a whole number', amount)
  input.keys('The options of usage.add()', options, ['idempotencyKey', 'allowOverQuota'])
  const key = parseKey(name, options)
  const allowsOver = options.allowOverQuota !== undefined && input.boolean('allowOverQuota', options.allowOverQuota)
  const planned = findQuota(await getLimits(state), name) ?? { max: MAX_AMOUNT }
  const quota = allowsOver ? { ...planned, max: MAX_AMOUNT } : planned
  const account = toAccount(state.requireTenant())
  const { status, used } = await gateway.apply(account, { type: 'add', name, amount, key, ...quota })
  if (status === 'exceeded') throw quotaExceeded(name, amount, used ?? 0, quota, gateway.now())
  if (status === 'conflict') {
    throw new TenancyError(
      'CONFLICT',
      `This idempotencyKey has been used for ${quote(name)} with another amount. Give each change its own key`
    )
  }
  if (status === 'too-many-names') {
    throw new TenancyError(
      'INVALID',
      `The tenant has usage under ${MAX_NAMES} names, which is the limit, so ${quote(name)} is refused. Use fixed names`
    )
  }
  return used ?? 0
}

async function get ({ gateway, counters, storedBytes, getLimits }: UsageParts, scope: Scope): Promise<UsageCounts> {
  const state = getState(scope)
  const limits = await getLimits(state)
  const account = toAccount(state.requireTenant())
  await storedBytes.reportMissedChanges(account)
  // The entries are listed first, because a flush that ends during the read removes those that the read may lack.
  const unflushed = counters.listUnflushed(account)
  const stored = await gateway.readCurrent(account)

  const counts = new Map(stored.counts)
  const month = findMonth(toDay(stored.now))
  for (const entry of unflushed) {
    if ((entry.sequence !== 0 && entry.sequence <= stored.sequence) || entry.day < month.from) continue
    addCounts(counts, Object.entries(entry.toDayCounts().counts))
  }
  for (const name of [...stored.quotas.keys(), ...Object.keys(limits.quotas ?? {})]) {
    counts.set(name, readUse(stored.quotas.get(name), findQuota(limits, name)?.per, stored.now))
  }
  const bytes = stored.storedBytes ?? await storedBytes.measureForReading(scope)
  return { ...toUsageObject(counts), [STORAGE_BYTES]: bytes } as UsageCounts
}

/** A purge that is run again finds the usage gone. An app's provisioner that uses it must still be able to finish. */
function ignoreInPurge (scope: Scope, error: unknown): void {
  const isPurging = scope.tenant.status === 'deleted' && getState(scope).handle?.revoked === false
  if (!isPurging || !hasCode(error, 'NOT_FOUND')) throw error
}

export function createUsage (parts: UsageParts, owner: ResourceOwner): Usage {
  return {
    async add (name, amount = 1, options = {}) {
      const scope = requireScope(owner)
      return await add(parts, getState(scope), name, amount, options).catch((error: unknown) => {
        ignoreInPurge(scope, error)
        return 0
      })
    },
    async get () {
      const scope = requireScope(owner)
      return await get(parts, scope).catch((error: unknown) => {
        ignoreInPurge(scope, error)
        return { requests: 0, databaseMs: 0, jobs: 0, storageBytes: 0 }
      })
    }
  }
}
