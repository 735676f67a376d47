import { projectOf, PROJECTS, type Entry, type Operation, type Table } from '../protocol.js'
import type { Random } from '../random.js'
import type { Tenant } from './tenant.js'

const MAX_OPERATIONS = 12
const CACHE_KEYS = 20
const TABLE_MIX: readonly Table[] = ['notes', 'notes', 'customers', 'tasks']

/** An operation, and the values that it must see whatever else it does. */
export interface Step {
  readonly operation: Operation
  readonly expected: readonly string[]
}

export function readStep (tenant: Tenant, table: Table, random: Random): Step {
  const author = table === 'customers' ? random.pick(tenant.family) : tenant
  // One draw, whatever has been acknowledged so far, so that timing does not shift the later choices.
  const key: number | undefined = random.pick(author.written[table])
  const project = 1 + random.below(PROJECTS)
  const isVisible = key !== undefined && (table !== 'tasks' || project === projectOf(key))
  return {
    operation: { kind: 'read', table, key: key ?? 1, project },
    expected: isVisible ? [author.entry(key).value] : []
  }
}

export function writeStep (tenant: Tenant, table: Table): Step {
  return { operation: { kind: 'write', table, entry: tenant.entry() }, expected: [] }
}

export function transactionStep (tenant: Tenant, commit: boolean): Step {
  const [first, second] = [tenant.entry(), tenant.entry()]
  tenant.transactions.push({ keys: [first.key, second.key], commit })
  return { operation: { kind: 'transaction', entries: [first, second], commit }, expected: [first.value, second.value] }
}

function eventStep (tenant: Tenant, random: Random): Step {
  const { action, key } = tenant.events.send(random)
  const entry = tenant.entry(key)
  return { operation: { kind: 'event', action, entry }, expected: [entry.value] }
}

export function releaseStep (): Step {
  return { operation: { kind: 'release read' }, expected: [] }
}

export function cacheStep (tenant: Tenant, random: Random): Step {
  const kind = random.pick(['cache get', 'cache get', 'cache set', 'cache load'] as const)
  const key = random.below(CACHE_KEYS)
  return { operation: kind === 'cache get' ? { kind, key } : { kind, entry: tenant.entry(key) }, expected: [] }
}

export function jobStep (tenant: Tenant): Step & { operation: { entry: Entry } } {
  return { operation: { kind: 'job', entry: tenant.entry() }, expected: [] }
}

export function randomSteps (tenant: Tenant, random: Random): Step[] {
  return Array.from({ length: 1 + random.below(MAX_OPERATIONS) }, () => {
    const roll = random.below(100)
    if (roll < 3) return releaseStep()
    if (roll < 38) return readStep(tenant, random.pick(TABLE_MIX), random)
    if (roll < 53) return writeStep(tenant, random.pick(TABLE_MIX))
    if (roll < 58) return transactionStep(tenant, random.percent(80))
    if (roll < 68) return eventStep(tenant, random)
    return roll < 98 ? cacheStep(tenant, random) : jobStep(tenant)
  })
}
