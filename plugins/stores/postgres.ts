import type { StoreContext, TenantStore } from '../../lib/core/registry/store.js'
import { TenancyError } from '../../lib/shared/errors.js'
import { quote } from '../../lib/shared/text.js'
import { checkOptions, type PostgresStoreOptions } from '../../lib/stores/postgres/options.js'
import { Session } from '../../lib/stores/postgres/open-store.js'

export type { PostgresStoreOptions }

/**
 * Keeps tenants in tables of its own, which it makes at boot, and tells other processes of changes by LISTEN/NOTIFY.
 * It connects when the first app that uses it boots, and disconnects when the last one closes.
 */
export function postgresStore (options: PostgresStoreOptions): Required<TenantStore> {
  const config = checkOptions(options)
  const users = new Set<symbol>()
  let session: Session | undefined

  async function open (context: StoreContext): Promise<() => Promise<void>> {
    const own = session ??= new Session(config, context)
    if (own.namespace !== context.namespace) {
      throw new TenancyError(
        'BAD_OPTION',
        `This store is open for the namespace ${quote(own.namespace)}. ` +
          `Call postgresStore() again for ${quote(context.namespace)}`
      )
    }
    const user = Symbol('user')
    users.add(user)
    const release = async (): Promise<void> => {
      if (!users.delete(user) || users.size > 0) return
      session = undefined
      await own.close()
    }
    try {
      await own.ready
    } catch (error) {
      await release()
      throw error
    }
    return release
  }

  function opened (): Session {
    if (session === undefined) {
      throw new TenancyError(
        'CLOSED',
        'The Postgres store is not open. It opens when an app that has it as its store boots'
      )
    }
    return session
  }

  return {
    open,
    find: async (key) => await opened().records.find(key),
    list: async (page) => await opened().records.list(page),
    childrenOf: async (parentIds) => await opened().records.childrenOf(parentIds),
    insert: async (record, notice) => await opened().records.insert(record, notice),
    update: async (id, change, notice) => await opened().records.update(id, change, notice),
    remove: async (id, notice) => await opened().records.remove(id, notice),
    watch: async (watcher) => await opened().watch(watcher)
  }
}
