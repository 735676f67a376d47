import { serialize } from 'node:v8'
import type { RedisLink } from '../../shared/redis/link.js'
import type { CacheDriver, CacheEntry } from './driver.js'
import { RedisBatcher } from './redis-batcher.js'
import { SWEEP_CHANCE, type Operation } from './redis-script.js'

/** How many entries one script call removes. It is small, because Redis serves no other client meanwhile. */
const BATCH = 200
/** The second byte of a value is the version of V8's format. */
const NEWEST_READABLE = serialize(null)[1] ?? 0

/**
 * Deletions are sent alone. A full server accepts them, and would then accept every write in the same call of the
 * script.
 */
export class RedisDriver implements CacheDriver {
  readonly #batcher: RedisBatcher

  constructor (link: RedisLink) {
    this.#batcher = new RedisBatcher(link)
  }

  get (space: string, key: string): Promise<Buffer | undefined> {
    return this.#batcher.add(`${space}index`, ['get', key]).then(toValue)
  }

  async has (space: string, key: string): Promise<boolean> {
    return Number(await this.#batcher.add(`${space}index`, ['has', key])) === 1
  }

  async set (space: string, key: string, { value, ttl = 0, tags }: CacheEntry): Promise<void> {
    const sweeps = Math.random() < SWEEP_CHANCE
    const operation: Operation =
      tags.length === 0 ? ['set', key, value.length, ttl, sweeps] : ['set', key, value.length, ttl, sweeps, tags]
    await this.#batcher.add(`${space}index`, operation, value)
  }

  async delete (space: string, key: string): Promise<boolean> {
    return Number(await this.#batcher.sendAlone(`${space}index`, ['delete', key])) === 1
  }

  async deleteByTag (space: string, tag: string): Promise<void> {
    while (Number(await this.#batcher.sendAlone(`${space}index`, ['deleteSome', BATCH, tag])) === BATCH);
  }

  async clear (space: string): Promise<void> {
    while (Number(await this.#batcher.sendAlone(`${space}index`, ['deleteSome', BATCH])) === BATCH);
  }
}

/** A value that a newer Node wrote counts as a miss and not as an error, so that Node can be upgraded gradually. */
function toValue (reply: unknown): Buffer | undefined {
  return reply instanceof Buffer && (reply[1] ?? 0) <= NEWEST_READABLE ? reply : undefined
}
