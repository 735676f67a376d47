import { hideFindByKeys } from '../../lib/core/registry/find-by-keys.js'
import type { BatchingStore, StoreContext, TenantStore } from '../../lib/core/registry/store.js'
import { TenancyError } from '../../lib/shared/errors.js'
import { quote } from '../../lib/shared/text.js'
import { OpenStore } from '../../lib/stores/postgres/open-store.js'
import { checkOptions, type PostgresStoreOptions } from '../../lib/stores/postgres/options.js'

export type { PostgresStoreOptions }

/**
 * Keeps tenants in tables of its own, which it makes at boot, and tells other processes of changes by LISTEN/NOTIFY.
 * It connects when the first app that uses it boots, and disconnects when the last one closes.
 */
export function postgresStore (options: PostgresStoreOptions): Required<TenantStore> {
  const config = checkOptions(options)
  /** One entry for each `open()` that has not been released. */
  const users = new Set<symbol>()
  let current: OpenStore | undefined

  async function open (context: StoreContext): Promise<() => Promise<void>> {
    const store = current ??= new OpenStore(config, context)
    if (store.namespace !== context.namespace) {
      throw new TenancyError(
        'BAD_OPTION',
        `This store is open for the namespace ${quote(store.namespace)}. ` +
          `Call postgresStore() again for ${quote(context.namespace)}`
      )
    }
    const user = Symbol('user')
    users.add(user)
    const release = async (): Promise<void> => {
      if (!users.delete(user) || users.size > 0) return
      current = undefined
      await store.close()
    }
    try {
      await store.ready
    } catch (error) {
      await release()
      throw error
    }
    return release
  }

  function requireOpen (): OpenStore {
    if (current === undefined) {
      throw new TenancyError(
        'CLOSED',
        'The Postgres store is not open. It opens when an app that has it as its store boots'
      )
    }
    return current
  }

  return hideFindByKeys<Required<BatchingStore>>({
    open,
    find: async (key) => await requireOpen().records.find(key),
    findByKeys: async (keys) => await requireOpen().records.findByKeys(keys),
    list: async (page) => await requireOpen().records.list(page),
    childrenOf: async (parentIds) => await requireOpen().records.childrenOf(parentIds),
    insert: async (record, notice) => await requireOpen().records.insert(record, notice),
    update: async (id, change, notice) => await requireOpen().records.update(id, change, notice),
    remove: async (id, notice) => await requireOpen().records.remove(id, notice),
    watch: async (watcher) => await requireOpen().watch(watcher)
  })
}
