import { spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { freePort } from './postgres.js'

export interface RedisServer {
  readonly port: number
  readonly url: string
  /** Keeps the data, for `start()`. */
  stop (signal?: NodeJS.Signals): Promise<void>
  start (): Promise<void>
  /** Stops it for good, and removes its data. */
  close (): Promise<void>
}

/** A real server on loopback, with an append-only file. */
export async function startRedis (program: string, args: readonly string[] = []): Promise<RedisServer> {
  const dir = await mkdtemp(join(tmpdir(), 'redis-server-'))
  const port = await freePort()
  let child: ChildProcess | undefined

  async function start (): Promise<void> {
    const started = (child = spawn(program, [
      '--bind',
      '127.0.0.1',
      '--port',
      `${port}`,
      '--dir',
      dir,
      '--appendonly',
      'yes',
      '--appendfsync',
      'no',
      ...args
    ]))
    await new Promise((resolve, reject) => {
      let output = ''
      started.stdout.on('data', (chunk) => /Ready to accept/.test(output += chunk) && resolve(undefined))
      started.on('error', (cause) => reject(new Error(`${program} cannot be run. Is it installed?`, { cause })))
      started.on('exit', () => reject(new Error(`redis-server ended: ${output}`)))
    })
  }

  async function stop (signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    if (child?.exitCode === null && child.signalCode === null && child.kill(signal)) await once(child, 'exit')
  }

  async function close (): Promise<void> {
    await stop('SIGKILL')
    await rm(dir, { recursive: true, force: true, maxRetries: 3 })
  }

  try {
    await start()
  } catch (error) {
    await close()
    throw error
  }
  return { port, url: `redis://127.0.0.1:${port}`, start, stop, close }
}
