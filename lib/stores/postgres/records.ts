import type { Helper, ISql, TransactionSql } from 'postgres'
import { answersTo, taken, toClaim } from '../../core/registry/claims.js'
import type { StorePage, TenantRecord } from '../../core/registry/store.js'
import { isReadinessKey } from '../../core/registry/store-health-check.js'
import type { QueryPool } from '../../shared/postgres/query-pool.js'
import { transaction } from '../../shared/postgres/transaction.js'
import type { TenantKey } from '../../shared/tenant.js'
import { encodeMessage } from '../messages.js'

type Rows = Array<{ record: TenantRecord }>

/**
 * Reads and writes tenant records in the store's tables.
 *
 * Every write takes its locks in the same order, so that two writes cannot deadlock: first the tenant's row, then the
 * claims that it adds, sorted, and last the claims that it releases.
 */
export class PostgresRecords {
  readonly #pool: QueryPool
  readonly #channel: string
  readonly #schema: string

  constructor (pool: QueryPool, schema: string, channel: string) {
    this.#pool = pool
    this.#channel = channel
    this.#schema = schema
  }

  async find (key: TenantKey): Promise<TenantRecord | null> {
    if (isReadinessKey(key)) await this.#pool.assertWritable()
    const [row] = await this.#pool.use(async (sql) =>
      key.by === 'id'
        ? await sql<Rows>`select record from ${this.#getTenantsTable(sql)} where id = ${key.value}`
        : await sql<Rows>`
            select record from ${this.#getClaimsTable(sql)} join ${this.#getTenantsTable(sql)} on id = tenant_id
            where claim = ${toClaim(key)}`
    )
    return row !== undefined && answersTo(row.record, key) ? row.record : null
  }

  async findByKeys (keys: readonly TenantKey[]): Promise<Array<TenantRecord | null>> {
    const ids = keys.filter(({ by }) => by === 'id').map(({ value }) => value)
    const claims = keys.filter(({ by }) => by !== 'id').map(toClaim)
    // The subquery makes Postgres look each claim's tenant up by index. For a join, it may read the whole table.
    const rows = await this.#pool.use(async (sql) => await sql<Array<{ claim: string, record: TenantRecord }>>`
      select 'id:' || id as claim, record from ${this.#getTenantsTable(sql)} where id = any (${ids}::text[])
      union all
      select claim, (select record from ${this.#getTenantsTable(sql)} where id = tenant_id)
      from ${this.#getClaimsTable(sql)} where claim = any (${claims}::text[])`)
    const records = new Map(rows.map(({ claim, record }) => [claim, record]))
    return keys.map((key) => {
      const record = records.get(toClaim(key))
      return record !== undefined && answersTo(record, key) ? record : null
    })
  }

  async list ({ after = '', limit, status }: StorePage): Promise<TenantRecord[]> {
    // The range on (status, id) forces the planner to use the index on those columns. With a plain "status =", it may
    // scan every id in order to find the few tenants that have a rare status.
    const rows = await this.#pool.use(async (sql) => status === undefined
      ? await sql<Rows>`select record from ${this.#getTenantsTable(sql)} where id > ${after} order by id limit ${limit}`
      : await sql<Rows>`
          select record from unnest(${[...new Set(status)]}::text[]) as wanted, lateral (
            select id, record from ${this.#getTenantsTable(sql)}
            where (status, id) > (wanted, ${after}) and status <= wanted order by status, id limit ${limit}
          ) as page order by id limit ${limit}`)
    return rows.map((row) => row.record)
  }

  async childrenOf (parentIds: readonly string[]): Promise<TenantRecord[]> {
    const rows = await this.#pool.use(async (sql) => await sql<Rows>`
      select record from ${this.#getTenantsTable(sql)} where record ->> 'parentId' = any (${[...parentIds]}::text[])`)
    return rows.map((row) => row.record)
  }

  async insert (record: TenantRecord, notice?: string): Promise<void> {
    await this.#write(async (tx) => {
      const { count } = await tx`
        insert into ${this.#getTenantsTable(tx)} (id, record)
        values (${record.id}, ${JSON.stringify(record)}::text::jsonb) on conflict do nothing`
      if (count === 0) throw taken(toClaim({ by: 'id', value: record.id }))
      await this.#insertClaims(tx, record.id, record.claims)
      await this.#notify(tx, record.id, notice)
    })
  }

  async update (
    id: string,
    change: (record: TenantRecord) => TenantRecord,
    notice?: string
  ): Promise<TenantRecord | null> {
    return await this.#write(async (tx) => {
      const [row] = await tx<Rows>`select record from ${this.#getTenantsTable(tx)} where id = ${id} for no key update`
      if (row === undefined) return null
      const held = [...row.record.claims]
      const next = change(row.record)
      if (next === row.record) return next

      await tx`update ${this.#getTenantsTable(tx)} set record = ${JSON.stringify(next)}::text::jsonb where id = ${id}`
      await this.#insertClaims(tx, id, next.claims.filter((claim) => !held.includes(claim)))
      const released = held.filter((claim) => !next.claims.includes(claim))
      if (released.length > 0) {
        await tx`delete from ${this.#getClaimsTable(tx)} where tenant_id = ${id} and claim = any (${released}::text[])`
      }
      await this.#notify(tx, id, notice)
      return next
    })
  }

  async remove (id: string, notice?: string): Promise<void> {
    await this.#write(async (tx) => {
      const { count } = await tx`delete from ${this.#getTenantsTable(tx)} where id = ${id}`
      if (count > 0) await this.#notify(tx, id, notice)
    })
  }

  async #write<T> (work: (tx: TransactionSql) => Promise<T>): Promise<T> {
    return await this.#pool.use(async (sql) => await transaction(sql, work))
  }

  /** Inserts the claims, and throws CONFLICT if another tenant has any of them. */
  async #insertClaims (tx: TransactionSql, id: string, claims: readonly string[]): Promise<void> {
    if (claims.length === 0) return
    const inserted = await tx<Array<{ claim: string }>>`
      insert into ${this.#getClaimsTable(tx)} (claim, tenant_id)
      select claim, ${id}::text from unnest(${[...claims]}::text[]) as claim order by claim collate "C"
      on conflict do nothing returning claim`
    const conflicting = claims.find((claim) => !inserted.some((row) => row.claim === claim))
    if (conflicting !== undefined) throw taken(conflicting)
  }

  async #notify (tx: TransactionSql, id: string, notice: string | undefined): Promise<void> {
    if (notice !== undefined) await tx.notify(this.#channel, encodeMessage({ id, notice }))
  }

  #getTenantsTable (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'tenants')
  }

  #getClaimsTable (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'claims')
  }
}
