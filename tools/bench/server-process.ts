import { spawn } from 'node:child_process'
import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import { fileURLToPath } from 'node:url'
import type { FastifyInstance } from 'fastify'
import { pinned } from './cores.js'

export interface ServerProcess<Reading> {
  readonly port: number
  /** Asks the server for its own measurements. */
  read (): Promise<Reading>
  stop (): Promise<void>
}

/** Runs a file that calls `serve` in a process of its own. */
export async function startServer<Reading> (file: URL, ...args: string[]): Promise<ServerProcess<Reading>> {
  const [program, ...rest] = pinned('server', [
    process.execPath,
    '--expose-gc',
    '--import=tsx',
    fileURLToPath(file),
    ...args
  ])
  const child = spawn(program, rest, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
  const exited = once(child, 'exit')

  async function message<T> (): Promise<T> {
    const failed = exited.then(() => {
      throw new Error('A server ended early. Is the package built? Run npm run build')
    })
    const [value] = await Promise.race([once(child, 'message'), failed])
    return value
  }

  return {
    port: await message<number>(),
    async read () {
      child.send('read', () => {})
      return await message<Reading>()
    },
    async stop () {
      if (child.connected) child.disconnect()
      await exited
    }
  }
}

/** The server's side. It ends when the benchmark does, however that ends. */
export async function serve (app: FastifyInstance, read: () => unknown): Promise<void> {
  process.on('disconnect', () => process.exit())
  process.on('message', () => process.send?.(read()))
  await app.listen({ host: '127.0.0.1', port: 0 })
  process.send?.((app.server.address() as AddressInfo).port)
}
