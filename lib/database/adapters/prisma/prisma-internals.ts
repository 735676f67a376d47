// Prisma merges the `findUnique` calls of one tick into one statement, and sends all batches as their first caller.
// One tenant would get another's rows. So each scope gets a copy of the client's request handler, with a batch loader
// of its own. That takes these undocumented parts: the client's `_requestHandler`, and that object's `request`,
// `handleRequestError` and `dataloader`, and the `transaction` of a request.
//
// The boot checks that they exist. Each query then checks that they had their effect, and fails if they did not.
import { isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'

interface Request {
  readonly action?: string
  /** The queries of a batch transaction have the same `lock`. */
  readonly transaction?: { readonly lock?: object }
}

type Load = (requests: unknown) => Promise<unknown>

interface Loader {
  readonly options: { readonly batchLoader: Load }
  readonly constructor: new (options: Loader['options']) => Loader
}

interface RequestHandler {
  dataloader: Loader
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

interface BatchTransaction {
  readonly handler: RequestHandler
  readonly scope: object
  /** Whether its queries have come from more than one scope. It then fails before any of them is sent. */
  isSplit: boolean
}

function splitTransaction (): TenancyError {
  return new TenancyError(
    'WRONG_SCOPE',
    'An extension runs the queries of this batch transaction in different scopes. Use an interactive transaction'
  )
}

function copyHandler (shared: RequestHandler, options = shared.dataloader.options): RequestHandler {
  return Object.assign(Object.create(shared), { dataloader: new shared.dataloader.constructor(options) })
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
    typeof Object(handler.dataloader).options?.batchLoader === 'function'
  if (!isKnown) throw unknownPrisma()
  return handler as unknown as RequestHandler
}

/** Keeps the requests of one Prisma client in separate batches for each scope. */
export class ScopedBatches {
  readonly #getScope: () => object
  readonly #byScope = new WeakMap<object, ScopeRequests>()
  readonly #transactions = new WeakMap<object, BatchTransaction>()

  /** `getScope` returns an object that stands for the current scope, or throws. */
  constructor (getScope: () => object) {
    this.#getScope = getScope
  }

  install (client: object): void {
    const shared = findHandler(client)
    const { request, handleRequestError } = shared
    // Prisma would replace any error that has a code, and the response would lose its status.
    shared.handleRequestError = function (failure) {
      if (failure.error instanceof TenancyError) throw failure.error
      return handleRequestError.call(this, failure)
    }
    shared.request = async (params) => {
      const scope = this.#getScope()
      let requests = this.#byScope.get(scope)
      if (requests === undefined) {
        this.#byScope.set(scope, requests = { handler: copyHandler(shared), pending: 0, uses: 0 })
      }
      const lock = params.transaction?.lock
      const { handler } = lock === undefined ? requests : this.#joinTransaction(shared, lock, scope)
      const { uses } = requests
      requests.pending++
      try {
        const result = await request.call(handler, params)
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

  /** All queries of a batch transaction go to one loader, or each scope's would commit on their own. */
  #joinTransaction (shared: RequestHandler, lock: object, scope: object): BatchTransaction {
    const known = this.#transactions.get(lock)
    if (known !== undefined) return Object.assign(known, { isSplit: known.isSplit || known.scope !== scope })
    const { options } = shared.dataloader
    const batchLoader: Load = (requests) =>
      transaction.isSplit ? Promise.reject(splitTransaction()) : options.batchLoader(requests)
    const transaction = { handler: copyHandler(shared, { ...options, batchLoader }), scope, isSplit: false }
    this.#transactions.set(lock, transaction)
    return transaction
  }
}
