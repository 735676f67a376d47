// Everything in this package that depends on undocumented parts of ioredis.
import type { Socket } from 'node:net'
import type { Redis } from 'ioredis'
import { TenancyError } from '../errors.js'

type Argument = string | number | Buffer
type ScriptCommand = 'evalshaBuffer' | 'evalBuffer'

const CONNECTION_ERROR_MESSAGES =
  /^(?:Connection is closed|Stream isn't writeable|Command timed out|Command aborted due to|Reached the max retries)/

/** The client's socket, or `undefined` before it has connected. */
export function getSocket (client: Redis): Socket | undefined {
  const socket: Socket | undefined = client.stream
  return typeof socket?.cork === 'function' ? socket : undefined
}

export function hasUnansweredCommands (client: Redis): boolean {
  return client.commandQueue.length > 0
}

/**
 * ioredis 5.4 leaves the timer of `socketTimeout` running when a socket closes. The timer then destroys the next
 * socket, or keeps the process alive. Call this on every connection that the package opens.
 */
export function clearSocketTimeoutOnClose (client: Redis): void {
  client.on('close', () => {
    clearTimeout(Reflect.get(client, 'socketTimeoutTimer'))
    Reflect.set(client, 'socketTimeoutTimer', undefined)
  })
}

/**
 * These two methods are missing from ioredis's types. `callBuffer` cannot serve: auto-pipelining shifts its arguments.
 */
export function sendScript (client: Redis, command: ScriptCommand, args: readonly Argument[]): Promise<unknown> {
  return (client as unknown as Record<ScriptCommand, (...all: Argument[]) => Promise<unknown>>)[command](...args)
}

/**
 * Whether the error says that the connection failed. ioredis gives these errors no code, and their `name` is that of
 * their class, which a minifier changes.
 */
export function isConnectionError (error: Error): boolean {
  return 'syscall' in error || CONNECTION_ERROR_MESSAGES.test(error.message)
}

/** Whether the error is a reply of the server. If a minifier has changed its name, the code at its start shows that. */
export function isReplyError (error: Error): boolean {
  const { name, message } = error
  return name === 'ReplyError' || (name !== 'Error' && !isConnectionError(error) && /^[A-Z]{3,} /.test(message))
}

/** Runs at boot, once the client has connected. `name` is the option that holds the client. */
export function assertKnownIoredis (name: string, client: Redis): void {
  const methods = ['evalshaBuffer', 'evalBuffer', 'getBuiltinCommands']
  const hasFields = getSocket(client) !== undefined && typeof client.commandQueue?.length === 'number'
  if (hasFields && methods.every((each) => typeof Reflect.get(client, each) === 'function')) return
  throw new TenancyError(
    'UNSUPPORTED',
    `${name} comes from a version of ioredis that this release does not know. Use ioredis 5.4.1 to 6, or ` +
      'upgrade fastify-tenancy'
  )
}
