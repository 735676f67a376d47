import { PostgresError, type ISql } from 'postgres'
import { hasSchema, keptNames, relationsIn, type Relation } from '../database/catalogue.js'
import type { Cluster } from '../database/cluster.js'
import { commonSchemasOf, isRowTable, sharedEntryOf, syncCommonGrants } from '../database/grants.js'
import type { Site } from '../database/placements.js'
import { DEFAULT_SERVER } from '../database/settings.js'
import type { Isolation } from '../database/types.js'
import { lockKeyOf } from '../postgres/lock-key.js'
import { identifier } from '../sql/quote.js'
import { compile, extensionsOf, relationsNamedIn } from './rewrite/compile.js'
import type { Dialect, Extension, Migration, Script, Step } from './script.js'

const TARGETS = { schema: 'own', row: 'rows', database: 'database' } as const
const INSUFFICIENT_PRIVILEGE = '42501'
const SETUP_LOCK = `select pg_advisory_xact_lock(${lockKeyOf('extensions')})`

/** With no isolation, that of central and shared migrations. */
export function dialectOf ({ settings }: Cluster, isolation?: Isolation, kept: ReadonlySet<string> = new Set()): Dialect {
  const shared = settings.sharedTables.filter(({ schema = 'public' }) => schema === 'public').map(({ name }) => name)
  return { target: isolation === undefined ? 'central' : TARGETS[isolation], sharedTables: new Set(shared), keptNames: kept }
}

/** What is the same for all tenants of one mode in one database, worked out once for a run. */
export class Ground {
  readonly role: string | null
  /** The relations on the search path that are not these tenants' to touch, by oid. */
  readonly foreign: ReadonlyMap<number, string>
  readonly #dialect: Dialect
  readonly #compiled = new Map<Script, (schema: string) => Step[]>()

  constructor (dialect: Dialect, role: string | null = null, foreign: ReadonlyMap<number, string> = new Map()) {
    this.role = role
    this.foreign = foreign
    this.#dialect = dialect
  }

  /** Also installs the extensions that `migrations` ask for, and brings the role's rights on common tables up to date. */
  static async prepare (cluster: Cluster, site: Site, migrations: readonly Migration[], central: readonly Migration[]): Promise<Ground> {
    const { settings } = cluster
    const server = cluster.server(site.server)
    const role = await cluster.roles.of(server, site.isolation)
    if (site.isolation !== 'database') await install(cluster, site, migrations.flatMap(({ up }) => extensionsOf(up)))
    return await server.transact(site, `set local lock_timeout = ${settings.lockTimeout}`, async (sql) => {
      const common = role === null ? await relationsIn(sql, commonSchemasOf(settings, site), null) : await syncCommonGrants(sql, settings, site, role)
      const shared = common.filter((relation) => sharedEntryOf(settings, relation) !== undefined).map(({ oid }) => oid)
      // The shared rows' schema can be that of the central tables too.
      const centralNames = relationsNamedIn(site.isolation === 'row' && site.server === DEFAULT_SERVER ? central.map(({ up }) => up) : [])
      const foreign = common.filter((relation) => {
        const { oid, schema, name, usedBy } = relation
        if (site.isolation === 'database' || shared.some((table) => table === oid || usedBy.includes(String(table)))) return false
        return schema === site.schema ? schema === 'public' && centralNames.has(name) && !isRowTable(site, relation) : settings.sharedSchemas.includes(schema)
      })
      const kept = site.isolation === 'database' ? undefined : await keptNames(sql, shared)
      return new Ground(dialectOf(cluster, site.isolation, kept), role, await withIndexes(sql, foreign))
    })
  }

  stepsOf (name: string, script: Script, schema: string): Step[] {
    const render = this.#compiled.get(script) ?? compile(name, script, this.#dialect)
    this.#compiled.set(script, render)
    return render(schema)
  }
}

async function withIndexes (sql: ISql, relations: readonly Relation[]): Promise<Map<number, string>> {
  const names = new Map(relations.map(({ oid, schema, name }) => [oid, `${schema}.${name}`]))
  const indexes = await sql<Array<{ index: number, table: number }>>`
    select indexrelid as index, indrelid as table from pg_index where indrelid = any (${[...names.keys()]}::oid[])`
  for (const { index, table } of indexes) names.set(index, names.get(table) ?? '')
  return names
}

/** An extension lives in one schema of a database. In a tenant's, it would go, with others' columns, when that tenant is purged. */
async function install (cluster: Cluster, site: Site, extensions: readonly Extension[]): Promise<void> {
  const server = cluster.server(site.server)
  const [home = 'public'] = cluster.settings.sharedSchemas
  if (extensions.length === 0) return
  const wanted = await server.transact(site, SETUP_LOCK, async (sql) => {
    if (!await hasSchema(sql, home)) await sql.unsafe(`create schema ${identifier(home)}`)
    const installed = await sql<Array<{ name: string }>>`select extname::text as name from pg_extension`
    return extensions.filter(({ name }) => !installed.some((each) => each.name === name))
  })
  if (wanted.length === 0) return
  const create = async (isAdmin: boolean): Promise<unknown> => await server.transact({ database: site.database, isAdmin }, SETUP_LOCK, async (sql) =>
    await sql.unsafe(wanted.map((extension) => extension.sqlFor(home)).join(';\n')))
  await create(false).catch(async (error: unknown) => {
    if (!server.hasAdmin || !(error instanceof PostgresError) || error.code !== INSUFFICIENT_PRIVILEGE) throw error
    await create(true)
  })
}
