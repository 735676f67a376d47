import { randomInt } from 'node:crypto'
import type { Helper, ISql, Sql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import type { Location } from '../location.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { hasTable } from '../sql/catalogue.js'
import { COPY_STEPS } from '../sql/system-tables.js'
import type { PlacementRecord } from './placements.js'

/**
 * A location that holds a tenant's data and is not served: the target of a move, the source of a finished move, or
 * where an older archive is migrated.
 */
export interface TenantCopy extends Location {
  /** A random number, in digits. It is also the id of the move. */
  readonly id: string
  readonly tenantId: string
  /**
   * - `creating`: what is at the location may still be someone else's, and must not be destroyed unchecked.
   * - `filling`: rows are being copied. Only from this state can a move switch.
   * - `abandoned`: the move will never switch, and the copy is to be destroyed.
   * - `switched`: the move has switched, and has not cleaned up yet. The location is now that of its source.
   * - `kept`: the source is kept until `keepUntil`, or with none until it is dropped by a command.
   * - `dropped`: the record is kept so that no other tenant gets the database's name. A process that missed the move
   *   would connect to that tenant's database.
   */
  readonly state: 'creating' | 'filling' | 'abandoned' | 'switched' | 'kept' | 'dropped'
  /** In ISO 8601. */
  readonly keepUntil: string | null
  readonly isExpired: boolean
}

type Fragment = ReturnType<ISql['unsafe']>

const REQUESTER = Symbol('copy lookups')
const MAX_ID = 2 ** 48

/** The table in the central database that lists the copies. It exists only once an app has had the transfer plugin. */
export class Copies {
  readonly #central: Server
  readonly #schema: string
  #hasTable = false

  constructor (central: Server, schema: string) {
    this.#central = central
    this.#schema = schema
  }

  async setUp (): Promise<void> {
    await this.#central.withClient(MAIN_DATABASE, (sql) => setUp(sql, this.#schema, 'tenant_copies', COPY_STEPS))
    this.#hasTable = true
  }

  /** If the table does not exist, no tenant has ever been moved. */
  async exists (): Promise<boolean> {
    this.#hasTable ||= await this.#query((sql) => hasTable(sql, `${identifier(this.#schema)}.tenant_copies`))
    return this.#hasTable
  }

  async get (id: string): Promise<TenantCopy | undefined> {
    const [copy] = await this.#select((sql) => sql`id = ${id}::bigint`)
    return copy
  }

  /** Those that have been dropped are left out. */
  async listForTenant (tenantId: string): Promise<TenantCopy[]> {
    return await this.#select((sql) => sql`tenant_id = ${tenantId} and state <> 'dropped'`)
  }

  async listAt ({ server, database, schema }: Location): Promise<TenantCopy[]> {
    return await this.#select((sql) =>
      sql`server = ${server} and database is not distinct from ${database} and schema = ${schema}`)
  }

  /** Those that are unfinished or expired, or whose tenant has been purged by a release that knows no copies. */
  async listDue (): Promise<TenantCopy[]> {
    return await this.#select((sql) => sql`state <> 'dropped' and (state <> 'kept' or keep_until <= now() or exists (
      select from ${sql.identifier(this.#schema, 'placements')} p where p.tenant_id = c.tenant_id and p.state = 'purged'
    ))`)
  }

  async add (tenantId: string, { isolation, server, database, schema }: Location): Promise<TenantCopy> {
    const id = String(randomInt(1, MAX_ID))
    const { count } = await this.#query((sql) => sql`
      insert into ${this.#table(sql)} (id, tenant_id, isolation, server, database, schema, state)
      values (${id}::bigint, ${tenantId}, ${isolation}, ${server}, ${database}, ${schema}, 'creating')
      on conflict do nothing`)
    if (count === 0) throw new TenancyError('CONFLICT', `Another move has taken the ${isolation} of that name`)
    return { id, tenantId, isolation, server, database, schema, state: 'creating', keepUntil: null, isExpired: false }
  }

  /** Resolves to `false` if the copy is not in the state `from`. */
  async setState (
    { id, tenantId }: Pick<TenantCopy, 'id' | 'tenantId'>,
    from: TenantCopy['state'],
    to: TenantCopy['state']
  ): Promise<boolean> {
    if (!await this.exists()) return false
    const { count } = await this.#query((sql) => sql`
      update ${this.#table(sql)} set state = ${to}
      where id = ${id}::bigint and tenant_id = ${tenantId} and state = ${from}`)
    return count > 0
  }

  /**
   * Switches a move: the copy's location becomes the tenant's placement, and the old placement becomes the copy.
   * Resolves to `false`, and changes nothing, if the move has been abandoned or the placement has changed.
   */
  async switchTo (copy: TenantCopy, from: PlacementRecord, attempt: string, keepMs: number | null): Promise<boolean> {
    const toColumns = ({ isolation, server, database, schema }: Location): Record<string, string | null> =>
      ({ isolation, server, database, schema })
    const { count } = await this.#query((sql) => sql`
      with copy as (
        select from ${this.#table(sql)} where id = ${copy.id}::bigint and state = 'filling' for update
      ), placement as (
        update ${sql.identifier(this.#schema, 'placements')}
        set ${sql({ ...toColumns(copy), attempt })}, adopted = false
        where tenant_id = ${from.tenantId} and attempt = ${from.attempt} and state = 'ready'
          and exists (select from copy)
        returning 1
      )
      update ${this.#table(sql)}
      set ${sql(toColumns(from))}, state = 'switched', keep_until = now() + ${keepMs}::float8 * interval '1 ms'
      where id = ${copy.id}::bigint and exists (select from placement)`)
    return count > 0
  }

  async remove ({ id }: TenantCopy): Promise<void> {
    await this.#query((sql) => sql`delete from ${this.#table(sql)} where id = ${id}::bigint`)
  }

  async #select (buildCondition: (sql: ISql) => Fragment): Promise<TenantCopy[]> {
    if (!await this.exists()) return []
    return await this.#query((sql) => sql<TenantCopy[]>`
      select id::text, tenant_id as "tenantId", isolation, server, database, schema, state,
        to_char(keep_until at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"') as "keepUntil",
        coalesce(keep_until <= now(), false) as "isExpired"
      from ${this.#table(sql)} c where ${buildCondition(sql)} order by created_at`)
  }

  async #query<T> (build: (sql: Sql) => PromiseLike<T>): Promise<T> {
    return await this.#central.withClient(MAIN_DATABASE, async (sql) => await build(sql), REQUESTER)
  }

  #table (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'tenant_copies')
  }
}
