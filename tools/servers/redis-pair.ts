import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import { freePort } from './postgres.js'
import { startProxy, type TcpProxy } from './proxy.js'
import { startRedis, type RedisServer } from './redis.js'

export interface RedisNode extends RedisServer {
  /** A direct connection, as the default user. */
  readonly admin: Redis
}

export interface FailoverOptions {
  /**
   * What becomes of the old primary: a `replica` of the new one (the default), a replica that is `unlinked` and so
   * hears nothing more, or an `isolated` primary that refuses writes because it has no replica.
   */
  old?: 'replica' | 'unlinked' | 'isolated'
  /** `false` leaves the address on the old primary until `switchAddress()`. */
  switchAddress?: boolean
}

export interface RedisPair {
  /** The address that apps use. */
  readonly proxy: TcpProxy
  readonly primary: RedisNode
  readonly secondary: RedisNode
  /** Waits until the secondary has all the data, and swaps the two servers' roles. It closes no app's connection. */
  failover (options?: FailoverOptions): Promise<void>
  /** Sends new connections to the present primary. */
  switchAddress (): void
  close (): Promise<void>
}

const SYNC_WITHIN_MS = 20_000

/** A primary and its replica on loopback, behind one address. */
export async function startRedisPair (program: string, args: readonly string[] = []): Promise<RedisPair> {
  let primary = await startRedisNode(program, args)
  let secondary = await startRedisNode(program, args).catch(async (error: unknown) => {
    await primary.close()
    throw error
  })
  const proxy = await startProxy(primary.url)
  await follow(secondary, primary.port)

  return {
    proxy,
    get primary () { return primary },
    get secondary () { return secondary },
    async failover ({ old = 'replica', switchAddress = true } = {}) {
      await startReplication(secondary, primary)
      await swapRoles(primary, secondary, old)
      ;[primary, secondary] = [secondary, primary]
      if (switchAddress) proxy.switchTo(primary.url)
    },
    switchAddress: () => proxy.switchTo(primary.url),
    async close () {
      proxy.close()
      await Promise.all([primary.close(), secondary.close()])
    }
  }
}

/** A server that is ready to be a primary or a replica. */
export async function startRedisNode (program: string, args: readonly string[] = []): Promise<RedisNode> {
  const server = await startRedis(program, ['--repl-diskless-sync-delay', '0', ...args])
  const admin = new Redis(server.url).on('error', () => {})
  return {
    ...server,
    admin,
    async close () {
      admin.disconnect()
      await server.close()
    }
  }
}

/** Makes a server the primary's replica, and waits until it has the primary's data. */
export async function startReplication (replica: RedisNode, primary: RedisNode): Promise<void> {
  await follow(replica, primary.port)
  await waitUntilSynced(primary, replica)
}

/** Promotes a replica that is following the primary. It closes no app's connection. */
export async function swapRoles (primary: RedisNode, replica: RedisNode, old: FailoverOptions['old']): Promise<void> {
  // Writes stop before the promotion, so that none is acknowledged and then lost.
  if (old === 'isolated') await primary.admin.config('SET', 'min-replicas-to-write', '2')
  else await primary.admin.client('PAUSE', SYNC_WITHIN_MS, 'WRITE')
  await waitUntilSynced(primary, replica)
  await replica.admin.replicaof('NO', 'ONE')
  if (old === 'isolated') return
  await follow(primary, old === 'replica' ? replica.port : await freePort())
  await primary.admin.client('UNPAUSE')
}

async function follow ({ admin }: RedisNode, port: number): Promise<void> {
  await admin.replicaof('127.0.0.1', port)
  await admin.config('SET', 'min-replicas-to-write', '0')
}

async function waitUntilSynced (primary: RedisNode, replica: RedisNode): Promise<void> {
  const readOffset = (info: string): number => Number(/^master_repl_offset:(\d+)/m.exec(info)?.[1])
  const wanted = readOffset(await primary.admin.info('replication'))
  for (const deadline = Date.now() + SYNC_WITHIN_MS; Date.now() < deadline; await sleep(10)) {
    const info = await replica.admin.info('replication')
    if (info.includes('master_link_status:up') && readOffset(info) >= wanted) return
  }
  throw new Error(`The replica did not catch up in ${SYNC_WITHIN_MS} ms`)
}
