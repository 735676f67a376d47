import { createHash } from 'node:crypto'
import { sendScript } from './ioredis-internals.js'
import type { RedisLink } from './link.js'

type Argument = string | number | Buffer

/**
 * A Lua script that is sent by its hash. It does not use ioredis's `defineCommand`, which would add a method to the
 * app's client.
 */
export class Script {
  readonly #source: string
  readonly #sha: string

  constructor (source: string) {
    this.#source = source
    this.#sha = createHash('sha1').update(source).digest('hex')
  }

  /** Text in the reply comes as buffers. `commands` is as in `RedisLink.call`. */
  run (link: RedisLink, keys: readonly string[], args: readonly Argument[], commands?: number): Promise<unknown> {
    return link.call((client) => {
      return sendScript(client, 'evalshaBuffer', [this.#sha, keys.length, ...keys, ...args]).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throwWithoutArguments(error)
        return sendScript(client, 'evalBuffer', [this.#source, keys.length, ...keys, ...args])
          .catch(throwWithoutArguments)
      })
    }, commands)
  }
}

/** ioredis puts a command's arguments on its error. A script's may hold the keys and values of several tenants. */
function throwWithoutArguments (error: Error): never {
  Reflect.deleteProperty(error, 'command')
  throw error
}
