// The pool that the option `migrationClient` is called with. All its clients use the migration's one session.
import { EventEmitter } from 'node:events'
import { badOption } from '../../../shared/errors.js'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { readRows, type RowSource, type StreamOptions } from '../../executor/cursor.js'
import { toResult, type DriverResult, type QueryRequest } from '../../executor/queries.js'
import type { ModuleSession } from '../../migrations/apply/module-session.js'
import { isSubmittable, redirectCursor } from './pg-cursor-internals.js'
import { handleQuery, parseQuery, runQuery, toPromiseOrCallback, toRowSource, type PgRowSource } from './query.js'
import type { TenantPool, TypeParsers } from './types.js'

let cursorCount = 0

/** WITH HOLD lets the cursor outlast its transaction, in a module that commits as it goes. */
async function openCursor (
  send: (request: QueryRequest) => Promise<DriverResult[]>,
  request: QueryRequest
): Promise<RowSource<DriverResult>> {
  const name = `tenancy_module_cursor_${++cursorCount}`
  await send({ ...request, text: `declare ${name} no scroll cursor with hold for ${request.text}` })
  let isOpen = true
  const close = async (): Promise<void> => {
    if (!isOpen) return
    isOpen = false
    // If the transaction has failed or the migration has ended, there is nothing left to close.
    await send({ ...request, text: `close ${name}`, params: [] }).catch(() => {})
  }
  return {
    close,
    async read (count) {
      if (!isOpen) return undefined
      const [rows] = await send({ ...request, text: `fetch forward ${Number(count)} from ${name}`, params: [] })
      if (rows === undefined || rows.length < count) await close()
      return rows
    }
  }
}

class Queryable extends EventEmitter {
  protected readonly session: ModuleSession
  protected readonly types: TypeParsers

  constructor (session: ModuleSession, types: TypeParsers) {
    super()
    this.session = session
    this.types = types
  }

  query (...args: unknown[]): unknown {
    const [first] = args
    if (isSubmittable(first)) {
      redirectCursor(first, (config) => this.#toRowSource(config, undefined))
      return first
    }
    return handleQuery(args, async (query, values) => await runQuery({
      execute: async (request) => toResult(await this.session.query(this, request))
    }, parseQuery(query, values, this.types)))
  }

  stream (query: unknown, values?: unknown, options?: StreamOptions): AsyncGenerator<unknown, void> {
    return readRows(this.#toRowSource(query, values), options)
  }

  #toRowSource (query: unknown, values: unknown): PgRowSource {
    return toRowSource(async () => {
      const { request, format } = parseQuery(query, values, this.types)
      return { format, cursor: await openCursor(async (each) => await this.session.query(this, each), request) }
    })
  }
}

class Client extends Queryable {
  readonly escapeIdentifier = identifier
  readonly escapeLiteral = literal
  readonly release = (): void => this.session.release(this)
}

/** Drizzle's driver for node-postgres recognises a pool by the name of its class. */
class Pool extends Queryable {
  readonly options = {}
  readonly totalCount = 1
  readonly idleCount = 0
  readonly waitingCount = 0

  connect (callback?: (error: undefined, client: Client, release: Client['release']) => void): unknown {
    const client = new Client(this.session, this.types)
    this.session.acquire(client)
    return toPromiseOrCallback(Promise.resolve(client), callback && (() => callback(undefined, client, client.release)))
  }

  end (callback?: () => void): Promise<void> | undefined {
    return toPromiseOrCallback(Promise.resolve(), callback)
  }
}

/** Returns the function that makes the argument of a schema module's `up` or `down`. */
export function toClientFactory (
  migrationClient: (pg: TenantPool) => unknown,
  types: TypeParsers
): (session: ModuleSession) => Promise<unknown> {
  return async (session) => {
    const client = await migrationClient(new Pool(session, types) as unknown as TenantPool)
    if (Object(client) === client) return client
    throw badOption('migrationClient returned no client. Have it return the instance of Kysely or Knex that it makes')
  }
}
