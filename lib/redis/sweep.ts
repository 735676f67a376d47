import type { RedisLink } from './link.js'

/** Removes every key under a prefix that holds no glob character. It walks the whole database, so it is for purges alone. */
export async function unlinkAll (link: RedisLink, prefix: string): Promise<void> {
  let cursor = '0'
  do {
    const [next, keys] = await link.call(async (client) => await client.scanBuffer(cursor, 'MATCH', `${prefix}*`, 'COUNT', 1000))
    if (keys.length > 0) await link.call(async (client) => await client.unlink(keys))
    cursor = String(next)
  } while (cursor !== '0')
}
