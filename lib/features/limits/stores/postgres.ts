import { performance } from 'node:perf_hooks'
import postgres, { type ISql, type Options, type TransactionSql } from 'postgres'
import { buildSystemSchemaName } from '../../../shared/names.js'
import {
  backoffMs, BEHIND_POOLER, checkDriverOptions, checkPooler, checkUrl, CONNECTION_OPTIONS, omitUndefined, withDefaults
} from '../../../shared/postgres/client-options.js'
import { QueryPool } from '../../../shared/postgres/query-pool.js'
import { identifier } from '../../../shared/postgres/quote.js'
import { transaction } from '../../../shared/postgres/transaction.js'
import { setUp } from '../../../shared/postgres/versioned-setup.js'
import { toDay, type DayRange } from '../periods.js'
import type { TenantLimitsOptions } from '../types.js'
import { AccountState, type StoredState } from './account-state.js'
import { buildStatements, COMPONENT, DELETE_BATCH, STEPS, type Statements } from './postgres-sql.js'
import { isPurged, toPurgeMark } from './purge-marks.js'
import {
  IDEMPOTENCY_MS, type Account, type AccountUsage, type Batch, type Operation, type Reading, type Result,
  type UsageStore
} from './store.js'

const SUBJECT = 'the limits plugin'
/** Every writer queues behind a purge that waits for its lock, so the purge gives up early and can be run again. */
const PURGE_LOCK_TIMEOUT = '1s'

type Amounts = Record<string, number> | null

interface AccountRow {
  readonly state: StoredState | null
  readonly purgedAt: number | null
}

/** Is thrown to roll back the row that locking a purged tenant's account has made. */
class PurgedAccount extends Error {
  readonly now: number

  constructor (now: number) {
    super('The tenant has been purged')
    this.now = now
  }
}

export async function openPostgresStore (
  { url: given, options = {}, pooler }: TenantLimitsOptions,
  namespace: string,
  timeout: number
): Promise<UsageStore> {
  checkDriverOptions(SUBJECT, options, [...CONNECTION_OPTIONS, 'database', 'max', 'min'])
  const url = checkUrl(SUBJECT, 'url', given, options)
  checkPooler(SUBJECT, pooler)
  const seconds = Math.max(timeout / 1000, 1)
  const defaults: Options = {
    max: 5,
    idle_timeout: 60,
    connect_timeout: seconds,
    queue_timeout: seconds,
    query_timeout: seconds,
    cancel_timeout: 1,
    backoff: (attempts) => backoffMs(attempts) / 1000,
    fetch_types: false,
    onnotice: () => {}
  }
  const chosen = { ...pooler === undefined ? {} : BEHIND_POOLER, ...omitUndefined(options) }
  const pool = new QueryPool(SUBJECT, (handlers) =>
    postgres(url, withDefaults(url, 'fastify-tenancy usage', defaults, { ...chosen, ...handlers })))
  const schema = buildSystemSchemaName(namespace)
  try {
    await pool.use(async (sql) => await setUp(sql, schema, COMPONENT, STEPS))
  } catch (error) {
    await pool.close()
    throw error
  }
  return new PostgresUsageStore(pool, buildStatements(identifier(schema)), timeout)
}

class PostgresUsageStore implements UsageStore {
  readonly kind = 'postgres'
  clockShift = 0
  readonly #pool: QueryPool
  readonly #statements: Statements
  readonly #timeout: number

  constructor (pool: QueryPool, statements: Statements, timeout: number) {
    this.#pool = pool
    this.#statements = statements
    this.#timeout = timeout
  }

  async apply (account: Account, operations: readonly Operation[]): Promise<{ now: number, results: Result[] | null }> {
    const deadline = performance.now() + this.#timeout
    const { id } = account
    const keys = operations.flatMap((operation) => operation.type === 'add' ? operation.key ?? [] : [])
    try {
      return await this.#inTransaction(async (tx) => {
        // These are sent together. The last one starts only when the locks are held, and so reads the newest state.
        const [, , found] = await Promise.all([
          this.#run(tx, 'joinWriters'),
          this.#run(tx, 'lockAccount', { id }),
          this.#run<AccountRow & { now: number, keys: Amounts }>(
            tx, 'readForApply', { id, mark: toPurgeMark(account), keys })
        ])
        const { now } = found
        if (isPurged(account, found.purgedAt)) throw new PurgedAccount(now)
        const state = new AccountState(found.state ?? {}, now)
        const knownKeys = new Map(Object.entries(found.keys ?? {}))
        const results = state.apply(operations, (key) => knownKeys.get(key))
        await this.#run(tx, 'saveApplied', {
          id,
          state,
          day: toDay(now),
          counts: Object.fromEntries(state.counts),
          keys: Object.fromEntries(state.newKeys),
          keysExpireAt: now + IDEMPOTENCY_MS
        })
        // The callers have been told by now that their calls failed.
        if (performance.now() > deadline) throw new Error('The time was up before the commit')
        return { now, results }
      })
    } catch (error) {
      if (error instanceof PurgedAccount) return { now: error.now, results: null }
      throw error
    }
  }

  async flush ({ writer, sequence, entries }: Batch): Promise<{ now: number }> {
    const rows = entries.map(({ account, day, since, counts }) => ({
      id: account.id,
      mark: toPurgeMark(account),
      since: account.incarnation === '' ? since : undefined,
      day,
      counts
    }))
    const [, answer] = await this.#inTransaction(async (tx) => await Promise.all([
      this.#run(tx, 'joinWriters'),
      this.#run<{ now: number }>(tx, 'flush', { writer, sequence, entries: rows })
    ]))
    return answer
  }

  async read (accounts: readonly Account[], days: DayRange, writer: string): Promise<Reading> {
    type Answer = { now: number, sequence: number | null, accounts: Array<AccountRow & { counts: Amounts }> | null }
    const wanted = accounts.map((account) => ({ id: account.id, mark: toPurgeMark(account) }))
    const { now, sequence, accounts: rows } =
      await this.#pool.use(async (sql) => await this.#run<Answer>(sql, 'read', { ...days, writer, accounts: wanted }))
    const toUsage = (account: Account, index: number): AccountUsage | null => {
      const row = rows?.[index]
      if (isPurged(account, row?.purgedAt)) return null
      const { quotas, storedBytes } = new AccountState(row?.state ?? {}, now)
      return { quotas, storedBytes, counts: new Map(Object.entries(row?.counts ?? {})) }
    }
    return { now, sequence: sequence ?? 0, accounts: accounts.map(toUsage) }
  }

  async purge (account: Account): Promise<void> {
    await this.#inTransaction(async (tx) => await Promise.all([
      tx.unsafe(`set local lock_timeout = '${PURGE_LOCK_TIMEOUT}'`).execute(),
      this.#run(tx, 'waitForWriters'),
      this.#run(tx, 'markPurged', { mark: toPurgeMark(account) })
    ]))
    const deleteSome = async (sql: ISql): Promise<number> => await this.#run(sql, 'deleteAccount', { id: account.id })
    while (await this.#pool.use(deleteSome) > 0);
  }

  async sweep (): Promise<boolean> {
    return await this.#pool.use(async (sql) => await this.#run<number>(sql, 'sweep', {})) === DELETE_BATCH
  }

  async check (): Promise<void> {
    await this.#pool.assertWritable()
  }

  async close (): Promise<void> {
    await this.#pool.close()
  }

  async #inTransaction<T> (work: (tx: TransactionSql) => Promise<T>): Promise<T> {
    return await this.#pool.use(async (sql) => await transaction(sql, work))
  }

  /** Sends the statement at once, and resolves to the JSON in its column `answer`, if it has one. */
  async #run<Answer = void> (sql: ISql, name: keyof Statements, given?: object): Promise<Answer> {
    const parameters = given === undefined ? [] : [JSON.stringify({ ...given, shift: this.clockShift })]
    const [row] = await sql.unsafe<Array<{ answer: string }>>(this.#statements[name], parameters, { prepare: true })
      .execute()
    return (row === undefined ? undefined : JSON.parse(row.answer)) as Answer
  }
}
