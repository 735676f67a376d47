import { EventEmitter } from 'node:events'
import type { ResourceOwner } from '../../../core/scope/types.js'
import { TenancyError } from '../../../shared/errors.js'
import { readRows, type StreamOptions } from '../../executor/cursor.js'
import type { Executor } from '../../executor/executor.js'
import type { ConnectionStats } from '../../types.js'
import { Client } from './client.js'
import { isSelfContained, parseCommands } from './commands.js'
import {
  handleQuery,
  parseQuery,
  runQuery,
  toPromiseOrCallback,
  toRowSource,
  type PgContext,
  type Results
} from './query.js'
import { ClientSession } from './session.js'
import type { TenantPool } from './types.js'

type ConnectCallback = (error: unknown, client: Client | undefined, release: Client['release']) => void

const NO_OPTIONS: object = Object.freeze({})

/** Implements `TenantPool`. Drizzle's driver for node-postgres recognises a pool by the name of its class. */
class Pool extends EventEmitter {
  readonly options = NO_OPTIONS
  readonly #context: PgContext
  readonly #owner: ResourceOwner
  readonly #executor: Executor

  constructor (context: PgContext, owner: ResourceOwner) {
    super()
    this.#context = context
    this.#owner = owner
    this.#executor = context.createExecutor(owner)
  }

  get totalCount (): number {
    return this.#count('inUse') + this.#count('idle')
  }

  get idleCount (): number {
    return this.#count('idle')
  }

  get waitingCount (): number {
    return this.#count('waiting')
  }

  query (...args: unknown[]): Promise<Results> | undefined {
    return handleQuery(args, this.#run)
  }

  stream (query: unknown, values?: unknown, options?: StreamOptions): AsyncGenerator<unknown, void> {
    return readRows(toRowSource(async () => {
      const { request, format } = parseQuery(query, values, this.#context.types)
      return { cursor: this.#executor.openCursor(request), format }
    }), options)
  }

  connect (callback?: ConnectCallback): Promise<Client> | undefined {
    const connecting = new Promise<Client>((resolve) => resolve(new Client(this.#context, this.#owner.derive())))
    return toPromiseOrCallback(connecting, callback && ((error: unknown, client?: Client) =>
      callback(error ?? undefined, client, client?.release ?? (() => {}))))
  }

  end (callback?: () => void): Promise<void> | undefined {
    return toPromiseOrCallback(Promise.resolve(), callback)
  }

  /** A listener for new connections usually sets something up, and that would silently not happen. */
  override on (event: string | symbol, listener: (...args: unknown[]) => void): this {
    if (event !== 'connect') return super.on(event, listener)
    throw new TenancyError(
      'UNSUPPORTED',
      'This pool has no connect event, since each statement gets a fresh session. Put settings in the ' +
        "plugin's options.connection, or use SET LOCAL in a transaction"
    )
  }

  override addListener (event: string | symbol, listener: (...args: unknown[]) => void): this {
    return this.on(event, listener)
  }

  readonly #run = async (query: unknown, values: unknown): Promise<Results> => {
    const parsed = parseQuery(query, values, this.#context.types)
    const commands = parseCommands(parsed.request)
    if (commands === undefined) return await runQuery(this.#executor, parsed)
    if (!isSelfContained(commands) || commands.length === 1) {
      throw new TenancyError(
        'UNSAFE_STATEMENT',
        'Each query of a pool may use another connection. For a transaction, take a client with connect()'
      )
    }
    const session = new ClientSession(this.#context, this.#owner.derive())
    return await session.run(parsed, commands).finally(async () => await session.rollback())
  }

  #count (field: keyof ConnectionStats): number {
    return Object.values(this.#context.getStats()).reduce((sum, stats) => sum + stats[field], 0)
  }
}

/** Makes `scope.pg`. The overloads of the public type are all implemented by one method each. */
export function createPool (context: PgContext, owner: ResourceOwner): TenantPool {
  return new Pool(context, owner) as unknown as TenantPool
}
