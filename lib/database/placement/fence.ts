import type { ISql } from 'postgres'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import type { Cluster } from '../cluster.js'
import { isSameLocation, type Location } from '../location.js'
import { hasTable } from '../sql/catalogue.js'
import { FENCE_STEPS, toFenceName } from '../sql/fences.js'
import type { PlacementRecord } from './placements.js'

const REQUESTER = Symbol('fences')

/** Gives a database the version of `enter` that checks pauses and fences. */
export async function setUpFences (cluster: Cluster, location: Pick<Location, 'server' | 'database'>): Promise<void> {
  await cluster.setUpDatabase(location)
  await cluster.getServer(location.server)
    .withClient(location, (sql) => setUp(sql, cluster.settings.systemSchema, 'fences', FENCE_STEPS))
}

/** Decides whether one tenant may enter one location. sql/fences.ts explains how. */
export class Fence {
  /** Quoted, with its schema. */
  readonly sequence: string
  readonly #cluster: Cluster
  readonly #tenantId: string
  readonly #location: Location

  constructor (cluster: Cluster, tenantId: string, location: Location) {
    this.sequence = toFenceName(cluster.settings.systemSchema, tenantId, location.schema)
    this.#cluster = cluster
    this.#tenantId = tenantId
    this.#location = location
  }

  /** A new fence is open. One that exists is left as it is. */
  async create (): Promise<void> {
    await setUpFences(this.#cluster, this.#location)
    await this.#run(async (sql) => await sql.unsafe(`create sequence if not exists ${this.sequence} minvalue 0`))
  }

  /** It takes effect at once, and survives a crash of Postgres once its transaction has committed. */
  async close (moveId: string, session?: ISql): Promise<void> {
    const close = async (sql: ISql): Promise<unknown> =>
      await sql`select pg_catalog.setval(${this.sequence}::text::regclass, ${moveId}::bigint)`
    await (session === undefined ? this.#run(close) : close(session))
  }

  /** Does nothing unless it was this move that closed the fence, so a late call cannot undo a later move. */
  async open (moveId: string): Promise<void> {
    await this.#run(async (sql) => await hasTable(sql, this.sequence) && await sql.unsafe(
      `select pg_catalog.setval($1::text::regclass, 0) from ${this.sequence} where last_value = $2::bigint`,
      [this.sequence, moveId]
    ))
  }

  /** Resolves to the id of the move that closed the fence, or to `undefined` if it is open or does not exist. */
  async readClosingMove (sql: ISql): Promise<string | undefined> {
    if (!await hasTable(sql, this.sequence)) return undefined
    const [row] = await sql.unsafe<Array<{ id: string }>>(
      `select last_value::text as id from ${this.sequence} where last_value <> 0`
    )
    return row?.id
  }

  /**
   * Whether what is at the location is still the copy of this move. It is not once the tenant has come back, or is on
   * its way. A location where an archive is migrated has no fence.
   */
  async isStillClosedBy (moveId: string, sql: ISql): Promise<boolean> {
    return !await hasTable(sql, this.sequence) || await this.readClosingMove(sql) === moveId
  }

  /**
   * For whoever finds the fence closed while the tenant is not paused. Resolves to the tenant's placement. If that is
   * still here, the move died during its switch. The move is then abandoned, and the fence is opened.
   */
  async findPlacement (moveId: string): Promise<PlacementRecord | undefined> {
    const { placements, copies } = this.#cluster
    const first = await placements.get(this.#tenantId)
    if (!isSameLocation(first, this.#location)) return first
    await copies.setState({ id: moveId, tenantId: this.#tenantId }, 'filling', 'abandoned')
    // The move can no longer switch, but it may have done so since the first reading.
    const placement = await placements.get(this.#tenantId)
    if (isSameLocation(placement, this.#location)) await this.open(moveId)
    return placement
  }

  async #run<T> (work: (sql: ISql) => Promise<T>): Promise<T> {
    return await this.#cluster.getServer(this.#location.server).withClient(this.#location, work, REQUESTER)
  }
}
