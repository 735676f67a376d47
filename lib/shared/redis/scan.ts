import type { RedisLink } from './link.js'

/**
 * Pages of the keys under a prefix that holds no glob character, as buffers. It walks the whole database, so it is for
 * rare work.
 */
export async function * scanKeys (link: RedisLink, prefix: string): AsyncGenerator<Buffer[]> {
  let cursor = '0'
  do {
    const [next, keys] = await link.call(
      async (client) => await client.scanBuffer(cursor, 'MATCH', `${prefix}*`, 'COUNT', 1000)
    )
    cursor = String(next)
    if (keys.length > 0) yield keys
  } while (cursor !== '0')
}

export async function unlinkAll (link: RedisLink, prefix: string): Promise<void> {
  for await (const keys of scanKeys(link, prefix)) await link.call(async (client) => await client.unlink(keys))
}
