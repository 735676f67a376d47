import type { FastifyBaseLogger } from 'fastify'
import type { Redis } from 'ioredis'
import { hideFindByKeys } from '../../lib/core/registry/find-by-keys.js'
import type { BatchingStore, StoreContext, TenantStore } from '../../lib/core/registry/store.js'
import { storeUnavailable } from '../../lib/core/registry/store-gateway.js'
import { isReadinessKey } from '../../lib/core/registry/store-health-check.js'
import { isObject, MAX_DELAY, option } from '../../lib/shared/checks.js'
import { hasCode, TenancyError } from '../../lib/shared/errors.js'
import { checkClient, DEFAULT_TIMEOUT, RedisLink } from '../../lib/shared/redis/link.js'
import { WriteMonitor } from '../../lib/shared/redis/write-monitor.js'
import { quote } from '../../lib/shared/text.js'
import { listDurabilityWarnings } from '../../lib/stores/redis/durability.js'
import { RedisRecords } from '../../lib/stores/redis/records.js'
import { watchChannel } from '../../lib/stores/redis/watch.js'

export interface RedisStoreOptions {
  /** The store never reconfigures or closes this client. Each app duplicates it, to subscribe to changes. */
  client: Redis
  /** How long one call to Redis may take, in milliseconds. 2,000 by default. */
  timeout?: number
}

interface OpenStore {
  readonly namespace: string
  readonly records: RedisRecords
  readonly monitor: WriteMonitor
  readonly channel: string
  readonly log: FastifyBaseLogger
}

const FORMAT = '1'

/** Keeps tenants in Redis, and tells other processes of changes by pub/sub. The server must keep its data. */
export function redisStore (options: RedisStoreOptions): Required<TenantStore> {
  if (!isObject(options)) {
    throw new TenancyError('BAD_OPTION', 'redisStore takes an object. Call it as redisStore({ client })')
  }
  option.keys('The options of redisStore', options, ['client', 'timeout'])
  const name = 'The client of redisStore'
  const client = checkClient(name, options.client)
  const timeout = option.integer('The timeout of redisStore', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
  const link = new RedisLink(client, timeout)
  /** One entry for each `open()` that has not been released. */
  const users = new Set<symbol>()
  let current: OpenStore | undefined

  async function open ({ namespace, log }: StoreContext): Promise<() => void> {
    const prefix = `tenancy:v1:${namespace}:store:`
    await link.check(name)
    await link.call(async () => await client.setnx(`${prefix}format`, FORMAT))
    const format = await link.call(async () => await client.get(`${prefix}format`))
    if (format !== FORMAT) {
      throw new TenancyError(
        'UNSUPPORTED',
        `The tenants in Redis have format ${quote(format)}, and this release knows format ${FORMAT}. ` +
          'Upgrade fastify-tenancy'
      )
    }
    for (const warning of await listDurabilityWarnings(link)) log.warn(warning)

    // Channels are shared by the whole server, while keys belong to one numbered database. So the name includes it.
    const channel = `${prefix}changes:${client.options.db ?? 0}`
    const records = new RedisRecords(link, prefix, channel)
    await records.indexParents()
    if (current === undefined) {
      current = { namespace, records, monitor: new WriteMonitor(link, prefix, log), channel, log }
      current.monitor.start()
    }
    if (current.namespace !== namespace) {
      throw new TenancyError(
        'BAD_OPTION',
        `This store is open for the namespace ${quote(current.namespace)}. ` +
          `Call redisStore() again for ${quote(namespace)}`
      )
    }
    const user = Symbol('user')
    users.add(user)
    return () => {
      if (!users.delete(user) || users.size > 0) return
      current?.monitor.stop()
      current = undefined
    }
  }

  async function withOpenStore<T> (work: (current: OpenStore) => Promise<T>): Promise<T> {
    if (current === undefined) {
      throw new TenancyError(
        'CLOSED',
        'The Redis store is not open. It opens when an app that has it as its store boots'
      )
    }
    return await work(current).catch(throwStoreError)
  }

  return hideFindByKeys<Required<BatchingStore>>({
    open: async (context) => await open(context).catch(throwStoreError),
    find: async (key) => await withOpenStore(async ({ records, monitor }) => {
      if (isReadinessKey(key)) await monitor.check()
      return await records.find(key)
    }),
    findByKeys: async (keys) => await withOpenStore(async ({ records }) => await records.findByKeys(keys)),
    list: async (page) => await withOpenStore(async ({ records }) => await records.list(page)),
    childrenOf: async (parentIds) => await withOpenStore(async ({ records }) => await records.childrenOf(parentIds)),
    insert: async (record, notice) => await withOpenStore(async ({ records }) => await records.insert(record, notice)),
    update: async (id, change, notice) =>
      await withOpenStore(async ({ records }) => await records.update(id, change, notice)),
    remove: async (id, notice) => {
      await withOpenStore(async ({ records }) => await records.update(id, () => null, notice))
    },
    watch: async (watcher) => await withOpenStore(async ({ monitor, channel, log }) => {
      return await watchChannel(monitor, channel, watcher, log, timeout)
    })
  })
}

function throwStoreError (error: unknown): never {
  throw hasCode(error, 'REDIS_UNAVAILABLE') ? storeUnavailable(error.cause) : error
}
