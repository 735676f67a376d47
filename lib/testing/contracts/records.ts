import type { TenantRecord } from '../../core/registry/store.js'

/** Builds a record as the registry would write it, with claims on its slug and its domains. */
export function buildRecord (id: string, fields: Partial<TenantRecord> = {}): TenantRecord {
  const record: Omit<TenantRecord, 'claims'> = {
    id,
    slug: id.toLowerCase(),
    domains: [],
    status: 'active',
    type: null,
    parentId: null,
    sharing: 'closed',
    data: {},
    createdAt: '2024-02-29T23:59:59.120Z',
    updatedAt: null,
    bookkeeping: { v: 1 },
    ...fields
  }
  return { claims: [`slug:${record.slug}`, ...record.domains.map((domain) => `domain:${domain}`)], ...record }
}

/** Returns a change for `store.update()` that replaces a record's domains. */
export function withDomains (...domains: string[]): (record: TenantRecord) => TenantRecord {
  return (record) => buildRecord(record.id, { slug: record.slug, domains })
}
