import { toLockKey } from '../../../shared/postgres/lock-key.js'
import { literal } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Location } from '../../location.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { MAIN_DATABASE, type Endpoint } from '../../pool/connection.js'
import type { Server } from '../../pool/server.js'
import { locateDatabaseLedger, locateRowTenantLedger, type LedgerAddress } from '../../sql/system-tables.js'
import type { Migration } from '../script.js'

export interface LedgerEntry {
  readonly name: string
  readonly checksum: string
  readonly isApplied: boolean
  /** When it was applied, in seconds since 1970. */
  readonly at?: number | null
  /** While a migration is partly applied: a mark for each statement that is done. Also see created-names.ts. */
  readonly steps: readonly string[]
}

type DatabaseLocation = Pick<Location, 'server' | 'database'>

const COLUMNS = 'name, checksum, applied_at is not null as "isApplied", date_part(\'epoch\', applied_at) as at, steps'

const toArraySql = (items: readonly string[]): string => `array[${items.map(literal).join(', ')}]::text[]`

/** A migration with many marks keeps the later ones in entries named `NAME/1`, `NAME/2`, and so on. */
export const isContinuation = ({ name }: Pick<LedgerEntry, 'name'>): boolean => name.includes('/')

/** The record of which migrations have been applied in one place. Most methods only build SQL. */
export class Ledger implements Endpoint {
  readonly server: Server
  readonly database: string | null
  /** The key of the advisory lock that a runner holds while it changes this ledger. */
  readonly lockKey: string
  readonly #table: string
  readonly #keySql: string

  private constructor (cluster: Cluster, { server, database }: DatabaseLocation, { table, key }: LedgerAddress) {
    this.server = cluster.getServer(server)
    this.database = database
    this.lockKey = toLockKey(`migrate ${table} ${key}`)
    this.#table = table
    this.#keySql = literal(key)
  }

  /** The ledger of the tenant tables at a location. */
  static forLocation (cluster: Cluster, location: Location): Ledger {
    return new Ledger(cluster, location, getStrategy(location).locateLedger(cluster.settings, location))
  }

  /** The ledger of one row tenant's per-tenant migrations. */
  static forRowTenant (cluster: Cluster, placement: Location & Pick<PlacementRecord, 'tenantId'>): Ledger {
    return new Ledger(cluster, placement, locateRowTenantLedger(cluster.settings.systemSchema, placement.tenantId))
  }

  static forDatabase (cluster: Cluster, database: DatabaseLocation, folder: 'central' | 'shared'): Ledger {
    return new Ledger(cluster, database, locateDatabaseLedger(cluster.settings.systemSchema, folder))
  }

  async read (): Promise<LedgerEntry[]> {
    return await this.server.withClient(this, async (sql) => await sql.unsafe<LedgerEntry[]>(this.buildSelectSql()))
  }

  /** Runs statements that this ledger has built, in one transaction. */
  async write (statements: readonly string[]): Promise<void> {
    if (statements.length > 0) await this.server.execute(this, statements.join(';\n'))
  }

  /** Selects the entries with these names, or all entries. */
  buildSelectSql (names?: readonly string[]): string {
    return `select ${COLUMNS} from ${this.#table} where ${this.#buildCondition(names)}`
  }

  /** Deletes the entries with these names, or all entries. */
  buildDeleteSql (names?: readonly string[]): string {
    return `delete from ${this.#table} where ${this.#buildCondition(names)}`
  }

  /** By default, it records the migration as applied. */
  buildUpsertSql (
    { name, checksum }: Pick<Migration, 'name' | 'checksum'>,
    { isApplied, steps }: Pick<LedgerEntry, 'isApplied' | 'steps'> = { isApplied: true, steps: [] }
  ): string {
    const state = `${isApplied ? 'now()' : 'null'}, ${toArraySql(steps)}`
    const format = isContinuation({ name }) ? 2 : 1
    return `insert into ${this.#table} as old (target, name, checksum, applied_at, steps, format)
      values (${this.#keySql}, ${literal(name)}, ${literal(checksum)}, ${state}, ${format})
      on conflict (target, name) do update set checksum = excluded.checksum, steps = excluded.steps,
        applied_at = case when excluded.applied_at is not null then coalesce(old.applied_at, excluded.applied_at) end`
  }

  /** Records the migration as applied, unless the ledger has an entry with its name. */
  buildInsertSql ({ name, checksum }: Pick<Migration, 'name' | 'checksum'>): string {
    return `insert into ${this.#table} (target, name, checksum, applied_at)
      values (${this.#keySql}, ${literal(name)}, ${literal(checksum)}, now()) on conflict do nothing`
  }

  /** Deletes the entries with these names and this checksum, unless a row tenant's own ledger has the name too. */
  buildDeleteUnusedSql (names: readonly string[], checksum: string): string {
    const anyRowTenant = literal(locateRowTenantLedger('any', '%').key)
    return `${this.buildDeleteSql(names)} and checksum = ${literal(checksum)}
      and name not in (select name from ${this.#table} where target like ${anyRowTenant})`
  }

  #buildCondition (names: readonly string[] | undefined): string {
    return `target = ${this.#keySql}${names === undefined ? '' : ` and name = any (${toArraySql(names)})`}`
  }
}

/** Reads the ledgers of row tenants that are on one server, in one query. The result is by tenant id. */
export async function readRowTenantLedgers (
  cluster: Cluster,
  tenants: readonly PlacementRecord[]
): Promise<Map<string, LedgerEntry[]>> {
  const [first] = tenants
  if (first === undefined) return new Map()
  const locate = (tenantId: string): LedgerAddress => locateRowTenantLedger(cluster.settings.systemSchema, tenantId)
  const byKey = new Map(tenants.map(({ tenantId }): [string, LedgerEntry[]] => [locate(tenantId).key, []]))
  const text = `select target, ${COLUMNS} from ${locate(first.tenantId).table}
    where target = any (${toArraySql([...byKey.keys()])})`
  const rows = await cluster.getServer(first.server)
    .withClient(MAIN_DATABASE, async (sql) => await sql.unsafe<Array<LedgerEntry & { target: string }>>(text))
  for (const { target, ...entry } of rows) byKey.get(target)?.push(entry)
  return new Map(tenants.map(({ tenantId }) => [tenantId, byKey.get(locate(tenantId).key) ?? []]))
}
