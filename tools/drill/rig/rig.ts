import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startProxy, type TcpProxy } from '../../servers/proxy.js'
import { startRedisNode, type RedisNode } from '../../servers/redis-pair.js'
import type { Sabotage } from '../options.js'
import type { AppConfig, Release, ServerName } from '../protocol.js'
import { buildApp } from './app-build.js'
import { AppProcess } from './app-process.js'
import type { Cleanup } from './cleanup.js'
import { startPostgresServer, type PostgresServer } from './postgres-server.js'
import { createFirstRelease } from './releases.js'

/** A process, and its own ways to the servers. */
export interface Node {
  readonly app: AppProcess
  readonly toPostgres: TcpProxy
  readonly toRedis: TcpProxy
}

export interface Rig {
  /** The servers that the app's addresses lead to. A failover replaces them. */
  postgres: PostgresServer
  redis: RedisNode
  /** Only tenants that have moved are here. The processes reach it directly, and no fault stops it. */
  readonly secondPostgres: PostgresServer
  /** The release that the processes run. A deploy replaces it. */
  release: Release
  readonly nodes: readonly [Node, Node]
  /** A streaming standby of `postgres`. */
  startStandby (): Promise<PostgresServer>
  /** Another server, with no data. */
  startRedis (): Promise<RedisNode>
  /** A process that gets no load, in the role of a deploy script's command line. */
  startCommand (release: Release): Promise<AppProcess>
}

export function getPostgres (rig: Rig, server: ServerName): PostgresServer {
  return server === 'default' ? rig.postgres : rig.secondPostgres
}

export async function startRig (
  cleanup: Cleanup,
  sabotage: readonly Sabotage[],
  onCrash: (what: string) => void
): Promise<Rig> {
  const folder = await cleanup.start(
    async () => await mkdtemp(join(tmpdir(), 'drill-')),
    async (path) => await rm(path, { recursive: true, force: true, maxRetries: 3 })
  )
  const program = await buildApp(folder)
  const files = join(folder, 'files')
  let postgresCount = 0
  let commandCount = 0

  async function startRedis (): Promise<RedisNode> {
    return await cleanup.start(
      async () => await startRedisNode('redis-server', ['--save', '']),
      async (server) => await server.close()
    )
  }

  async function startPostgres (primary?: PostgresServer): Promise<PostgresServer> {
    return await cleanup.start(
      async () => await startPostgresServer(join(folder, `postgres-${++postgresCount}`), primary),
      async (server) => await server.stop()
    )
  }

  async function startApp (config: AppConfig): Promise<AppProcess> {
    const app = await cleanup.start(
      async () => new AppProcess(program, config, onCrash),
      async (started) => await started.close()
    )
    await app.start()
    return app
  }

  const release = await createFirstRelease(join(folder, 'releases'))
  const [postgres, secondPostgres, redis] = await Promise.all([startPostgres(), startPostgres(), startRedis()])

  async function startNode (name: string, spared: Sabotage): Promise<Node> {
    const toPostgres = await startProxy(postgres.url)
    const toRedis = await startProxy(redis.url)
    const app = await startApp({
      name,
      databaseUrl: toPostgres.url,
      secondDatabaseUrl: secondPostgres.url,
      redisUrl: toRedis.url,
      release,
      isCommand: false,
      files,
      sabotage: sabotage.filter((chosen) => chosen !== spared)
    })
    return { app, toPostgres, toRedis }
  }

  const rig: Rig = {
    postgres,
    secondPostgres,
    redis,
    release,
    // A crash would put an end to a hanging request, so the two happen in different processes.
    nodes: await Promise.all([startNode('a', 'crash'), startNode('b', 'hang')]),
    startStandby: async () => await startPostgres(rig.postgres),
    startRedis,
    startCommand: async (next) => await startApp({
      name: `command${++commandCount}-`,
      databaseUrl: rig.postgres.url,
      secondDatabaseUrl: secondPostgres.url,
      redisUrl: rig.redis.url,
      release: next,
      isCommand: true,
      files,
      sabotage: []
    })
  }
  return rig
}
