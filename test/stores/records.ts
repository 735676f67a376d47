const quiet = () => {}

export const silentLog = { debug: quiet, info: quiet, warn: quiet, error: quiet }

/** A record as the registry writes it, claiming its slug and its domains. */
export function recordOf (id: string, fields = {}) {
  const record = {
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

export const withDomains = (...domains: string[]) => (record) => recordOf(record.id, { slug: record.slug, domains })

/** Opens the store until `t` ends. */
export async function opened (t, store, namespace = 'default', log = silentLog) {
  const release = await store.open?.({ namespace, log })
  t.teardown(() => release?.())
  return store
}

/** Watches until `t` ends. `heard` gains `[id, notice]` for each change, and `'reset'` for each reset. */
export async function watched (t, store) {
  const heard: unknown[] = []
  const stop = await store.watch({ changed: (id, notice) => heard.push([id, notice]), reset: () => heard.push('reset') })
  t.teardown(stop)
  return { heard, stop }
}
