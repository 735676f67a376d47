import { PostgresError } from 'postgres'
import { toLockKey } from '../../../shared/postgres/lock-key.js'
import { identifier } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import type { Site } from '../../placement/placements.js'
import { hasSchema } from '../../sql/catalogue.js'
import type { Extension } from '../script.js'

const INSUFFICIENT_PRIVILEGE = '42501'
const SETUP_LOCK = `select pg_advisory_xact_lock(${toLockKey('extensions')})`

/**
 * An extension lives in one schema of a database. In a tenant's, it would go, with others' columns, when that tenant is
 * purged.
 */
export async function installExtensions (
  cluster: Cluster,
  site: Site,
  extensions: readonly Extension[]
): Promise<void> {
  const server = cluster.server(site.server)
  const [home = 'public'] = cluster.settings.sharedSchemas
  if (extensions.length === 0) return
  const wanted = await server.transact(site, SETUP_LOCK, async (sql) => {
    const installed = await sql<Array<{ name: string }>>`select extname::text as name from pg_extension`
    const absent = extensions.filter(({ name }) => !installed.some((each) => each.name === name))
    for (const schema of new Set([home, ...absent.flatMap((extension) => extension.schema ?? [])])) {
      if (!await hasSchema(sql, schema)) await sql.unsafe(`create schema ${identifier(schema)}`)
    }
    return absent
  })
  for (const extension of wanted) {
    const create = async (isAdmin: boolean): Promise<unknown> =>
      await server.transact(
        { database: site.database, isAdmin },
        SETUP_LOCK,
        async (sql) => await sql.unsafe(extension.sqlFor(home))
      )
    await create(false).catch(async (error: unknown) => {
      if (!server.hasAdmin || !(error instanceof PostgresError) || error.code !== INSUFFICIENT_PRIVILEGE) throw error
      await create(true)
    }).catch((error: unknown) => {
      if (!extension.isOptional || !(error instanceof PostgresError)) throw error
    })
  }
}
