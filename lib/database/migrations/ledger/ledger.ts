import { TenancyError } from '../../../shared/errors.js'
import { toLockKey } from '../../../shared/postgres/lock-key.js'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { Site } from '../../placement/placements.js'
import type { Address } from '../../pool/connection.js'
import type { Server } from '../../pool/server.js'
import { OWN_LEDGER } from '../../sql/system-tables.js'
import type { Folder, Migration } from '../script.js'

export interface LedgerEntry {
  readonly name: string
  readonly checksum: string
  readonly isApplied: boolean
  /** Seconds since 1970. */
  readonly at?: number | null
  /** The marks of the statements that are done, while the migration is not. */
  readonly steps: readonly string[]
}

export interface Standing {
  readonly pending: readonly string[]
  readonly level: string | null
  readonly edited: readonly string[]
  readonly missing: readonly string[]
}

type TenantSite = Site & { readonly tenantId: string }

const COLUMNS = 'name, checksum, applied_at is not null as "isApplied", date_part(\'epoch\', applied_at) as at, steps'
const rowTenantKey = (tenantId: string): string => `tenant:${tenantId}`
const arraySql = (items: readonly string[]): string => `array[${items.map(literal).join(', ')}]::text[]`

/**
 * A migration with many marks keeps the later ones in rows named `NAME/1`, `NAME/2` and so on. No file has such a name.
 */
export const isContinuation = ({ name }: LedgerEntry): boolean => name.includes('/')

/** Where one folder's migrations are applied, with the SQL of its ledger and its lock. */
export class Target implements Address {
  readonly server: Server
  readonly database: string | null
  readonly lockKey: string
  readonly #table: string
  readonly #key: string

  private constructor (server: Server, database: string | null, table: string, key: string) {
    this.server = server
    this.database = database
    this.lockKey = toLockKey(`migrate ${table} ${key}`)
    this.#table = table
    this.#key = literal(key)
  }

  static ofSite (cluster: Cluster, site: Site): Target {
    const table = site.isolation === 'schema' ? ownLedgerOf(site) : systemLedgerOf(cluster)
    return new Target(
      cluster.server(site.server),
      site.database,
      table,
      site.isolation === 'row' ? `rows:${site.schema}` : 'tenant'
    )
  }

  /** For the per-tenant migrations of one tenant of the shared rows. */
  static ofRowTenant (cluster: Cluster, site: TenantSite): Target {
    return new Target(cluster.server(site.server), null, systemLedgerOf(cluster), rowTenantKey(site.tenantId))
  }

  static ofDatabase (cluster: Cluster, server: string, database: string | null, folder: 'central' | 'shared'): Target {
    return new Target(cluster.server(server), database, systemLedgerOf(cluster), folder)
  }

  /** Selects all its entries, or those with the given names. */
  entriesSql (names?: readonly string[]): string {
    const filter = names === undefined ? '' : ` and name = any (${arraySql(names)})`
    return `select ${COLUMNS} from ${this.#table} where target = ${this.#key}${filter}`
  }

  async read (): Promise<LedgerEntry[]> {
    return await this.server.use(this, async (sql) => await sql.unsafe<LedgerEntry[]>(this.entriesSql()))
  }

  /** With `steps` it is partly done, and without, applied. */
  recordSql ({ name, checksum }: Pick<Migration, 'name' | 'checksum'>, steps?: readonly string[]): string {
    const state = steps === undefined ? "now(), '{}'" : `null, ${arraySql(steps)}`
    return `insert into ${this.#table} as old (target, name, checksum, applied_at, steps, format)
      values (${this.#key}, ${literal(name)}, ${literal(checksum)}, ${state}, ${name.includes('/') ? 2 : 1})
      on conflict (target, name) do update set checksum = excluded.checksum, steps = excluded.steps,
        applied_at = case when excluded.applied_at is not null then coalesce(old.applied_at, excluded.applied_at) end`
  }

  /** Records it as applied, unless the ledger has an entry of that name. */
  insertSql ({ name, checksum }: Pick<Migration, 'name' | 'checksum'>): string {
    return `insert into ${this.#table} (target, name, checksum, applied_at) values (${this.#key}, ${literal(name)}, ${literal(checksum)}, now())
      on conflict do nothing`
  }

  forgetSql (names: readonly string[]): string {
    return `${this.clearSql} and name = any (${arraySql(names)})`
  }

  get clearSql (): string {
    return `delete from ${this.#table} where target = ${this.#key}`
  }
}

export const ownLedgerOf = ({ schema }: Site): string => `${identifier(schema)}.${identifier(OWN_LEDGER)}`
export const systemLedgerOf = ({ settings }: Cluster): string => `${identifier(settings.systemSchema)}.migrations`

/** The entries of several tenants of one site of shared rows, by id, in one query. */
export async function readRowTenantLedgers (
  cluster: Cluster,
  tenants: readonly TenantSite[]
): Promise<Map<string, LedgerEntry[]>> {
  const ledgers = new Map(tenants.map(({ tenantId }): [string, LedgerEntry[]] => [tenantId, []]))
  const [first] = tenants
  if (first === undefined) return ledgers
  const keys = arraySql(tenants.map(({ tenantId }) => rowTenantKey(tenantId)))
  const rows = await cluster
    .server(first.server)
    .use(
      { database: null },
      async (sql) =>
        await sql.unsafe<Array<LedgerEntry & { target: string }>>(
          `select target, ${COLUMNS} from ${systemLedgerOf(cluster)} where target = any (${keys})`
        )
    )
  for (const { target, ...entry } of rows) ledgers.get(target.slice(rowTenantKey('').length))?.push(entry)
  return ledgers
}

const hasChanged = ({ checksum, fileChecksum }: Migration, entry: LedgerEntry): boolean =>
  entry.checksum !== checksum && entry.checksum !== fileChecksum

export function isPending (migration: Migration, entry: LedgerEntry | undefined): boolean {
  return entry?.isApplied !== true || (migration.isRepeatable === true && hasChanged(migration, entry))
}

/** By name and checksum alone, so a migration that a merge put before applied ones is simply pending. */
export function standingOf (
  ledger: readonly LedgerEntry[],
  { migrations, skipped }: Pick<Folder, 'migrations' | 'skipped'>
): Standing {
  const entries = new Map(ledger.filter((entry) => !isContinuation(entry)).map((entry) => [entry.name, entry]))
  const names = new Set(migrations.map(({ name }) => name))
  const applied = migrations.filter(
    ({ name, isRepeatable }) => isRepeatable !== true && entries.get(name)?.isApplied === true
  )
  return {
    pending: migrations
      .filter((migration) => isPending(migration, entries.get(migration.name)))
      .map(({ name }) => name),
    level: applied.at(-1)?.name ?? null,
    edited: applied
      .filter((migration) => hasChanged(migration, entries.get(migration.name) as LedgerEntry))
      .map(({ name }) => name),
    missing: [...entries.keys()].filter((name) => !names.has(name) && !skipped.has(name)).sort()
  }
}

export function driftOf ({ edited, missing }: Standing): TenancyError | undefined {
  const faults = [
    ...edited.map((name) => `${quote(name)} was edited`),
    ...missing.map((name) => `${quote(name)} is missing`)
  ]
  if (faults.length === 0) return undefined
  return new TenancyError(
    'MIGRATION_FAILED',
    `The applied migration ${faults.join(', and ')}. Restore the file, or accept the folder as it is with baseline`
  )
}
