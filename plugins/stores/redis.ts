import type { FastifyBaseLogger } from 'fastify'
import type { Redis } from 'ioredis'
import type { StoreContext, TenantStore } from '../../lib/core/registry/store.js'
import { storeUnavailable } from '../../lib/core/registry/store-gateway.js'
import { isObject, MAX_DELAY, option } from '../../lib/shared/checks.js'
import { hasCode, TenancyError } from '../../lib/shared/errors.js'
import { checkClient, DEFAULT_TIMEOUT, RedisLink } from '../../lib/shared/redis/link.js'
import { quote } from '../../lib/shared/text.js'
import { durabilityWarnings } from '../../lib/stores/redis/durability.js'
import { Records } from '../../lib/stores/redis/records.js'
import { watchChannel } from '../../lib/stores/redis/watch.js'

export interface RedisStoreOptions {
  /** It is never changed or closed. Each app that uses the store opens one more like it, to hear of changes. */
  client: Redis
  /** How long one call to Redis may take, in milliseconds. 2,000 by default. */
  timeout?: number
}

interface Session {
  readonly namespace: string
  readonly records: Records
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
  const users = new Set<symbol>()
  let session: Session | undefined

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
    for (const warning of await durabilityWarnings(link)) log.warn(warning)

    // Channels belong to the whole server, and keys to one of its numbered databases.
    const channel = `${prefix}changes:${client.options.db ?? 0}`
    const records = new Records(link, prefix, channel)
    await records.indexParents()
    session ??= { namespace, records, channel, log }
    if (session.namespace !== namespace) {
      throw new TenancyError(
        'BAD_OPTION',
        `This store is open for the namespace ${quote(session.namespace)}. ` +
          `Call redisStore() again for ${quote(namespace)}`
      )
    }
    const user = Symbol('user')
    users.add(user)
    return () => { if (users.delete(user) && users.size === 0) session = undefined }
  }

  async function using<T> (work: (session: Session) => Promise<T>): Promise<T> {
    if (session === undefined) {
      throw new TenancyError(
        'CLOSED',
        'The Redis store is not open. It opens when an app that has it as its store boots'
      )
    }
    return await work(session).catch(asStoreError)
  }

  return {
    open: async (context) => await open(context).catch(asStoreError),
    find: async (key) => await using(async ({ records }) => await records.find(key)),
    list: async (page) => await using(async ({ records }) => await records.list(page)),
    childrenOf: async (parentIds) => await using(async ({ records }) => await records.childrenOf(parentIds)),
    insert: async (record, notice) => await using(async ({ records }) => await records.insert(record, notice)),
    update: async (id, change, notice) => await using(async ({ records }) => await records.update(id, change, notice)),
    remove: async (id, notice) => { await using(async ({ records }) => await records.update(id, () => null, notice)) },
    watch: async (watcher) =>
      await using(async ({ channel, log }) => await watchChannel(client, channel, watcher, log, timeout))
  }
}

function asStoreError (error: unknown): never {
  throw hasCode(error, 'REDIS_UNAVAILABLE') ? storeUnavailable(error.cause) : error
}
