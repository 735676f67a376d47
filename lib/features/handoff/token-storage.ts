import { LookupQueue } from '../../core/registry/lookup-queue.js'
import { readBookkeeping, withBookkeeping, type PendingToken } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { storeUnavailable } from '../../core/registry/store-gateway.js'
import type { Writer } from '../../core/registry/writer.js'
import { TenancyError } from '../../shared/errors.js'
import { toSafeName } from '../../shared/names.js'
import type { RedisLink } from '../../shared/redis/link.js'
import { withDeadline } from '../../shared/time.js'
import type { HandoffStore } from './types.js'

/** Stores the tokens that have not been used yet, by tenant and hash. */
export interface TokenStorage {
  put (tenantId: string, token: PendingToken): Promise<void>
  /** Removes a token and returns its value, atomically, so that only one caller gets it. */
  take (tenantId: string, hash: string): Promise<string | undefined>
}

const MAX_PER_TENANT = 200
const MAX_PER_HOLDER = 10
const TIMEOUT_MS = 3000

/** Keeps tokens in the bookkeeping of the tenant's record, which every writable store updates atomically. */
export function createRecordStorage (writer: Writer): TokenStorage {
  // Limit concurrency: anyone can send made-up tokens, and those must not use up the connections that lookups need.
  const queue = new LookupQueue(2)
  const listUnexpired = (record: TenantRecord): PendingToken[] =>
    (readBookkeeping(record).handoffs ?? []).filter(({ expiresAt }) => expiresAt > Date.now())

  return {
    async put (tenantId, token) {
      await writer.note(tenantId, (record) => {
        const pending = listUnexpired(record)
        // A user at their limit loses their own oldest token, so that they cannot fill the tenant's allowance.
        const surplus = pending.filter(({ holder }) => holder === token.holder).at(-MAX_PER_HOLDER)
        const handoffs = [...pending.filter((each) => each !== surplus), token]
        if (handoffs.length > MAX_PER_TENANT) {
          throw new TenancyError(
            'UNAVAILABLE',
            `This tenant has ${MAX_PER_TENANT} logins under way, which is the limit`,
            { retryAfter: 5 }
          )
        }
        return withBookkeeping(record, { handoffs })
      })
    },

    async take (tenantId, hash) {
      let found: PendingToken | undefined
      await queue.acquire(false, TIMEOUT_MS)
      await writer.note(tenantId, (record) => {
        const pending = listUnexpired(record)
        found = pending.find((token) => token.hash === hash)
        if (found === undefined) return record
        const remaining = pending.filter((token) => token !== found)
        return withBookkeeping(record, { handoffs: remaining.length === 0 ? undefined : remaining })
      }).finally(() => queue.release())
      return found?.value
    }
  }
}

export function createRedisHandoffStore (link: RedisLink): HandoffStore {
  return {
    put: async (key, value, ttl) => await link.call(async (client) => await client.set(key, value, 'PX', ttl, 'NX')),
    take: async (key) => await link.call(async (client) => await client.getdel(key))
  }
}

/** Keeps tokens in a key-value store: Redis, or the app's own. */
export function createKeyValueStorage (store: HandoffStore, namespace: string): TokenStorage {
  const buildKey = (tenantId: string, hash: string): string =>
    `tenancy:v1:${namespace}:handoff:t:${toSafeName(tenantId)}:${hash}`
  async function call<T> (work: () => T): Promise<Awaited<T>> {
    try {
      return await withDeadline(
        work(),
        TIMEOUT_MS,
        () => new Error(`The store of the handoff plugin did not answer in ${TIMEOUT_MS} ms`)
      )
    } catch (error) {
      throw error instanceof TenancyError ? error : storeUnavailable(error)
    }
  }

  return {
    async put (tenantId, { hash, value, expiresAt }) {
      await call(() => store.put(buildKey(tenantId, hash), value, Math.max(1, expiresAt - Date.now())))
    },
    take: async (tenantId, hash) => await call(() => store.take(buildKey(tenantId, hash))) ?? undefined
  }
}
