import { PostgresError, type ISql } from 'postgres'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { ownLedgerOf, systemLedgerOf } from '../migrations/ledger/ledger.js'
import { keyOf } from '../pool/connection.js'
import { qualified } from '../security/grants.js'
import { dependentsOf, hasSchema, hasTable, protectionOf, relationsIn } from '../sql/catalogue.js'
import { ledgerDdl } from '../sql/system-tables.js'
import type { Site } from '../placement/placements.js'

const ALREADY_THERE: readonly string[] = ['42P04', '42P06', '23505']
const INSUFFICIENT_PRIVILEGE = '42501'
const MAIN = { database: null }

export const nameOfSite = (site: Site): string => site.database ?? site.schema

export const ADOPT = 'database: { adopt: true } (--adopt on the command line)'

export function siteIsTaken (site: Site): TenancyError {
  return new TenancyError(
    'CONFLICT',
    `The ${site.isolation} ${quote(nameOfSite(site))} exists already. ` +
      `Choose another name, or take it over with ${ADOPT}`
  )
}

/** A tenant's own schema or database. Shared rows have neither. */
export class OwnSite {
  readonly #cluster: Cluster
  readonly #site: Site

  constructor (cluster: Cluster, site: Site) {
    this.#cluster = cluster
    this.#site = site
  }

  async exists (): Promise<boolean> {
    const { database, schema } = this.#site
    return await this.#use(async (sql) => database === null
      ? await hasSchema(sql, schema)
      : (await sql`select from pg_catalog.pg_database where datname = ${database}`).count > 0)
  }

  /**
   * After a crash: whether what stands under the name is what was being made, and not something that another has put
   * there since.
   */
  async looksOurs (): Promise<boolean> {
    if (this.#site.database === null) {
      return await this.#use(async (sql) => await hasTable(sql, ownLedgerOf(this.#site)))
    }
    return await this.#cluster.server(this.#site.server).use(
      this.#site,
      async (sql) =>
        (await hasTable(sql, systemLedgerOf(this.#cluster))) ||
        (
          await sql`select from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = relnamespace where nspname !~ '^(pg_|information_schema$)'
        and not exists (select from pg_catalog.pg_depend where objid = c.oid and deptype in ('e', 'i', 'a')) limit 1`
        ).count === 0
    )
  }

  async create (): Promise<void> {
    const { database, schema } = this.#site
    const server = this.#cluster.server(this.#site.server)
    const { user } = await server.identity()
    try {
      if (database === null) {
        await this.#use(
          async (sql) => await sql.unsafe(`create schema ${identifier(schema)}; ${ledgerDdl(ownLedgerOf(this.#site))}`)
        )
      } else {
        await server.use(
          { ...MAIN, isAdmin: server.hasAdmin },
          async (sql) => await sql.unsafe(`create database ${identifier(database)} owner ${identifier(user)}`)
        )
      }
    } catch (cause) {
      if (cause instanceof PostgresError && ALREADY_THERE.includes(cause.code)) throw siteIsTaken(this.#site)
      if (!(cause instanceof PostgresError) || cause.code !== INSUFFICIENT_PRIVILEGE) throw cause
      const cure = database === null ? 'Grant it CREATE on the database' : 'Give it CREATEDB, or set adminUrl'
      throw new TenancyError(
        'BAD_OPTION',
        `The user of the server ${server.name} may not make a ${this.#site.isolation}. ${cure}`,
        { cause }
      )
    }
  }

  /** An adopted schema has no ledger yet. A database gets its own with the system tables. */
  async addLedger (): Promise<void> {
    const ledger = ownLedgerOf(this.#site)
    if (this.#site.database === null) {
      await this.#use(async (sql) => await hasTable(sql, ledger) || await sql.unsafe(ledgerDdl(ledger)))
    }
  }

  /** Rows that bear another id would be hidden from the tenant that adopts them, as if they were lost. */
  async assertRowsAreOf (tenantId: string): Promise<void> {
    const opening =
      `select set_config('tenancy.tenant_id', ${literal(tenantId)}, true), set_config('search_path', ` +
      `${literal(this.#cluster.searchPathOf(this.#site))}, true)`
    await this.#cluster.server(this.#site.server).transact(this.#site, opening, async (sql) => {
      for (const table of await relationsIn(sql, [this.#site.schema], null)) {
        const protection = protectionOf(table)
        if (protection === undefined) continue
        const [stray] = await sql.unsafe(
          `select ${identifier(protection.column)}::text as id from ${qualified(table)} where ` +
            `${protection.condition} is not true limit 1`
        )
        if (stray !== undefined) {
          throw new TenancyError(
            'CONFLICT',
            `Rows of ${quote(table.name)} bear the tenant id ${quote(stray.id)}. ` +
              'Give the tenant that id, or relabel them'
          )
        }
      }
    })
  }

  async drop (): Promise<void> {
    const { database, schema } = this.#site
    const server = this.#cluster.server(this.#site.server)
    if (database === null) return await this.#dropSchema(schema)
    server.budget.dropIdle(({ key }) => key === keyOf({ database }) || key === keyOf({ database, isAdmin: true }))
    const drop = `drop database if exists ${identifier(database)}`
    await this.#use(async (sql) => await sql.unsafe(`${drop} with (force)`).catch(async (error: unknown) => {
      // FORCE asks for the right to end every session there, and an autovacuum worker's is not the owner's to end.
      if (!(error instanceof PostgresError) || error.code !== INSUFFICIENT_PRIVILEGE) throw error
      return await sql.unsafe(drop)
    }))
  }

  async dropIfOurs (): Promise<void> {
    const isOurs = await this.looksOurs().catch((error: unknown) => {
      if (hasCode(error, 'NOT_PROVISIONED')) return false
      throw error
    })
    if (isOurs) await this.drop()
  }

  async #dropSchema (schema: string): Promise<void> {
    const { lockTimeout, sharedSchemas: [home = 'public'] } = this.#cluster.settings
    // An extension that got into the schema would take other tenants' columns with it. If it cannot move, the purge
    // fails.
    const opening =
      `set local lock_timeout = ${lockTimeout}; select extname::text from pg_extension where extnamespace = ` +
      `to_regnamespace(${literal(identifier(schema))})`
    await this.#cluster.server(this.#site.server).transact(MAIN, opening, async (sql, { last: extensions }) => {
      for (const { extname } of extensions) {
        await sql.unsafe(`alter extension ${identifier(String(extname))} set schema ${identifier(home)}`)
      }
      const dependents = await dependentsOf(sql, schema)
      if (dependents.length > 0) {
        throw new Error(
          `Dropping the schema ${quote(schema)} would also drop ${dependents.map(quote).join(', ')}. Change those first`
        )
      }
      await sql.unsafe(`drop schema if exists ${identifier(schema)} cascade`)
    })
  }

  async #use<T> (work: (sql: ISql) => Promise<T>): Promise<T> {
    return await this.#cluster.server(this.#site.server).use(MAIN, work)
  }
}
