import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { migrationOf } from '../../bench/postgres.js'
import { startProxy, type TcpProxy } from '../../servers/proxy.js'
import { startRedis, type RedisServer } from '../../servers/redis.js'
import * as schema from '../app/schema.js'
import type { Sabotage } from '../options.js'
import { AppProcess } from './app-process.js'
import type { Cleanup } from './cleanup.js'
import { startPostgresServer, type PostgresServer } from './postgres-server.js'

/** A process, and its own ways to the servers. */
export interface Node {
  readonly app: AppProcess
  readonly toPostgres: TcpProxy
  readonly toRedis: TcpProxy
}

export interface Rig {
  readonly postgres: PostgresServer
  readonly redis: RedisServer
  readonly nodes: readonly [Node, Node]
  readonly migrations: string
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
  const migrations = join(folder, 'migrations')
  await mkdir(migrations)
  await writeFile(join(migrations, '0000_tables.sql'), await migrationOf(schema))
  const redis = await cleanup.start(
    async () => await startRedis('redis-server', ['--save', '']),
    async (server) => await server.close()
  )
  const postgres = await cleanup.start(
    async () => await startPostgresServer(join(folder, 'postgres')),
    async (server) => await server.stop()
  )

  async function startNode (name: string, spared: Sabotage): Promise<Node> {
    const toPostgres = await startProxy(postgres.url)
    const toRedis = await startProxy(redis.url)
    const config = {
      name,
      databaseUrl: toPostgres.url,
      redisUrl: toRedis.url,
      migrations,
      files: join(folder, 'files'),
      sabotage: sabotage.filter((chosen) => chosen !== spared)
    }
    const app = await cleanup.start(
      async () => new AppProcess(config, onCrash),
      async (started) => await started.close()
    )
    await app.start()
    return { app, toPostgres, toRedis }
  }

  // A crash would put an end to a hanging request, so the two happen in different processes.
  return { postgres, redis, migrations, nodes: await Promise.all([startNode('a', 'crash'), startNode('b', 'hang')]) }
}
