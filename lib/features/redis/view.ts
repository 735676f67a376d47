import type { ResourceOwner, Scope, Tenancy } from '../../core/plugin-api/index.js'
import { isObject, option } from '../../shared/checks.js'
import { takeCallback, withCallback } from './arguments.js'
import type { Connection } from './connection.js'
import { unsafeCommand } from './key-prefixers.js'
import { defineMethods, findMethod, invoke, prefixArguments, type Method } from './methods.js'
import { Pipeline } from './pipeline.js'
import { PubSub, type Backend } from './pub-sub.js'
import { ScanStream, type ScanStreamOptions } from './scan-stream.js'
import type { TenantRedis } from './types.js'

export interface ViewParts {
  readonly tenancy: Pick<Tenancy, 'current'>
  readonly named: ReadonlyMap<string, Backend>
}

/** Methods of an ioredis client that would change the shared client or give access to it. They are refused. */
const CLIENT_METHODS = ['connect', 'disconnect', 'duplicate', 'defineCommand', 'sendCommand', 'monitor']

class RedisView extends PubSub {
  readonly #parts: ViewParts
  readonly #connection: Connection
  readonly #owner: ResourceOwner
  readonly #isPinned: boolean

  static define (commands: readonly string[]): void {
    const add = (name: string, value: unknown): void => {
      Object.defineProperty(RedisView.prototype, name, { value, writable: true, configurable: true })
    }
    defineMethods(RedisView.prototype, commands, (view, method, args) => view.#run(method, args))
    for (const name of CLIENT_METHODS) add(name, () => { throw unsafeCommand(`${name}()`, 'Use your own client') })
    for (const command of ['scan', 'hscan', 'sscan', 'zscan']) {
      for (const suffix of ['', 'Buffer']) {
        add(`${command}${suffix}Stream`, function (this: RedisView, ...args: unknown[]) {
          const key = args.splice(0, command === 'scan' ? 0 : 1)
          return this.#stream(findMethod(command, suffix !== ''), key, args[0] ?? {})
        })
      }
    }
  }

  constructor (parts: ViewParts, backend: Backend, owner: ResourceOwner, isPinned: boolean) {
    super(backend, owner, isPinned)
    this.#parts = parts
    this.#connection = backend.connection
    this.#owner = owner
    this.#isPinned = isPinned
  }

  get prefix (): string {
    return this.#connection.getPrefix(this.#owner.scope())
  }

  connection (name: string): RedisView {
    const { named } = this.#parts
    const backend = named.get(name)
    if (backend === undefined) {
      throw option.error(
        'The name of a Redis connection',
        `a key of the option connections (${[...named.keys()].join(', ') || 'none'})`,
        name
      )
    }
    const owner = this.#owner.derive()
    return new RedisView(this.#parts, backend, owner, this.#isPinned || owner !== this.#owner)
  }

  pipeline (batch?: unknown[][]): Pipeline {
    return new Pipeline(this.#connection, this.#owner, 'pipeline', batch)
  }

  multi (...args: unknown[]): Pipeline {
    if (args.some((arg) => isObject(arg) && arg.pipeline === false)) {
      throw unsafeCommand('multi({ pipeline: false })', 'Chain the commands on multi() instead')
    }
    return new Pipeline(this.#connection, this.#owner, 'multi', Array.isArray(args[0]) ? args[0] : undefined)
  }

  #run (method: Method, args: unknown[]): Promise<unknown> {
    const callback = takeCallback(args)
    try {
      return withCallback(this.#send(this.#owner.scope(), method, args), callback)
    } catch (error) {
      return withCallback(Promise.reject(error), callback)
    }
  }

  #send (scope: Scope | null, method: Method, given: unknown[]): Promise<unknown> {
    const connection = this.#connection
    const prefix = connection.getPrefix(scope)
    const args = prefixArguments(method, given, prefix, connection.allowScripts)
    const reply = connection.send(scope, (client) => invoke(client, method, args))
    const { strip } = method
    return strip === undefined ? reply : reply.then((value) => strip(value, prefix.length))
  }

  #stream (method: Method, key: unknown[], options: ScanStreamOptions): ScanStream {
    const scope = this.#owner.scope()
    const owner = this.#owner.derive()
    return new ScanStream(options, (args) => {
      // A stream that is piped to a socket is read with no tenant current, which is allowed. Under another tenant, this
      // throws.
      if (this.#parts.tenancy.current !== null) owner.scope()
      return this.#send(scope, method, [...key, ...args])
    })
  }
}

/** `commands` lists all that the app's ioredis knows, so that a command which is not allowed gives a clear error. */
export function defineCommands (commands: readonly string[]): void {
  RedisView.define(commands)
  Pipeline.define(commands)
}

export function createRedisView (parts: ViewParts, backend: Backend, owner: ResourceOwner): TenantRedis {
  return new RedisView(parts, backend, owner, false) as unknown as TenantRedis
}
