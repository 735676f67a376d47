import { answersTo, taken, toClaim } from '../../core/registry/claims.js'
import { hideFindByKeys } from '../../core/registry/find-by-keys.js'
import type { BatchingStore, StoreWatcher, TenantRecord, TenantStore } from '../../core/registry/store.js'
import type { TenantKey } from '../../shared/tenant.js'

const memoryStores = new WeakSet<TenantStore>()

/** Whether `memoryStore()` made this store. The command line uses it to warn that a change will not be kept. */
export const isMemoryStore = (store: TenantStore): boolean => memoryStores.has(store)

/** Keeps tenants in this process's memory, so they are lost when it ends. For tests and first steps. */
export function memoryStore (): Required<Omit<TenantStore, 'open'>> {
  const records = new Map<string, TenantRecord>()
  /** For each claimed slug or domain, the id of the tenant that has it. */
  const idsByClaim = new Map<string, string>()
  const watchers = new Set<StoreWatcher>()
  let sortedIds: string[] | undefined

  /** Replaces a record and its claims, or removes them if `record` is `undefined`. */
  function write (id: string, record: TenantRecord | undefined, notice: string | undefined): void {
    const contested = record?.claims.find((claim) => (idsByClaim.get(claim) ?? id) !== id)
    if (contested !== undefined) throw taken(contested)
    const previous = records.get(id)
    for (const claim of previous?.claims ?? []) idsByClaim.delete(claim)
    for (const claim of record?.claims ?? []) idsByClaim.set(claim, id)
    if (record === undefined) records.delete(id)
    else records.set(id, structuredClone(record))
    if (record === undefined || previous === undefined) sortedIds = undefined
    if (notice !== undefined) for (const watcher of watchers) watcher.changed(id, notice)
  }

  function find (key: TenantKey): TenantRecord | null {
    const id = key.by === 'id' ? key.value : idsByClaim.get(toClaim(key))
    const record = id === undefined ? undefined : records.get(id)
    return record !== undefined && answersTo(record, key) ? record : null
  }

  const store = hideFindByKeys<Required<Omit<BatchingStore, 'open'>>>({
    async find (key) {
      return structuredClone(find(key))
    },

    async findByKeys (keys) {
      return structuredClone(keys.map(find))
    },

    async list ({ after, limit, status }) {
      sortedIds ??= [...records.keys()].sort()
      const page: TenantRecord[] = []
      for (let index = findIndexAfter(sortedIds, after); index < sortedIds.length && page.length < limit; index++) {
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
  })
  memoryStores.add(store)
  return store
}

/** Finds, by binary search, the position of the first id that sorts after `after`. */
function findIndexAfter (sorted: readonly string[], after: string | undefined): number {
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
