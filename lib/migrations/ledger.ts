import type { Cluster } from '../database/cluster.js'
import type { Address } from '../database/connection.js'
import type { Site } from '../database/placements.js'
import type { Server } from '../database/server.js'
import { OWN_LEDGER } from '../database/system-tables.js'
import { TenancyError } from '../errors.js'
import { lockKeyOf } from '../postgres/lock-key.js'
import { identifier, literal } from '../sql/quote.js'
import { quote } from '../util/text.js'
import type { Migration } from './script.js'

export interface LedgerEntry {
  readonly name: string
  readonly checksum: string
  readonly isApplied: boolean
  /** Seconds since 1970. */
  readonly at?: number | null
  readonly steps: readonly string[]
}

export interface Standing {
  readonly pending: readonly string[]
  readonly level: string | null
  readonly edited: readonly string[]
  readonly missing: readonly string[]
}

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
    this.lockKey = lockKeyOf(`migrate ${table} ${key}`)
    this.#table = table
    this.#key = literal(key)
  }

  static ofSite (cluster: Cluster, site: Site): Target {
    const table = site.isolation === 'schema' ? ownLedgerOf(site) : systemLedgerOf(cluster)
    return new Target(cluster.server(site.server), site.database, table, site.isolation === 'row' ? `rows:${site.schema}` : 'tenant')
  }

  static ofDatabase (cluster: Cluster, server: string, database: string | null, folder: 'central' | 'shared'): Target {
    return new Target(cluster.server(server), database, systemLedgerOf(cluster), folder)
  }

  get entriesSql (): string {
    return `select name, checksum, applied_at is not null as "isApplied", date_part('epoch', applied_at) as at, steps from ${this.#table} where target = ${this.#key}`
  }

  async read (): Promise<LedgerEntry[]> {
    return await this.server.use(this, async (sql) => await sql.unsafe<LedgerEntry[]>(this.entriesSql))
  }

  /** With `steps` it is partly done, and without, applied. */
  recordSql ({ name, checksum }: Migration, steps?: readonly string[]): string {
    const state = steps === undefined ? "now(), '{}'" : `null, array[${steps.map(literal).join(', ')}]::text[]`
    return `insert into ${this.#table} as old (target, name, checksum, applied_at, steps) values (${this.#key}, ${literal(name)}, ${literal(checksum)}, ${state})
      on conflict (target, name) do update set checksum = excluded.checksum, steps = excluded.steps,
        applied_at = case when excluded.applied_at is not null then coalesce(old.applied_at, excluded.applied_at) end`
  }

  forgetSql (name: string): string {
    return `delete from ${this.#table} where target = ${this.#key} and name = ${literal(name)}`
  }
}

export const ownLedgerOf = ({ schema }: Site): string => `${identifier(schema)}.${identifier(OWN_LEDGER)}`
export const systemLedgerOf = ({ settings }: Cluster): string => `${identifier(settings.systemSchema)}.migrations`

/** By name and checksum alone, so a migration that a merge put before applied ones is simply pending. */
export function standingOf (ledger: readonly LedgerEntry[], migrations: readonly Migration[]): Standing {
  const applied = new Map(ledger.filter(({ isApplied }) => isApplied).map(({ name, checksum }) => [name, checksum]))
  const names = new Set(migrations.map(({ name }) => name))
  return {
    pending: migrations.filter(({ name }) => !applied.has(name)).map(({ name }) => name),
    level: migrations.findLast(({ name }) => applied.has(name))?.name ?? null,
    edited: migrations.filter(({ name, checksum }) => (applied.get(name) ?? checksum) !== checksum).map(({ name }) => name),
    missing: ledger.map(({ name }) => name).filter((name) => !names.has(name)).sort()
  }
}

export function driftOf ({ edited, missing }: Standing): TenancyError | undefined {
  const faults = [...edited.map((name) => `${quote(name)} was edited`), ...missing.map((name) => `${quote(name)} is missing`)]
  if (faults.length === 0) return undefined
  return new TenancyError('MIGRATION_FAILED', `The applied migration ${faults.join(', and ')}. Restore the file, or accept the folder as it is with baseline`)
}
