import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import { ConnectionAffinity } from '../pool/connection-affinity.js'
import type { Server } from '../pool/server.js'
import { auditAccess } from '../security/audit.js'
import { CommonGrants } from '../security/common-grants.js'
import { buildDefaultGrants, buildExistingGrants, buildHasDefaultGrantsSql } from '../security/own-grants.js'
import type { DatabaseSettings } from '../settings.js'
import { hasSchema, hasTable } from '../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { isSystemSchema } from '../sql/identifiers.js'
import { buildLedgerDdl, locateSchemaLedger, type LedgerAddress } from '../sql/system-tables.js'
import type { Problem } from '../types.js'
import { DedicatedStrategy, nameIsReserved } from './dedicated.js'
import { dropSchema } from './drop-schema.js'
import type { IsolationStrategy, LocationRequest, OwnTableAccess } from './strategy.js'

const toOidSql = (schema: string): string => `to_regnamespace(${literal(identifier(schema))})`

const ownTables: OwnTableAccess = {
  buildIsGrantedSql: ({ schema }, role) => buildHasDefaultGrantsSql(toOidSql(schema), role),

  async grant (sql, _settings, { schema }, role, isEmpty) {
    const closeLedger = `revoke all on ${locateSchemaLedger(schema).table} from ${identifier(role)}`
    await sql.unsafe([
      ...buildDefaultGrants(role, schema),
      `grant usage on schema ${identifier(schema)} to ${identifier(role)}`,
      ...isEmpty ? [] : [...await buildExistingGrants(sql, role, [schema]), closeLedger]
    ].join('; '))
  },

  getFilter: (_settings, { schema }) => ({ matchSchema: (sql) => sql`nspname = ${schema}`, isOwn: () => true })
}

/** Each tenant has a schema of its own, in its server's main database. */
export class SchemaStrategy extends DedicatedStrategy implements IsolationStrategy {
  readonly sharesDatabase = true
  readonly ownTables: OwnTableAccess = ownTables

  async locate ({ settings, placements }: Cluster, { server, name, adopt }: LocationRequest): Promise<Location> {
    const location: Location = { isolation: 'schema', server, database: null, schema: name }
    const reserved = [
      'public',
      settings.rowSchema,
      ...settings.sharedSchemas,
      ...settings.sharedTables.flatMap(({ schema }) => schema ?? []),
      ...adopt ? (await placements.listRowLocations()).map(({ schema }) => schema) : []
    ]
    if (reserved.includes(name) || isSystemSchema(name)) throw nameIsReserved(location)
    return location
  }

  locateLedger (_settings: DatabaseSettings, { schema }: Location): LedgerAddress {
    return locateSchemaLedger(schema)
  }

  async getRole (cluster: Cluster, server: Server): Promise<string | null> {
    return await cluster.roles.get(server, 'schema')
  }

  createAffinity ({ attempt }: PlacementRecord): ConnectionAffinity {
    return new ConnectionAffinity(attempt)
  }

  getCommonGrants (settings: DatabaseSettings): CommonGrants {
    return new CommonGrants(settings, { rowSchema: undefined, closesOtherRelations: true })
  }

  async audit (cluster: Cluster, location: Location): Promise<Problem[]> {
    const server = cluster.getServer(location.server)
    return await auditAccess(server, await this.getRole(cluster, server), this.getCommonGrants(cluster.settings))
  }

  async destroy (cluster: Cluster, location: Location): Promise<void> {
    await dropSchema(cluster, location)
  }

  protected async findPrivilegeCure (): Promise<string> {
    return 'Grant it CREATE on the database'
  }

  protected async exists (cluster: Cluster, location: Location): Promise<boolean> {
    return await this.#query(cluster, location, (sql) => hasSchema(sql, location.schema))
  }

  /** The schema and its ledger are created in one transaction, so the ledger shows that the schema is ours. */
  protected async createEmpty (cluster: Cluster, { server, schema }: Location): Promise<void> {
    const ledgerDdl = buildLedgerDdl(locateSchemaLedger(schema).table)
    await cluster.getServer(server).execute(MAIN_DATABASE, `create schema ${identifier(schema)}; ${ledgerDdl}`)
  }

  protected async looksOurs (cluster: Cluster, location: Location): Promise<boolean> {
    return await this.#query(cluster, location, (sql) => hasTable(sql, locateSchemaLedger(location.schema).table))
  }

  protected async prepareAdopted (cluster: Cluster, location: Location): Promise<void> {
    const { table } = locateSchemaLedger(location.schema)
    await this.#query(cluster, location, async (sql) => {
      if (!await hasTable(sql, table)) await sql.unsafe(buildLedgerDdl(table))
    }).catch((cause: unknown) => {
      if (!(cause instanceof PostgresError) || cause.code !== INSUFFICIENT_PRIVILEGE) throw cause
      const problem = `The user of the server ${location.server} may not create tables in ${quote(location.schema)}`
      throw new TenancyError('BAD_OPTION', `${problem}. Make it the owner of that schema and its tables`, { cause })
    })
  }

  async #query<T> (cluster: Cluster, { server }: Location, work: (sql: ISql) => Promise<T>): Promise<T> {
    return await cluster.getServer(server).withClient(MAIN_DATABASE, work)
  }
}
