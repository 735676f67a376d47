import type { RedisLink } from './link.js'

/**
 * Yields pages of the keys under a prefix, as buffers. The prefix must hold no glob character. It scans the whole
 * database, so use it only for rare work.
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
