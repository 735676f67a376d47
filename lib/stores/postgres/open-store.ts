import type { StoreContext, StoreWatcher } from '../../core/registry/store.js'
import { buildSystemSchemaName } from '../../shared/names.js'
import { QueryPool } from '../../shared/postgres/query-pool.js'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import { openQueryClient } from './clients.js'
import { Listener } from './listener.js'
import type { PostgresStoreOptions } from './options.js'
import { PostgresRecords } from './records.js'
import { COMPONENT, FAMILY_STEPS, STEPS } from './tables.js'

/** The connections and watchers that a Postgres store holds, from its first `open()` until the last app releases it. */
export class OpenStore {
  readonly namespace: string
  readonly records: PostgresRecords
  /** Resolves once the store's tables exist. */
  readonly ready: Promise<void>
  readonly #pool: QueryPool
  readonly #watchers = new Set<StoreWatcher>()
  readonly #createListener: () => Listener | undefined
  #listener: Listener | undefined
  #listening: Promise<void> | undefined

  constructor (config: PostgresStoreOptions, { namespace, log }: StoreContext) {
    const schema = buildSystemSchemaName(namespace)
    const channel = schema
    const watchers = this.#watchers
    const { listenUrl: url = config.url, listenIdleTimeout: idleTimeout, options } = config
    const pool = new QueryPool('postgresStore', (handlers) => openQueryClient(config, handlers))
    this.namespace = namespace
    this.records = new PostgresRecords(pool, schema, channel)
    this.ready = pool.use(async (sql) => {
      await setUp(sql, schema, COMPONENT, STEPS)
      // This index only makes lookups faster, and the app's database user may lack the privilege to create it.
      await setUp(sql, schema, 'families', FAMILY_STEPS).catch((err: unknown) =>
        log.warn(
          { err },
          "could not index tenants by parent, so finding a family reads them all. Boot once as the tables' owner"
        )
      )
    })
    this.#pool = pool
    this.#createListener = () =>
      url === false ? undefined : new Listener({ url, options, channel, idleTimeout, pool, log, watchers })
  }

  /**
   * Adds a watcher, and resolves to a function that removes it. All watchers share one LISTEN connection, which is
   * closed when the last of them is removed.
   */
  async watch (watcher: StoreWatcher): Promise<() => Promise<void>> {
    // Wrap the watcher, so that one which is added twice has two entries, each removed by its own function.
    const entry: StoreWatcher = { changed: (id, notice) => watcher.changed(id, notice), reset: () => watcher.reset() }
    const unwatch = async (): Promise<void> => {
      if (this.#watchers.delete(entry) && this.#watchers.size === 0) await this.#listener?.stop()
    }
    if (this.#watchers.add(entry).size === 1) {
      this.#listener = this.#createListener()
      this.#listening = this.#listener?.start()
    }
    try {
      await this.#listening
    } catch (error) {
      await unwatch()
      throw error
    }
    return unwatch
  }

  async close (): Promise<void> {
    this.#watchers.clear()
    await Promise.all([this.#listener?.stop(), this.#pool.close()])
  }
}
