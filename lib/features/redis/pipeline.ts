import type { Redis } from 'ioredis'
import type { ResourceOwner } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { isReplyError } from '../../shared/redis/ioredis-internals.js'
import { isRefusal } from '../../shared/redis/refusals.js'
import { takeCallback, withCallback, type Callback } from './arguments.js'
import type { Connection } from './connection.js'
import { unsafeCommand, type Argument } from './key-prefixers.js'
import { defineMethods, invoke, prefixArguments, type Method } from './methods.js'

type Results = Array<[Error | null, unknown]>

interface Queued {
  readonly method: Method
  readonly args: Argument[]
  readonly callback: Callback | undefined
}

/** A pipeline or a transaction. The commands are kept here, and reach the shared client only in `exec()`. */
export class Pipeline {
  readonly #connection: Connection
  readonly #kind: 'pipeline' | 'multi'
  readonly #queue: Queued[] = []
  #owner: ResourceOwner
  #results: Promise<Results | null> | undefined
  #refusal: unknown

  static define (commands: readonly string[]): void {
    defineMethods(Pipeline.prototype, commands, (chain, method, args) => chain.#add(method, args))
  }

  constructor (
    connection: Connection,
    owner: ResourceOwner,
    kind: 'pipeline' | 'multi',
    batch: readonly unknown[][] = []
  ) {
    this.#connection = connection
    this.#owner = owner.derive()
    this.#kind = kind
    for (const [name, ...args] of batch) {
      const method =
        name === 'exec' || name === 'constructor'
          ? undefined
          : Object.getOwnPropertyDescriptor(Pipeline.prototype, String(name))?.value
      if (typeof method !== 'function') throw unsafeCommand(`The command ${String(name).toUpperCase()}`)
      method.apply(this, args)
    }
  }

  get length (): number {
    return this.#queue.length
  }

  exec (callback?: Callback): Promise<Results | null> {
    return withCallback(this.#exec(), callback)
  }

  #add (method: Method, given: unknown[]): this {
    const prefix = this.#connection.getPrefix(this.#owner.scope())
    // A pipeline that was made with no tenant current belongs to the tenant that adds its first command.
    if (this.#queue.length === 0) this.#owner = this.#owner.derive()
    if (this.#results !== undefined) throw new TenancyError('INVALID', 'This pipeline has been sent. Make a new one')
    const callback = takeCallback(given)
    try {
      this.#queue.push({
        method,
        args: prefixArguments(method, given, prefix, this.#connection.allowScripts),
        callback
      })
    } catch (error) {
      // The refusal is kept so that `exec()` fails too. The other commands must not run without this one.
      this.#refusal = error
      throw error
    }
    return this
  }

  async #exec (): Promise<Results | null> {
    const scope = this.#owner.scope()
    if (this.#refusal !== undefined) throw this.#refusal
    if (this.#results === undefined) {
      const { length } = this.#connection.getPrefix(scope)
      const results = this.#results = this.#connection.send(scope, (client) => this.#send(client, length))
      for (const [at, { callback }] of this.#queue.entries()) {
        if (callback !== undefined) results.then((all) => callback(all?.[at]?.[0] ?? null, all?.[at]?.[1]), callback)
      }
    }
    return await this.#results
  }

  async #send (client: Redis, prefixLength: number): Promise<Results | null> {
    const chain = this.#kind === 'multi' ? client.multi() : client.pipeline()
    for (const { method, args } of this.#queue) invoke(chain, method, args)
    const results = await chain.exec()
    for (const [at, result] of results?.entries() ?? []) {
      const [error, reply] = result
      const strip = this.#queue[at]?.method.strip
      // ioredis reports a lost connection, or a server that cannot serve, as each command's own failure.
      if (error !== null && (!isReplyError(error) || isRefusal(error))) throw error
      if (error === null && strip !== undefined) result[1] = strip(reply, prefixLength)
    }
    return results
  }
}
