// The connection that a schema module's client talks to. Kysely and Knex give a migration one connection, so all the
// clients of its pool share this session, and their statements take turns.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { buildQuery, type DriverResult, type QueryRequest } from '../../executor/queries.js'
import { controlsTransaction, isNonTransactional } from '../../sql/kinds.js'
import { splitStatements, type Statement } from '../../sql/statements.js'

/** What the session leaves to the migration runner. */
export interface SessionHost {
  /** Whether the whole module runs in a transaction that the runner has begun. */
  readonly isTransactional: boolean
  /** Returns the work that sends one statement, or throws if the statement is refused. */
  prepare (statement: Statement, request: QueryRequest): Promise<PreparedStatement>
  /** Runs before each COMMIT of a module that is not transactional. */
  beforeCommit (): Promise<void>
  refuse (sql: string, reason: string): Error
}

export interface PreparedStatement {
  /** Postgres would refuse it inside a transaction. */
  readonly isNonTransactional: boolean
  send (): Promise<DriverResult>
}

const IN_FAILED_TRANSACTION = '25P02'
const BEGIN = /^(?:begin|start transaction)\b/
const END = /^(commit|end|rollback|abort)(?: work| transaction)?$/
const OPT_OUT = 'To run the module outside a transaction, have it export config = { transaction: false }'

const driverErrors = new WeakMap<object, unknown>()

/** Knex rewrites an error's message. If a module failed with such an error, this returns the driver's original. */
export const toDriverError = (error: unknown): unknown => driverErrors.get(Object(error)) ?? error

export class ModuleSession {
  readonly #sql: ISql
  readonly #host: SessionHost
  /** For each open BEGIN, the outermost first: the client that sent it. */
  readonly #begunBy: object[] = []
  readonly #clients = new Set<object>()
  /** The clients whose COMMIT has just failed. Their transaction is gone, but Kysely and Knex still send a ROLLBACK. */
  readonly #failedCommits = new Set<object>()
  #lastTurn: Promise<unknown> = Promise.resolve()
  #hasEnded = false
  /** The runner's own objection, which fails the migration even if the module catches it. */
  #refusal: unknown
  /** The latest error from Postgres. If the transaction is aborted, this is why. */
  #failure: PostgresError | undefined

  constructor (sql: ISql, host: SessionHost) {
    this.#sql = sql
    this.#host = host
  }

  acquire (client: object): void {
    this.#clients.add(client)
  }

  /** Its transaction stays open, because Knex takes a new client for each of `raw('begin')` and `raw('commit')`. */
  release (client: object): void {
    this.#clients.delete(client)
  }

  /** Resolves to a result for each statement of the text. */
  async query (client: object, request: QueryRequest): Promise<DriverResult[]> {
    const result = this.#lastTurn.then(async () => {
      // The connection may serve another tenant by now.
      if (this.#hasEnded) {
        throw new TenancyError('TRANSACTION_ENDED', 'This migration has ended. Await each of its queries in up or down')
      }
      if (this.#refusal !== undefined) throw this.#refusal
      return await this.#runText(client, request)
    })
    this.#lastTurn = result.catch((error: unknown) => {
      if (!(error instanceof PostgresError)) this.#refusal ??= error
      else if (error.code !== IN_FAILED_TRANSACTION) this.#failure = error
    })
    return await result.catch((error: unknown) => {
      if (error !== this.#refusal || !(error instanceof Error)) throw error
      // Knex rewrites the message of an error that it is given, so the module gets a copy.
      throw Object.assign(new Error(error.message), { code: Object(error).code })
    })
  }

  /** Calls the module, and throws unless all that it sent can be committed. Nothing is sent after it has settled. */
  async run (work: () => Promise<unknown>): Promise<void> {
    try {
      await work()
      // Old migrations often leave a chain of promises unreturned. It is given the chance to finish.
      for (let turn; turn !== this.#lastTurn; await nextTurn()) await (turn = this.#lastTurn)
    } catch (error) {
      const { code } = Object(error)
      if (code !== undefined && code === this.#failure?.code) driverErrors.set(Object(error), this.#failure)
      throw this.#refusal ?? (code === IN_FAILED_TRANSACTION ? this.#failure ?? error : error)
    } finally {
      this.#hasEnded = true
      await this.#lastTurn
    }
    if (this.#refusal !== undefined) throw this.#refusal
    if (this.#begunBy.length > 0) {
      throw this.#host.refuse('begin', 'That transaction is still open when the module ends. Commit it, and await that')
    }
    if (this.#failure !== undefined) await this.#sql.unsafe('select').catch(() => { throw this.#failure })
  }

  get #isInTransaction (): boolean {
    return this.#host.isTransactional || this.#begunBy.length > 0
  }

  async #runText (client: object, request: QueryRequest): Promise<DriverResult[]> {
    const statements = splitStatements(request.text)
    if (statements.length > 1 && request.params.length > 0) {
      throw this.#host.refuse(request.text, 'A query with values must be one statement. Send each on its own')
    }
    const runAll = async (): Promise<DriverResult[]> => {
      const results = []
      for (const statement of statements) results.push(await this.#runStatement(client, statement, request))
      return results
    }
    if (statements.length === 0) return [await this.#send('')]
    // Postgres runs the statements of one text in one transaction.
    const isAtomic = statements.length > 1 &&
      !statements.some((each) => controlsTransaction(each) || isNonTransactional(each))
    return isAtomic ? await this.#inTransaction(client, runAll) : await runAll()
  }

  async #runStatement (client: object, statement: Statement, request: QueryRequest): Promise<DriverResult> {
    if (controlsTransaction(statement)) return await this.#control(client, statement)
    const { isNonTransactional, send } = await this.#host.prepare(statement, request)
    if (!isNonTransactional) return await this.#inTransaction(client, send)
    if (!this.#isInTransaction) return await send()
    const cure = this.#host.isTransactional ? OPT_OUT : 'Send it on its own, outside one'
    throw this.#host.refuse(statement.sql, `It cannot run in a transaction. ${cure}`)
  }

  /** Even a single statement gets a transaction, so that the runner can check its effects before they are committed. */
  async #inTransaction<T> (client: object, work: () => Promise<T>): Promise<T> {
    if (this.#isInTransaction) return await work()
    await this.#begin(client)
    const result = await work().catch(async (error: unknown) => {
      await this.#rollback()
      throw error
    })
    await this.#commit()
    return result
  }

  async #control (client: object, { sql, words }: Statement): Promise<DriverResult> {
    const refuse = (reason: string): Error => this.#host.refuse(sql, reason)
    const followsFailedCommit = this.#failedCommits.delete(client)
    if (BEGIN.test(words.join(' '))) return await this.#begin(client)
    const verb = END.exec(words.join(' '))?.[1]
    if (verb === undefined) throw refuse('Use a plain BEGIN, COMMIT or ROLLBACK')
    const isRollback = verb === 'rollback' || verb === 'abort'
    if (followsFailedCommit && isRollback) return await this.#send('')
    const owner = this.#begunBy.at(-1)
    if (owner === undefined) {
      if (!this.#host.isTransactional) return await this.#send('')
      throw refuse(`It would end the transaction that records the migration. ${OPT_OUT}`)
    }
    if (owner !== client && this.#clients.has(owner)) {
      throw refuse('A later transaction is still open on the same connection. Await each before you begin the next')
    }
    if (isRollback) return await this.#rollback()
    return await this.#commit().catch((error: unknown) => {
      this.#failedCommits.add(client)
      throw error
    })
  }

  /** Inside a transaction it sets a savepoint. Postgres finds the latest one of a name, so one name serves for all. */
  async #begin (client: object): Promise<DriverResult> {
    const result = await this.#send(this.#isInTransaction ? 'savepoint tenancy_module' : 'begin')
    this.#begunBy.push(client)
    return result
  }

  async #commit (): Promise<DriverResult> {
    const isOutermost = !this.#host.isTransactional && this.#begunBy.length === 1
    try {
      if (isOutermost) await this.#host.beforeCommit()
      const result = await this.#send(isOutermost ? 'commit' : 'release savepoint tenancy_module')
      this.#begunBy.pop()
      return result
    } catch (error) {
      await this.#rollback()
      throw error
    }
  }

  async #rollback (): Promise<DriverResult> {
    this.#begunBy.pop()
    if (!this.#isInTransaction) return await this.#send('rollback')
    await this.#send('rollback to savepoint tenancy_module')
    return await this.#send('release savepoint tenancy_module')
  }

  async #send (text: string): Promise<DriverResult> {
    return await buildQuery(this.#sql, text, { text, params: [], asArrays: true, isVerbatim: true }, 'unprepared')
  }
}
