import type { ISql } from 'postgres'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Location } from '../../location.js'
import { findSharedTable, type CommonGrants } from '../../security/common-grants.js'
import { DEFAULT_SERVER, type DatabaseSettings } from '../../settings.js'
import { findKeptNames, findProtection, listNamesInPublic, listRelations, type Relation } from '../../sql/catalogue.js'
import type { Folders } from '../folders.js'
import { addRecorded } from '../recorded.js'
import { compile, type Compiled } from '../rewrite/compile.js'
import { isRedirected, type Dialect } from '../rewrite/dialect.js'
import { buildInventory, Inventory } from '../rewrite/inventory.js'
import type { Migration, Script } from '../script.js'
import { installExtensions } from './extensions.js'
import { GrantedSchemas } from './granted-schemas.js'

interface RoleAccess {
  readonly role: string | null
  readonly grants: CommonGrants
}

/** What all tenants of one isolation mode in one database have in common. A run works it out once. */
export class MigrationEnvironment {
  #dialect: Dialect
  /** The tenant role, or `null` if there is none. */
  readonly role: string | null
  /** The relations on the search path that these tenants' migrations must not use: their names, by oid. */
  readonly forbiddenRelations: ReadonlyMap<number, string>
  readonly grantedSchemas: GrantedSchemas = new GrantedSchemas()
  readonly #grants: CommonGrants | undefined
  /** Absent in a copy from `forModules`, whose dialect changes. */
  #compiled: Map<Script, Compiled> | undefined = new Map()

  constructor (dialect: Dialect, access?: RoleAccess, forbidden: ReadonlyMap<number, string> = new Map()) {
    this.#dialect = dialect
    this.role = access?.role ?? null
    this.#grants = access?.grants
    this.forbiddenRelations = forbidden
  }

  /**
   * Reads the environment from the database, and brings the role's common grants up to date. With `withExtensions`, it
   * first installs the extensions that the migrations create.
   */
  static async prepare (
    cluster: Cluster,
    location: Location,
    asRead: Folders,
    withExtensions: boolean
  ): Promise<MigrationEnvironment> {
    const { settings } = cluster
    const server = cluster.getServer(location.server)
    const strategy = getStrategy(location)
    const otherTables = await cluster.sharedTableLists.listOtherTables()
    const grants = strategy.getCommonGrants(settings, location).keeping(otherTables)
    const role = await strategy.getRole(cluster, server)
    const folders = await addRecorded(cluster, asRead, location, strategy.sharesDatabase ? ['central', 'shared'] : [])
    const dialect = folders.getDialect(location.isolation)
    if (strategy.sharesDatabase && withExtensions) {
      const { extensions } = buildInventory(folders.tenant.migrations.map(({ up }) => up))
      await installExtensions(cluster, location, extensions)
    }
    return await server.withTransaction(location, cluster.lockTimeoutSql, async (sql) => {
      const common = role === null
        ? await listRelations(sql, grants.schemas, null, { skipsLockedPolicies: true })
        : await grants.sync(sql, role)
      await cluster.ownRoles.syncCommon(sql, location)
      if (!strategy.sharesDatabase) return new MigrationEnvironment(dialect, { role, grants })
      const sharedOids = common.filter((each) => findSharedTable(settings, each) !== undefined).map(({ oid }) => oid)
      // On the central server, the row-mode tables can be in the same schema as the central tables.
      const isBesideCentral = strategy.sharesTables && location.server === DEFAULT_SERVER
      const centralNames = isBesideCentral ? folders.listRelations(folders.central) : new Set()
      const forbidden = common.filter((relation) => {
        const { oid, schema, name, usedBy } = relation
        if (sharedOids.some((table) => table === oid || usedBy.includes(String(table)))) return false
        if (schema !== location.schema) return settings.sharedSchemas.includes(schema)
        return schema === 'public' && centralNames.has(name) && !grants.isRowTable(relation)
      })
      const keptNames = await findKeptNames(sql, settings.sharedSchemas, sharedOids)
      const publicNames = await listPublicNames(sql, common)
      const withIndexes = await addIndexes(sql, forbidden)
      return new MigrationEnvironment({ ...dialect, keptNames, publicNames }, { role, grants }, withIndexes)
    })
  }

  get dialect (): Dialect {
    return this.#dialect
  }

  /** A copy for one task, to whose dialect schema modules add what they create. `created` is what they did before. */
  forModules (created: Inventory): MigrationEnvironment {
    const own = new Inventory().merge(this.dialect.own).merge(created)
    const access = this.#grants && { role: this.role, grants: this.#grants }
    const copy = new MigrationEnvironment({ ...this.dialect, own }, access, this.forbiddenRelations)
    copy.#compiled = undefined
    return copy
  }

  /** Learns the names of the extensions that modules have installed since the environment was prepared. */
  async readKeptNames (sql: ISql, { sharedSchemas }: DatabaseSettings): Promise<void> {
    if (!isRedirected(this.dialect)) return
    const keptNames = new Map([...await findKeptNames(sql, sharedSchemas, []), ...this.dialect.keptNames])
    this.#dialect = { ...this.dialect, keptNames }
  }

  /** Brings the role's common grants up to date, or only those on the relations with these oids. */
  async syncGrants (sql: ISql, changedOids?: readonly number[]): Promise<void> {
    if (this.role !== null) await this.#grants?.sync(sql, this.role, changedOids)
  }

  compile (migration: Migration, script: Script): Compiled {
    const compiled = this.#compiled?.get(script) ?? compile(migration, script, this.dialect)
    this.#compiled?.set(script, compiled)
    return compiled
  }
}

/** The names of the objects in `public`, except the row-mode tables. */
async function listPublicNames (sql: ISql, common: readonly Relation[]): Promise<Set<string>> {
  const names = new Set(await listNamesInPublic(sql))
  for (const relation of common) {
    const isRowTable = relation.hasUnreadPolicies || findProtection(relation) !== undefined
    if (relation.schema === 'public' && isRowTable) names.delete(relation.name)
  }
  return names
}

/** Maps the oid of each relation, and those of its indexes, to the relation's name. */
async function addIndexes (sql: ISql, relations: readonly Relation[]): Promise<Map<number, string>> {
  const names = new Map(relations.map(({ oid, schema, name }) => [oid, `${schema}.${name}`]))
  const indexes = await sql<Array<{ index: number, table: number }>>`
    select indexrelid as index, indrelid as table from pg_index where indrelid = any (${[...names.keys()]}::oid[])`
  for (const { index, table } of indexes) names.set(index, names.get(table) ?? '')
  return names
}
