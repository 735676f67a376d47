// Redis and folders as JSON that can be read in a diff.
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import type { Redis } from 'ioredis'

type Stored =
  | { string: string }
  | { bytes: string }
  | { hash: Record<string, string> }
  | { list: string[] }
  | { set: string[] }
  | { zset: Record<string, string> }

async function valueOf (client: Redis, key: string): Promise<Stored | undefined> {
  switch (await client.type(key)) {
    case 'string': {
      const bytes = await client.getBuffer(key)
      return bytes.toString().includes('\uFFFD') ? { bytes: bytes.toString('hex') } : { string: bytes.toString() }
    }
    case 'hash':
      return { hash: await client.hgetall(key) }
    case 'list':
      return { list: await client.lrange(key, 0, -1) }
    case 'set':
      return { set: await client.smembers(key) }
    case 'zset': {
      // The cache's index has members that are not UTF-8.
      const members = await client.zrangeBuffer(key, '0', '-1')
      return {
        zset: Object.fromEntries(
          await Promise.all(
            members.map(async (member) => [member.toString('latin1'), await client.zscore(key, member)])
          )
        )
      }
    }
  }
}

/** Leaves out expiry times, BullMQ's event streams, and the store's receipts, which last a minute. */
export async function dumpRedis (client: Redis): Promise<Record<string, Stored>> {
  const keys = (await client.keys('*')).filter((key) => !key.includes(':store:receipt')).sort()
  return Object.fromEntries(await Promise.all(keys.map(async (key) => [key, await valueOf(client, key)])))
}

export async function restoreRedis (client: Redis, dump: Record<string, Stored>): Promise<void> {
  for (const [key, value] of Object.entries(dump)) {
    if ('string' in value) await client.set(key, value.string)
    else if ('bytes' in value) await client.set(key, Buffer.from(value.bytes, 'hex'))
    else if ('hash' in value) await client.hset(key, value.hash)
    else if ('list' in value) await client.rpush(key, ...value.list)
    else if ('set' in value) {
      await client.sadd(key, ...value.set)
    } else {
      await client.zadd(
        key,
        ...Object.entries(value.zset).flatMap(([member, score]) => [score, Buffer.from(member, 'latin1')])
      )
    }
  }
}

export async function dumpFiles (root: string): Promise<Record<string, string>> {
  const paths = (await readdir(root, { recursive: true, withFileTypes: true }))
    .filter((each) => each.isFile())
    .map((each) => join(each.parentPath, each.name))
  return Object.fromEntries(
    await Promise.all(paths.sort().map(async (path) => [relative(root, path), await readFile(path, 'utf8')]))
  )
}

export async function restoreFiles (root: string, dump: Record<string, string>): Promise<void> {
  for (const [path, text] of Object.entries(dump)) {
    await mkdir(dirname(join(root, path)), { recursive: true })
    await writeFile(join(root, path), text)
  }
}
