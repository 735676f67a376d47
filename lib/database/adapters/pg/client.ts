import { EventEmitter } from 'node:events'
import type { ResourceOwner } from '../../../core/scope/types.js'
import { TenancyError } from '../../../shared/errors.js'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { readRows, type RowCursor, type StreamOptions } from '../../executor/cursor.js'
import { createTenantCheck } from '../../executor/tenant-check.js'
import { parseCommands, type Command } from './commands.js'
import { isSubmittable, redirectCursor } from './pg-cursor-internals.js'
import { handleQuery, parseQuery, toRowSource, type PgContext, type PgRowSource, type Results } from './query.js'
import { ClientSession } from './session.js'

function released (): TenancyError {
  const message = 'This client has been released. Await its queries before release(), or take another with connect()'
  return new TenancyError('TRANSACTION_ENDED', message)
}

/** Implements `TenantClient`. Like a client of node-postgres, it runs its queries one at a time, in order. */
export class Client extends EventEmitter {
  /**
   * No backend has this process id. If a client had no id, Kysely would ask Postgres for the real id. It could later
   * cancel a query of that backend, which by then may be serving another tenant.
   */
  readonly processID = -1
  readonly #context: PgContext
  readonly #owner: ResourceOwner
  readonly #session: ClientSession
  readonly #assertSameTenant: () => void
  #cursors: Set<RowCursor> | undefined
  #lastTurn: Promise<unknown> | undefined
  #state: 'open' | 'released' | 'destroyed' = 'open'

  /** `owner` must always give the same tenant, as the result of `derive()` does. */
  constructor (context: PgContext, owner: ResourceOwner) {
    super()
    this.#context = context
    this.#owner = owner
    this.#assertSameTenant = createTenantCheck(context.scopes, owner.scope())
    this.#session = new ClientSession(context, owner)
  }

  query (...args: unknown[]): unknown {
    const [query] = args
    if (!isSubmittable(query)) return handleQuery(args, async (query, values) => await this.#run(query, values))
    redirectCursor(query, (config) => this.#openCursor(config, undefined))
    return query
  }

  stream (query: unknown, values?: unknown, options?: StreamOptions): AsyncGenerator<unknown, void> {
    return readRows(this.#openCursor(query, values), options)
  }

  /** Queries that were sent before the release still run, so a COMMIT need not be awaited first. */
  readonly release = (destroy?: boolean | Error): void => {
    if (this.#state !== 'open') return
    this.#state = destroy ? 'destroyed' : 'released'
    if (this.#lastTurn === undefined && this.#cursors === undefined && !this.#session.isInTransaction) return
    this.#takeTurn(async () => {
      for (const cursor of this.#cursors ?? []) cursor.abort(released())
      await this.#session.rollback()
    })
  }

  escapeIdentifier (name: string): string {
    return identifier(name)
  }

  escapeLiteral (text: string): string {
    return literal(text)
  }

  #run (query: unknown, values: unknown): Promise<Results> {
    this.#assertOpen()
    const parsed = parseQuery(query, values, this.#context.types)
    let commands: Command[] | undefined
    try {
      commands = parseCommands(parsed.request)
    } catch (refusal) {
      return this.#enqueue(async () => await this.#session.refuse(refusal))
    }
    // A transaction is bound to its tenant already, so it can end when no tenant is current.
    const isEnd = commands?.length === 1 && (commands[0]?.kind === 'commit' || commands[0]?.kind === 'rollback')
    if (!isEnd) this.#owner.scope()
    return this.#enqueue(() => this.#session.run(parsed, commands))
  }

  #openCursor (query: unknown, values: unknown): PgRowSource {
    return toRowSource(async () => {
      this.#assertOpen()
      const { request, format } = parseQuery(query, values, this.#context.types)
      const cursor = await this.#useSession(async (executor) => {
        const opened = executor.openCursor(request)
        ;(this.#cursors ??= new Set()).add(opened)
        return opened
      })
      return {
        format,
        cursor: {
          read: async (count) => {
            if (this.#state !== 'open') throw released()
            return await this.#useSession(async () => await cursor.read(count))
          },
          close: async () => {
            await this.#takeTurn(async () => await cursor.close())
            this.#cursors?.delete(cursor)
          }
        }
      }
    })
  }

  #assertOpen (): void {
    if (this.#state !== 'open') throw released()
    this.#assertSameTenant()
  }

  readonly #useSession: ClientSession['use'] = async (work) =>
    await this.#enqueue(async () => await this.#session.use(work))

  #enqueue<T> (work: () => Promise<T>): Promise<T> {
    this.#session.recordUse()
    return this.#takeTurn(() => this.#state === 'destroyed' ? Promise.reject(released()) : work())
  }

  /** The work runs in its caller's async context, which decides the contexts of a statement. */
  #takeTurn<T> (work: () => Promise<T>): Promise<T> {
    const result = this.#lastTurn === undefined ? work() : this.#lastTurn.then(work)
    const endTurn = (): void => {
      if (this.#lastTurn === turn) this.#lastTurn = undefined
    }
    const turn = this.#lastTurn = result.then(endTurn, endTurn)
    return result
  }
}
