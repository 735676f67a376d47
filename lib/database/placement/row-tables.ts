import type { ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { Target } from '../migrations/ledger/ledger.js'
import { relationsNamedIn } from '../migrations/rewrite/inventory.js'
import type { Migration } from '../migrations/script.js'
import { qualified, sharedEntryOf } from '../security/grants.js'
import { hasSchema, protectionOf, relationsIn, type Relation } from '../sql/catalogue.js'
import type { Site } from './placements.js'

const MAX_PURGE_ROUNDS = 10

/** The tables of the shared rows, and one tenant's part in them. */
export class SharedRows {
  readonly #cluster: Cluster
  readonly #site: Site
  readonly #migrations: readonly Migration[]

  constructor (cluster: Cluster, site: Site, migrations: readonly Migration[]) {
    this.#cluster = cluster
    this.#site = site
    this.#migrations = migrations
  }

  /**
   * Those among the relations that the tenants' migrations or Drizzle schema name. Central tables can lie in the same
   * schema.
   */
  meantForTenants (relations: readonly Relation[]): Relation[] {
    const { settings } = this.#cluster
    const names = relationsNamedIn(this.#migrations.map(({ up }) => up))
    for (const { schema, name } of settings.declared) if (schema === undefined) names.add(name)
    return relations.filter(
      (relation) =>
        relation.schema === this.#site.schema &&
        relation.kind !== 'S' &&
        sharedEntryOf(settings, relation) === undefined &&
        (names.has(relation.name) || protectionOf(relation) !== undefined)
    )
  }

  /** Makes the schema, and refuses one whose rows are another app's: two tenants with the id 1 would be one there. */
  async prepare (): Promise<void> {
    const { systemSchema, lockTimeout } = this.#cluster.settings
    const { schema } = this.#site
    await this.#transact(
      `set local lock_timeout = ${lockTimeout}; select pg_advisory_xact_lock(hashtext(${literal(`rows ${schema}`)}))`,
      async (sql) => {
        if (!await hasSchema(sql, schema)) await sql.unsafe(`create schema ${identifier(schema)}`)
        const others = await sql<Array<{ name: string }>>`
        select nspname::text as name from pg_namespace n join pg_class c on relname = 'migrations' and relnamespace = n.oid
        where nspname ~ '^tenancy(_|$)' and nspname <> ${systemSchema} and has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')`
        for (const { name } of others) {
          if (
            (await sql`select from ${sql.identifier(name, 'migrations')} where target = ${`rows:${schema}`} limit 1`)
              .count === 0
          ) {
            continue
          }
          throw new TenancyError(
            'BAD_OPTION',
            `The schema ${quote(schema)} holds the rows of an app with another namespace. Set rowSchema`
          )
        }
      }
    )
  }

  async has (tenantId: string): Promise<boolean> {
    return await this.#asOwnerFor(tenantId, async (sql, filters) => {
      const checks = filters.map((filter) => `exists (select from ${filter})`)
      return checks.length > 0 && (await sql.unsafe(`select where ${checks.join(' or ')}`)).count > 0
    })
  }

  /**
   * In one statement, so that foreign keys are checked only when all the rows are gone. Again if a trigger wrote more.
   */
  async delete (tenantId: string): Promise<void> {
    await this.#asOwnerFor(tenantId, async (sql, filters) => {
      await sql.unsafe(Target.ofRowTenant(this.#cluster, { ...this.#site, tenantId }).clearSql)
      if (filters.length === 0) return
      const deletes = filters.map((filter, index) => `t${index} as (delete from ${filter} returning 1)`)
      const statement =
        `with ${deletes.join(', ')} select where ` +
        `${filters.map((_, index) => `exists (select from t${index})`).join(' or ')}`
      for (let round = 0; (await sql.unsafe(statement)).count > 0; round++) {
        if (round === MAX_PURGE_ROUNDS) {
          throw new Error('A trigger writes rows for the tenant as fast as they are deleted')
        }
      }
    })
  }

  /** As the owner, whom no policy of the app's own hides a row from. Each filter is `table where its-rows`. */
  async #asOwnerFor<T> (tenantId: string, work: (sql: ISql, filters: string[]) => Promise<T>): Promise<T> {
    const opening = `set local lock_timeout = ${this.#cluster.settings.lockTimeout}; set local row_security = off;
      select set_config('tenancy.tenant_id', ${literal(tenantId)}, true), set_config('search_path', ${literal(this.#cluster.searchPathOf(this.#site))}, true)`
    return await this.#transact(opening, async (sql) => {
      const tables = this.meantForTenants(await relationsIn(sql, [this.#site.schema], null)).filter(
        ({ kind, isPartition }) => 'rp'.includes(kind) && !isPartition
      )
      const inMigrations = relationsNamedIn(this.#migrations.map(({ up }) => up))
      const labelled = await sql<Array<{ oid: number }>>`
        select attrelid as oid from pg_attribute where attrelid = any (${tables.map(({ oid }) => oid)}::oid[]) and attname = 'tenant_id'`
      return await work(sql, tables.flatMap((table) => {
        // A tenant table that has lost its policy still holds the tenant's rows.
        const isLabelled = inMigrations.has(table.name) && labelled.some(({ oid }) => oid === table.oid)
        const condition =
          protectionOf(table)?.condition ?? (isLabelled ? `tenant_id::text = ${literal(tenantId)}` : undefined)
        return condition === undefined ? [] : `${qualified(table)} where ${condition}`
      }))
    })
  }

  async #transact<T> (opening: string, work: (sql: ISql) => Promise<T>): Promise<T> {
    return await this.#cluster.server(this.#site.server).transact(this.#site, opening, work)
  }
}
