import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { freePort, systemProgram } from './programs.js'

export const redisServer = systemProgram('redis-server')

/** A real server on loopback that ends with `t`. Its data survives `restart()`. Pass `redisServer.skip` to the test. */
export async function testRedis (t, args: string[] = []) {
  const dir = await mkdtemp(join(tmpdir(), 'test-redis-'))
  const port = await freePort()
  const clients: Redis[] = []
  let child
  let databases = 0

  async function start () {
    child = spawn(redisServer.path, ['--bind', '127.0.0.1', '--port', `${port}`, '--dir', dir, '--databases', '256', '--appendonly', 'yes', '--appendfsync', 'no', ...args])
    await new Promise((resolve, reject) => {
      let output = ''
      child.stdout.on('data', (chunk) => /Ready to accept/.test(output += chunk) && resolve(undefined))
      child.on('exit', () => reject(new Error(`redis-server ended: ${output}`)))
    })
  }

  async function stop (signal = 'SIGTERM') {
    if (child.exitCode === null && child.signalCode === null && child.kill(signal)) await once(child, 'exit')
  }

  t.teardown(async () => {
    for (const client of clients) client.disconnect()
    await stop('SIGKILL')
    await rm(dir, { recursive: true, force: true })
  })
  await start()

  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    stop,
    restart: async () => { await stop(); await start() },
    /** On an empty database of its own, unless the options name one. */
    client (options = {}) {
      const client = new Redis({ host: '127.0.0.1', port, db: ++databases, ...options }).on('error', () => {})
      clients.push(client)
      return client
    }
  }
}
