import type { StoreContext, StoreWatcher } from '../../core/registry/store.js'
import { buildSystemSchemaName } from '../../shared/names.js'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import { openQueryClient } from './clients.js'
import { Listener } from './listener.js'
import type { PostgresStoreOptions } from './options.js'
import { Pool } from './pool.js'
import { Records } from './records.js'
import { COMPONENT, FAMILY_STEPS, STEPS } from './tables.js'

/** All that a store holds from its first `open()` to its last release. */
export class Session {
  readonly namespace: string
  readonly records: Records
  readonly ready: Promise<void>
  readonly #pool: Pool
  readonly #watchers = new Set<StoreWatcher>()
  readonly #newListener: () => Listener | undefined
  #listener: Listener | undefined
  #listening: Promise<void> | undefined

  constructor (config: PostgresStoreOptions, { namespace, log }: StoreContext) {
    const schema = buildSystemSchemaName(namespace)
    const channel = schema
    const { listenUrl: url = config.url, options } = config
    const pool = new Pool(() => openQueryClient(config))
    this.namespace = namespace
    this.records = new Records(pool, schema, channel)
    this.ready = pool.use(async (sql) => {
      await setUp(sql, schema, COMPONENT, STEPS)
      // The index is only for speed, and the app's user may have no right to make it.
      await setUp(sql, schema, 'families', FAMILY_STEPS).catch((err: unknown) =>
        log.warn(
          { err },
          "could not index tenants by parent, so finding a family reads them all. Boot once as the tables' owner"
        )
      )
    })
    this.#pool = pool
    this.#newListener = () =>
      url === false ? undefined : new Listener({ url, options, channel, pool, log, watchers: this.#watchers })
  }

  /** All watchers share one connection, which ends with the last of them. */
  async watch (watcher: StoreWatcher): Promise<() => Promise<void>> {
    // An entry of its own, so that watching twice takes two stops.
    const entry: StoreWatcher = { changed: (id, notice) => watcher.changed(id, notice), reset: () => watcher.reset() }
    const unwatch = async (): Promise<void> => {
      if (this.#watchers.delete(entry) && this.#watchers.size === 0) await this.#listener?.stop()
    }
    if (this.#watchers.add(entry).size === 1) {
      this.#listener = this.#newListener()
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
