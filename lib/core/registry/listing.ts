import { input } from '../../shared/checks.js'
import { STATUSES, type Tenant, type TenantStatus } from '../../shared/tenant.js'
import { parseId } from './fields.js'
import { isPurged, toTenant } from './record.js'
import type { ListOptions } from './registry-types.js'
import type { FoundTenant } from './store.js'
import { storeUnavailable, type StoreGateway } from './store-gateway.js'

const DEFAULT_PAGE = 100
const MAX_PAGE = 1000

export function parseStatuses (status: unknown): TenantStatus[] {
  return [status]
    .flat()
    .map((each) => input.oneOf('status', typeof each === 'string' ? each.trim().toLowerCase() : each, STATUSES))
}

/** Gives the records as the store has them. A store may ignore `status`. */
export async function * iterateRecords (
  store: StoreGateway, status: readonly TenantStatus[], start?: string, limit: number = MAX_PAGE
): AsyncGenerator<FoundTenant> {
  let after = start
  for (;;) {
    const page = await store.list({ after, limit, status })
    const last = page.at(-1)
    if (last !== undefined && String(last.id) === after) {
      throw storeUnavailable(new Error('The list method of the store ignores "after"'))
    }
    yield * page
    if (last === undefined || page.length < limit) return
    after = String(last.id)
  }
}

export async function * iterateTenants (
  store: StoreGateway, status: readonly TenantStatus[] = STATUSES, start?: string, limit: number = MAX_PAGE
): AsyncGenerator<Tenant> {
  for await (const found of iterateRecords(store, status, start, limit)) {
    const tenant = toTenant(found)
    if (!isPurged(found) && status.includes(tenant.status)) yield tenant
  }
}

export async function listTenants (store: StoreGateway, options: ListOptions): Promise<Tenant[]> {
  input.keys('The options of list()', options, ['after', 'limit', 'status'])
  const limit = input.integer('limit', options.limit ?? DEFAULT_PAGE, 1, MAX_PAGE)
  const after = options.after === undefined ? undefined : parseId(options.after, 'after')
  const page: Tenant[] = []
  for await (const tenant of iterateTenants(store, parseStatuses(options.status ?? STATUSES), after, limit)) {
    if (page.push(tenant) === limit) break
  }
  return page
}
