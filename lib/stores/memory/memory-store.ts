import { answersTo, taken, toClaim } from '../../core/registry/claims.js'
import type { StoreWatcher, TenantRecord, TenantStore } from '../../core/registry/store.js'

const made = new WeakSet<TenantStore>()

export const isMemoryStore = (store: TenantStore): boolean => made.has(store)

/** Keeps tenants in this process until it ends. For tests and first steps. */
export function memoryStore (): Required<Omit<TenantStore, 'open'>> {
  const records = new Map<string, TenantRecord>()
  const holders = new Map<string, string>()
  const watchers = new Set<StoreWatcher>()
  let sortedIds: string[] | undefined

  function write (id: string, record: TenantRecord | undefined, notice: string | undefined): void {
    const contested = record?.claims.find((claim) => (holders.get(claim) ?? id) !== id)
    if (contested !== undefined) throw taken(contested)
    const previous = records.get(id)
    for (const claim of previous?.claims ?? []) holders.delete(claim)
    for (const claim of record?.claims ?? []) holders.set(claim, id)
    if (record === undefined) records.delete(id)
    else records.set(id, structuredClone(record))
    if (record === undefined || previous === undefined) sortedIds = undefined
    if (notice !== undefined) for (const watcher of watchers) watcher.changed(id, notice)
  }

  const store: Required<Omit<TenantStore, 'open'>> = {
    async find (key) {
      const id = key.by === 'id' ? key.value : holders.get(toClaim(key))
      const record = id === undefined ? undefined : records.get(id)
      return record !== undefined && answersTo(record, key) ? structuredClone(record) : null
    },

    async list ({ after, limit, status }) {
      sortedIds ??= [...records.keys()].sort()
      const page: TenantRecord[] = []
      for (let index = indexAfter(sortedIds, after); index < sortedIds.length && page.length < limit; index++) {
        const record = records.get(sortedIds[index] as string) as TenantRecord
        if (status?.some((wanted) => wanted === record.status) ?? true) page.push(structuredClone(record))
      }
      return page
    },

    async childrenOf (parentIds) {
      const wanted = new Set<string | null>(parentIds)
      return structuredClone([...records.values()].filter(({ parentId }) => wanted.has(parentId)))
    },

    async insert (record, notice) {
      if (records.has(record.id)) throw taken(toClaim({ by: 'id', value: record.id }))
      write(record.id, record, notice)
    },

    async update (id, change, notice) {
      const current = structuredClone(records.get(id))
      if (current === undefined) return null
      const next = change(current)
      if (next !== current) write(id, next, notice)
      return next
    },

    async remove (id, notice) {
      if (records.has(id)) write(id, undefined, notice)
    },

    async watch (watcher) {
      watchers.add(watcher)
      return () => { watchers.delete(watcher) }
    }
  }
  made.add(store)
  return store
}

function indexAfter (sorted: readonly string[], after: string | undefined): number {
  if (after === undefined) return 0
  let low = 0
  let high = sorted.length
  while (low < high) {
    const middle = (low + high) >>> 1
    if ((sorted[middle] as string) <= after) low = middle + 1
    else high = middle
  }
  return low
}
