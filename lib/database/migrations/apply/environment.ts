import type { ISql } from 'postgres'
import type { Cluster } from '../../cluster.js'
import type { Site } from '../../placement/placements.js'
import { commonSchemasOf, isRowTable, sharedEntryOf, syncCommonGrants } from '../../security/grants.js'
import { DEFAULT_SERVER } from '../../settings.js'
import { keptNames, namesInPublic, protectionOf, relationsIn, type Relation } from '../../sql/catalogue.js'
import { installExtensions } from './extensions.js'
import type { Folders } from '../folders.js'
import { compile, type Compiled } from '../rewrite/compile.js'
import type { Dialect } from '../rewrite/dialect.js'
import { buildInventory, relationsNamedIn } from '../rewrite/inventory.js'
import type { Migration, Script } from '../script.js'

/** What is the same for all tenants of one mode in one database, worked out once for a run. */
export class MigrationEnvironment {
  readonly dialect: Dialect
  readonly role: string | null
  /** The relations on the search path that are not these tenants' to touch, by oid. */
  readonly foreign: ReadonlyMap<number, string>
  readonly #compiled = new Map<Script, Compiled>()

  constructor (dialect: Dialect, role: string | null = null, foreign: ReadonlyMap<number, string> = new Map()) {
    this.dialect = dialect
    this.role = role
    this.foreign = foreign
  }

  /**
   * Also brings the role's rights on common tables up to date, and with `withExtensions` installs those that the folder
   * asks for.
   */
  static async prepare (
    cluster: Cluster,
    site: Site,
    folders: Folders,
    withExtensions: boolean
  ): Promise<MigrationEnvironment> {
    const { settings } = cluster
    const server = cluster.server(site.server)
    const role = await cluster.roles.of(server, site.isolation)
    const dialect = folders.dialectOf(site.isolation)
    if (site.isolation !== 'database' && withExtensions) {
      await installExtensions(cluster, site, buildInventory(folders.tenant.migrations.map(({ up }) => up)).extensions)
    }
    return await server.transact(site, `set local lock_timeout = ${settings.lockTimeout}`, async (sql) => {
      const common =
        role === null
          ? await relationsIn(sql, commonSchemasOf(settings, site), null)
          : await syncCommonGrants(sql, settings, site, role)
      if (site.isolation === 'database') return new MigrationEnvironment(dialect, role)
      const shared = common.filter((relation) => sharedEntryOf(settings, relation) !== undefined).map(({ oid }) => oid)
      // The shared rows' schema can be that of the central tables too.
      const isBesideCentral = site.isolation === 'row' && site.server === DEFAULT_SERVER
      const centralNames = relationsNamedIn(isBesideCentral ? folders.central.migrations.map(({ up }) => up) : [])
      const foreign = common.filter((relation) => {
        const { oid, schema, name, usedBy } = relation
        if (shared.some((table) => table === oid || usedBy.includes(String(table)))) return false
        if (schema !== site.schema) return settings.sharedSchemas.includes(schema)
        return schema === 'public' && centralNames.has(name) && !isRowTable(site, relation)
      })
      const kept = await keptNames(sql, settings.sharedSchemas, shared)
      const ofRows = common
        .filter((relation) => relation.schema === 'public' && protectionOf(relation) !== undefined)
        .map(({ name }) => name)
      const publicNames = new Set((await namesInPublic(sql)).filter((name) => !ofRows.includes(name)))
      return new MigrationEnvironment(
        { ...dialect, keptNames: kept, publicNames },
        role,
        await withIndexes(sql, foreign)
      )
    })
  }

  compile (migration: Migration, script: Script): Compiled {
    const compiled = this.#compiled.get(script) ?? compile(migration, script, this.dialect)
    this.#compiled.set(script, compiled)
    return compiled
  }
}

async function withIndexes (sql: ISql, relations: readonly Relation[]): Promise<Map<number, string>> {
  const names = new Map(relations.map(({ oid, schema, name }) => [oid, `${schema}.${name}`]))
  const indexes = await sql<Array<{ index: number, table: number }>>`
    select indexrelid as index, indrelid as table from pg_index where indrelid = any (${[...names.keys()]}::oid[])`
  for (const { index, table } of indexes) names.set(index, names.get(table) ?? '')
  return names
}
