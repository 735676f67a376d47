// After a part has run and before it commits: what did it touch? Its locks tell, whatever function or dynamic SQL led
// there.
import type { ISql } from 'postgres'
import { quote } from '../../../shared/text.js'
import type { PlacementRow } from '../../placement/placements.js'
import { syncCommonGrants } from '../../security/grants.js'
import { syncOpenPolicies } from '../../security/open-policy.js'
import type { DatabaseSettings } from '../../settings.js'
import { relationsIn } from '../../sql/catalogue.js'
import { OPEN_POLICY, OWN_LEDGER } from '../../sql/system-tables.js'
import type { MigrationEnvironment } from './environment.js'
import { buildInventory } from '../rewrite/inventory.js'
import type { Script } from '../script.js'

/** A relation that the transaction has locked. One that it has dropped has only its oid. */
export interface Touched {
  readonly oid: number
  readonly isExclusive: boolean
  readonly kind: string | null
  readonly schema: string | null
  readonly hasRowSecurity: boolean | null
}

export interface Part {
  readonly touched: readonly Touched[]
  /** Its locks do not show all that needs a look: it grants, or it ends work that other transactions began. */
  readonly needsFullLook: boolean
  readonly endsMigration: boolean
  /** Its migration's position among those that the job has to apply. */
  readonly position: number
}

const FIRST_USER_OID = 16384

export const TOUCHED_SQL = `
  select l.relation as oid, l.mode = 'AccessExclusiveLock' as "isExclusive", c.relkind::pg_catalog.text as kind,
    (select nspname::pg_catalog.text from pg_catalog.pg_namespace n where n.oid = c.relnamespace) as schema, c.relrowsecurity as "hasRowSecurity"
  from pg_catalog.pg_locks l left join pg_catalog.pg_class c on c.oid = l.relation
  where l.pid = pg_catalog.pg_backend_pid() and l.relation >= ${FIRST_USER_OID}`

/**
 * It can change neither who may read a table nor which schema it is in. Most migrations are like this, and are spared
 * the checks.
 */
export function isPlainDdl (sql: string): boolean {
  return (
    /^(?:alter\s+table|(?:create|drop)\s+(?:unique\s+)?index|comment)\b/i.test(sql) &&
    !/\b(?:security|cascade|partition|schema)\b/i.test(sql)
  )
}

export function reachedForeign (name: string | undefined): Error {
  return new Error(
    `It reached ${quote(name)}, which is not this tenant's. A table that tenants share belongs in sharedTables`
  )
}

const oidsOf = (touched: readonly Touched[]): number[] => [...new Set(touched.map(({ oid }) => oid))]
const isTable = ({ kind }: Touched): boolean => kind === 'r' || kind === 'p'

/** The checks and the grants that follow each part of a tenant's migration. */
export class Effects {
  readonly #settings: DatabaseSettings
  readonly #site: PlacementRow
  readonly #environment: MigrationEnvironment
  /** For each table, the position of the last script that creates a policy for it. */
  readonly #lastPolicyAt = new Map<string, number>()
  /** The positions after which a table that was kept closed needs another look. */
  readonly #looksDue = new Set<number>()

  /** `scripts` are those that the job has to run. */
  constructor (
    settings: DatabaseSettings,
    site: PlacementRow,
    environment: MigrationEnvironment,
    scripts: readonly Script[]
  ) {
    for (const [position, script] of scripts.entries()) {
      for (const table of buildInventory([script]).tablesWithPolicies) this.#lastPolicyAt.set(table, position)
    }
    this.#settings = settings
    this.#site = site
    this.#environment = environment
  }

  /** Throws if the part reached beyond what is its tenant's. */
  async assertConfined (sql: ISql, touched: readonly Touched[]): Promise<void> {
    const { foreign } = this.#environment
    // A name that the tenant's schema lacks falls through to the next one on the path.
    const reached = touched.find(({ oid }) => foreign.has(oid))
    if (reached !== undefined) throw reachedForeign(foreign.get(reached.oid))
    if (this.#site.isolation !== 'database') await this.#assertNoOtherSchema(sql, touched)
  }

  /** Gives the tenants' role the rights and the policies that suit the tables as the part leaves them. */
  async updateAccess (sql: ISql, { touched, needsFullLook, endsMigration, position }: Part): Promise<void> {
    const site = this.#site
    const { role, dialect } = this.#environment
    const tables = touched.filter(isTable)
    if (role === null) return await this.#assertNoPolicy(sql, needsFullLook ? undefined : oidsOf(tables))
    if (site.isolation === 'row') {
      const relations = oidsOf(
        touched.filter(({ kind, schema }) => kind !== 'i' && schema !== null && schema !== this.#settings.systemSchema)
      )
      if (needsFullLook || relations.length > 0) {
        await syncCommonGrants(sql, this.#settings, site, role, needsFullLook ? undefined : relations)
      }
      return
    }
    const altered = tables.filter(
      ({ isExclusive, hasRowSecurity }) => isExclusive && (hasRowSecurity === true || dialect.made.enablesRowSecurity)
    )
    if (!endsMigration) return
    if ((needsFullLook && dialect.made.enablesRowSecurity) || this.#looksDue.has(position)) {
      await this.openTables(sql, position)
    } else if (altered.length > 0) await this.openTables(sql, position, oidsOf(altered))
  }

  /**
   * Opens the tables that have row security and no policy. One stays closed while a migration after `position` has a
   * policy for it.
   */
  async openTables (sql: ISql, position: number, only?: readonly number[]): Promise<void> {
    const { role } = this.#environment
    const staysClosed = (table: string): boolean => {
      const due = this.#lastPolicyAt.get(table) ?? -1
      if (due > position) this.#looksDue.add(due)
      return due > position
    }
    if (role !== null && this.#site.isolation !== 'row') {
      await syncOpenPolicies(sql, this.#settings, this.#site, role, { only, staysClosed })
    }
  }

  /** Dynamic SQL can name any schema, so the text of a migration does not show this. */
  async #assertNoOtherSchema (sql: ISql, touched: readonly Touched[]): Promise<void> {
    const { sharedSchemas, systemSchema } = this.#settings
    const elsewhere = touched.filter(
      ({ schema, kind, isExclusive }) =>
        schema !== null &&
        kind !== 'i' &&
        !schema.startsWith('pg_') &&
        schema !== this.#site.schema &&
        schema !== systemSchema &&
        (isExclusive || !sharedSchemas.includes(schema))
    )
    if (elsewhere.length === 0) return
    const found = await sql<Array<{ name: string; isTenants: boolean; isPlacedNow: boolean }>>`
      select nspname || '.' || relname as name,
        exists (select from pg_class where relname = ${OWN_LEDGER} and relnamespace = n.oid) as "isTenants",
        c.relkind in ('r', 'p')
          and exists (select from pg_depend d where classid = 'pg_class'::regclass and objid = c.oid and refobjid = n.oid and age(d.xmin) <= 0)
          and not exists (select from pg_depend where (classid, objid, deptype) in (('pg_namespace'::regclass, n.oid, 'e'), ('pg_class'::regclass, c.oid, 'e')))
          and not exists (select from pg_extension where extnamespace = n.oid and nspname <> all (${[...sharedSchemas]}::text[]::name[])) as "isPlacedNow"
      from pg_class c join pg_namespace n on n.oid = c.relnamespace where c.oid = any (${oidsOf(elsewhere)}::oid[])`
    for (const { name, isTenants, isPlacedNow } of found) {
      if (isTenants) {
        throw new Error(
          `It reached ${quote(name)}, which is another tenant's. Write its names with no schema, or with public`
        )
      }
      if (!isPlacedNow || this.#environment.dialect.made.commonTables.has(name)) continue
      throw new Error(
        `It put the table ${quote(name)} in a schema that all tenants share, where it would outlive a purge. ` +
          "An app that keeps tenants' tables in several schemas is served by isolation: 'database'"
      )
    }
  }

  async #assertNoPolicy (sql: ISql, only: readonly number[] | undefined): Promise<void> {
    if (only?.length === 0) return
    const oids = only ?? (await relationsIn(sql, [this.#site.schema], null)).map(({ oid }) => oid)
    const [guarded] = await sql<Array<{ name: string }>>`
      select polrelid::regclass::text as name from pg_policy join pg_class c on c.oid = polrelid
      where polrelid = any (${[...oids]}::oid[]) and polname <> ${OPEN_POLICY} and relnamespace = to_regnamespace(quote_ident(${this.#site.schema})) limit 1`
    if (guarded !== undefined) {
      throw new Error(`The table ${quote(guarded.name)} has a policy, which the owner would ignore. Remove role: false`)
    }
  }
}
