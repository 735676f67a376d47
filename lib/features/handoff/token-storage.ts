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

/** Where unused tokens wait, each under its tenant and its hash. */
export interface Vault {
  put (tenantId: string, token: PendingToken): Promise<void>
  /** Gives a token's value to one caller only. */
  take (tenantId: string, hash: string): Promise<string | undefined>
}

const MAX_PER_TENANT = 200
const MAX_PER_HOLDER = 10
const TIMEOUT_MS = 3000

/** Keeps tokens in the private part of the tenant's record, which any store that writes changes atomically. */
export function recordVault (writer: Writer): Vault {
  // Anyone can send a made-up token, and those must not take every connection that lookups need.
  const queue = new LookupQueue(2)
  const unexpired = (record: TenantRecord): PendingToken[] =>
    (readBookkeeping(record).handoffs ?? []).filter(({ expiresAt }) => expiresAt > Date.now())

  return {
    async put (tenantId, token) {
      await writer.note(tenantId, (record) => {
        const pending = unexpired(record)
        // One user who asks again and again pushes out only their own tokens.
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
        const pending = unexpired(record)
        found = pending.find((token) => token.hash === hash)
        return found === undefined
          ? record
          : withBookkeeping(record, {
            handoffs: pending.length === 1 ? undefined : pending.filter((token) => token !== found)
          })
      }).finally(() => queue.release())
      return found?.value
    }
  }
}

export function redisHandoffStore (link: RedisLink): HandoffStore {
  return {
    put: async (key, value, ttl) => await link.call(async (client) => await client.set(key, value, 'PX', ttl, 'NX')),
    take: async (key) => await link.call(async (client) => await client.getdel(key))
  }
}

export function keyedVault (store: HandoffStore, namespace: string): Vault {
  const keyOf = (tenantId: string, hash: string): string =>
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
      await call(() => store.put(keyOf(tenantId, hash), value, Math.max(1, expiresAt - Date.now())))
    },
    take: async (tenantId, hash) => await call(() => store.take(keyOf(tenantId, hash))) ?? undefined
  }
}
