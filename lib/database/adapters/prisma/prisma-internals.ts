// Prisma merges the `findUnique` calls of one tick into one statement, and sends all batches as their first caller.
// One tenant would get another's rows. So each scope gets a copy of the client's request handler, with a batch loader
// of its own. That takes these undocumented parts: the client's `_requestHandler`, and that object's `request`,
// `handleRequestError` and `dataloader`.
//
// The boot checks that they exist. Each query then checks that they had their effect, and fails if they did not.
import { isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'

interface Request {
  readonly action?: string
  readonly transaction?: unknown
}

interface RequestHandler {
  dataloader: { readonly options: object, readonly constructor: new (options: object) => RequestHandler['dataloader'] }
  request (request: Request): Promise<unknown>
  handleRequestError (failure: { error: unknown }): never
}

interface ScopeRequests {
  readonly handler: RequestHandler
  /** How many are in progress. */
  pending: number
  /** How often they have used the database. */
  uses: number
}

function unknownPrisma (): TenancyError {
  return new TenancyError(
    'UNSUPPORTED',
    'This version of Prisma batches queries in a way that this release does not know. Use Prisma 7, or upgrade ' +
      'fastify-tenancy'
  )
}

function findHandler (client: object): RequestHandler {
  const handler: unknown = Reflect.get(client, '_requestHandler')
  const isKnown = isObject(handler) &&
    typeof handler.request === 'function' &&
    typeof handler.handleRequestError === 'function' &&
    typeof Object(handler.dataloader).options?.batchBy === 'function'
  if (!isKnown) throw unknownPrisma()
  return handler as unknown as RequestHandler
}

/** Keeps the requests of one Prisma client in separate batches for each scope. */
export class ScopedBatches {
  readonly #getScope: () => object
  readonly #byScope = new WeakMap<object, ScopeRequests>()

  /** `getScope` returns an object that stands for the current scope, or throws. */
  constructor (getScope: () => object) {
    this.#getScope = getScope
  }

  install (client: object): void {
    const shared = findHandler(client)
    const { request, handleRequestError, dataloader } = shared
    // Prisma would replace any error that has a code, and the response would lose its status.
    shared.handleRequestError = function (failure) {
      if (failure.error instanceof TenancyError) throw failure.error
      return handleRequestError.call(this, failure)
    }
    shared.request = async (params) => {
      const scope = this.#getScope()
      let requests = this.#byScope.get(scope)
      if (requests === undefined) {
        const handler: RequestHandler = Object.create(shared)
        handler.dataloader = new dataloader.constructor(dataloader.options)
        this.#byScope.set(scope, requests = { handler, pending: 0, uses: 0 })
      }
      const { uses } = requests
      requests.pending++
      try {
        const result = await request.call(requests.handler, params)
        const isMergeable = params.transaction === undefined && params.action?.startsWith('findUnique') === true
        // The row would have come from another scope's statement.
        if (isMergeable && requests.uses === uses) throw unknownPrisma()
        return result
      } finally {
        requests.pending--
      }
    }
  }

  /** Call this for each statement outside a transaction. It throws unless the current scope has asked for one. */
  checkStatement (): void {
    const requests = this.#byScope.get(this.#getScope())
    if (requests === undefined || requests.pending === 0) throw unknownPrisma()
    requests.uses++
  }

  /** Call this for each transaction. Prisma begins one for calls that it has batched but cannot merge. */
  countTransaction (): void {
    const requests = this.#byScope.get(this.#getScope())
    if (requests !== undefined) requests.uses++
  }
}
