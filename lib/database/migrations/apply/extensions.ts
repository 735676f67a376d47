import { PostgresError, type ISql } from 'postgres'
import { toLockKey } from '../../../shared/postgres/lock-key.js'
import { identifier } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import type { Location } from '../../location.js'
import { hasSchema } from '../../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE } from '../../sql/error-codes.js'
import type { Extension } from '../script.js'

const LOCK_SQL = `select pg_advisory_xact_lock(${toLockKey('extensions')})`

/**
 * Installs extensions in a shared schema, before the migrations that create them run. A database has only one copy of
 * an extension. In a tenant's schema it would be dropped when that tenant is purged, along with other tenants' columns.
 */
export async function installExtensions (
  cluster: Cluster,
  { server: serverName, database }: Pick<Location, 'server' | 'database'>,
  extensions: readonly Extension[]
): Promise<void> {
  if (extensions.length === 0) return
  const server = cluster.getServer(serverName)
  const [defaultSchema = 'public'] = cluster.settings.sharedSchemas
  const toInstall = await server.withTransaction({ database }, LOCK_SQL, async (sql) => {
    const installed = await sql<Array<{ name: string }>>`select extname::text as name from pg_extension`
    const absent = extensions.filter(({ name }) => !installed.some((each) => each.name === name))
    for (const schema of new Set([defaultSchema, ...absent.flatMap((extension) => extension.schema ?? [])])) {
      if (!await hasSchema(sql, schema)) await sql.unsafe(`create schema ${identifier(schema)}`)
    }
    return absent
  })
  for (const extension of toInstall) {
    const create = async (isAdmin: boolean): Promise<unknown> =>
      await server.withTransaction({ database, isAdmin }, LOCK_SQL, (sql) => sql.unsafe(extension.toSql(defaultSchema)))
    await create(false).catch(async (error: unknown) => {
      if (!server.hasAdmin || !(error instanceof PostgresError) || error.code !== INSUFFICIENT_PRIVILEGE) throw error
      await create(true)
    }).catch((error: unknown) => {
      if (!extension.isOptional || !(error instanceof PostgresError)) throw error
    })
  }
}

/**
 * Does the same for an extension that shows only while its migration runs. It uses the migration's transaction, because
 * a burst of signups could hold every connection and wait for one more.
 */
export async function installInTransaction (
  cluster: Cluster,
  location: Pick<Location, 'server' | 'database'>,
  sql: ISql,
  extension: Extension
): Promise<void> {
  if ((await sql`select from pg_catalog.pg_extension where extname = ${extension.name}`).count > 0) return
  const [defaultSchema = 'public'] = cluster.settings.sharedSchemas
  const schema = extension.schema ?? defaultSchema
  // Whoever has the lock keeps it until the end of a migration, however long that takes.
  await sql.unsafe(`savepoint tenancy_extension; set local lock_timeout = 0; ${LOCK_SQL}; ${cluster.lockTimeoutSql}`)
  try {
    if (!await hasSchema(sql, schema)) await sql.unsafe(`create schema ${identifier(schema)}`)
    await sql.unsafe(extension.toSql(defaultSchema))
  } catch (error) {
    if (!(error instanceof PostgresError)) throw error
    const needsAdmin = error.code === INSUFFICIENT_PRIVILEGE && cluster.getServer(location.server).hasAdmin
    if (!needsAdmin && !extension.isOptional) throw error
    // This also releases the lock, which the admin's connection needs.
    await sql.unsafe('rollback to savepoint tenancy_extension')
    if (needsAdmin) await installExtensions(cluster, location, [extension])
  }
  await sql.unsafe('release savepoint tenancy_extension')
}
