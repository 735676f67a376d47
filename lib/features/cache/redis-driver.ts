import { serialize } from 'node:v8'
import type { RedisLink } from '../../shared/redis/link.js'
import type { Script } from '../../shared/redis/script.js'
import type { CacheDriver, CacheEntry } from './driver.js'
import { DELETE, DELETE_SOME, GET, HAS, SET } from './redis-scripts.js'

/** How many entries one script call removes. It is small, because Redis serves no other client meanwhile. */
const BATCH = 200
/** The second byte of a value is the version of V8's format. */
const NEWEST_READABLE = serialize(null)[1] ?? 0

export class RedisDriver implements CacheDriver {
  readonly #link: RedisLink

  constructor (link: RedisLink) {
    this.#link = link
  }

  async get (space: string, key: string): Promise<Buffer | undefined> {
    const value = await this.#run(GET, space, key)
    // A value that a newer Node wrote counts as a miss and not as an error, so that Node can be upgraded process by
    // process.
    return value instanceof Buffer && (value[1] ?? 0) <= NEWEST_READABLE ? value : undefined
  }

  async has (space: string, key: string): Promise<boolean> {
    return Number(await this.#run(HAS, space, key)) === 1
  }

  async set (space: string, key: string, { value, ttl = 0, tags }: CacheEntry): Promise<void> {
    await this.#run(SET, space, key, value, ttl, ...tags)
  }

  async delete (space: string, key: string): Promise<boolean> {
    return Number(await this.#run(DELETE, space, key)) === 1
  }

  async deleteByTag (space: string, tag: string): Promise<void> {
    while (Number(await this.#run(DELETE_SOME, space, BATCH, tag)) === BATCH);
  }

  async clear (space: string): Promise<void> {
    while (Number(await this.#run(DELETE_SOME, space, BATCH)) === BATCH);
  }

  #run (script: Script, space: string, ...args: Array<string | number | Buffer>): Promise<unknown> {
    return script.run(this.#link, [`${space}index`], [`${space}v:`, ...args])
  }
}
