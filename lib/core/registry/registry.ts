import { isDeepStrictEqual } from 'node:util'
import { input } from '../../shared/checks.js'
import { mergeData, parseData } from '../../shared/json.js'
import { STATUSES, type Tenant, type TenantId, type TenantKey } from '../../shared/tenant.js'
import type { Addresses } from './addresses.js'
import { Parents, withParent } from './families/parents.js'
import { parseDomain, parseId, parseType } from './fields.js'
import { iterateTenants, listTenants, parseStatuses } from './listing.js'
import { parseMaintenanceOptions } from './maintenance.js'
import { checkSharing, type NewRecords } from './new-records.js'
import type { LifecycleParts, Provisioning } from './provisioning.js'
import { purge } from './purge.js'
import { buildKeyQuery } from './queries.js'
import { toTenant } from './record.js'
import type { TenantRegistry } from './registry-types.js'
import type { TenantRecord } from './store.js'
import { toActive, toDeleted, toMaintenance, toRestored, toSuspended } from './transitions.js'

type Fields = Partial<Pick<TenantRecord, 'slug' | 'domains' | 'type' | 'sharing' | 'data'>>

export function createRegistry (
  parts: LifecycleParts,
  addresses: Addresses,
  newRecords: NewRecords,
  provisioning: Provisioning
): TenantRegistry {
  const { store, writer, lookups, provisioners, families, hooks, scopes: { work } } = parts
  const parents = new Parents(parts)

  async function find (by: TenantKey['by'], value: unknown): Promise<Tenant | null> {
    const query = buildKeyQuery(by, value)
    return query === null ? null : (await lookups.find(query))?.tenant ?? null
  }

  async function change (
    id: TenantId,
    getFields: (record: TenantRecord) => Fields,
    parent?: Tenant | null
  ): Promise<Tenant> {
    let beforeMove: TenantRecord | undefined
    const tenant = await writer.edit(parseId(id), 'updated', (record) => {
      const placed = parent === undefined ? record : withParent(record, parent)
      beforeMove = placed === record ? undefined : record
      const next = { ...placed, ...getFields(record) }
      if (isDeepStrictEqual(next, { ...record })) return record
      if (next.slug === record.slug && next.domains === record.domains) return next
      let renamed: TenantRecord = { ...next, claims: addresses.listClaims(next.slug, next.domains) }
      if (next.domains !== record.domains) for (const edit of hooks.all('domainsChanged')) renamed = edit(renamed)
      return renamed
    }, parent?.id)
    if (beforeMove !== undefined && parent != null) await parents.confirmMove(beforeMove, parent)
    return tenant
  }

  const methods: Omit<TenantRegistry, 'all'> = {
    async create (given = {}, options = {}) {
      store.assertWritable()
      input.keys('The options of create()', options, ['provision'])
      const provision = input.oneOf('provision', options.provision ?? true, [true, false])
      const record = await newRecords.build(given)
      if (provision) return await provisioning.create(record)
      await writer.insert(record)
      return toTenant(record)
    },

    get: async (id) => await find('id', id),
    findBySlug: async (slug) => await find('slug', slug),
    findByDomain: async (host) => await find('domain', host),
    list: async (options = {}) => await listTenants(store, options),
    descendants: async (id) => (await parents.findDescendants(parseId(id))).flat(),

    async update (id, patch) {
      store.assertWritable()
      input.keys('The patch', patch, ['slug', 'domains', 'type', 'parentId', 'sharing', 'data'])
      const data = patch.data === undefined ? undefined : parseData(patch.data)
      const fields: Fields = {
        ...patch.domains !== undefined && { domains: addresses.checkDomains(patch.domains) },
        ...patch.type !== undefined && { type: parseType(patch.type) },
        ...patch.sharing !== undefined && { sharing: checkSharing(parts, patch.sharing) },
        ...patch.slug !== undefined && { slug: await addresses.checkSlug(patch.slug, parseId(id)) }
      }
      const parent = patch.parentId == null ? patch.parentId : await parents.check(patch.parentId, parseId(id))
      return await change(
        id,
        (record) => (data === undefined ? fields : { ...fields, data: mergeData(record.data, data) }),
        parent
      )
    },

    async addDomain (id, host) {
      const domain = addresses.checkDomain(host)
      return await change(id, ({ domains }) => ({ domains: [...new Set([...domains, domain])] }))
    },

    async removeDomain (id, host) {
      const domain = parseDomain(host)
      return await change(id, ({ domains }) => ({ domains: domains.filter((each) => each !== domain) }))
    },

    async startMaintenance (id, options = {}) {
      const maintenance = parseMaintenanceOptions(options)
      return await writer.edit(parseId(id), 'maintenanceStarted', (record) => toMaintenance(record, maintenance))
    },

    suspend: async (id) => await writer.edit(parseId(id), 'suspended', toSuspended),
    activate: async (id) => await writer.edit(parseId(id), 'activated', toActive),
    delete: async (id) => await writer.edit(parseId(id), 'deleted', toDeleted),
    restore: async (id) => await writer.edit(parseId(id), 'restored', toRestored),

    async provision (id, given = {}) {
      input.keys('The input of provision()', given, provisioners.listInputKeys())
      return await provisioning.resume(parseId(id), provisioners.parseOptions(given))
    },

    async purge (id, options = {}) {
      input.keys('The options of purge()', options, ['releaseId'])
      if (families.isStrict && (store.findsChildren || store.lists)) await parents.assertChildless(parseId(id))
      await purge(parts, parseId(id), input.oneOf('releaseId', options.releaseId ?? false, [true, false]))
    }
  }

  return {
    ...work.trackMethods(methods),

    async * all (options = {}) {
      input.keys('The options of all()', options, ['status'])
      const tenants = iterateTenants(store, parseStatuses(options.status ?? STATUSES))
      // Only the reads are counted as work in progress, because a caller may drop the iterator at any point.
      yield * { [Symbol.asyncIterator]: () => ({ next: async () => await work.track(() => tenants.next()) }) }
    }
  }
}
