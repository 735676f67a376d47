import type { FastifyBaseLogger } from 'fastify'
import { hasCode, TenancyError } from '../shared/errors.js'
import type { Cluster } from './cluster.js'
import { getStrategy } from './isolation/strategies.js'
import { Folders } from './migrations/folders.js'
import { toLocationKey, type Location } from './location.js'
import { DEFAULT_SERVER } from './settings.js'
import { ISOLATIONS } from './types.js'

const MIN_VERSION = 150_000

/** Creates the plugin's own tables and roles, and checks the grants. It runs none of the app's migrations. */
export async function boot (cluster: Cluster, log: FastifyBaseLogger): Promise<void> {
  const { central, settings } = cluster
  const folders = await Folders.read(settings)
  warnAboutMigrations(folders, log)
  if ((await central.getInfo()).version < MIN_VERSION) {
    throw new TenancyError('UNSUPPORTED', 'The database plugin needs Postgres 15 or later')
  }
  await cluster.setUpCentralDatabase()
  for (const isolation of ISOLATIONS) {
    const isConfigured = isolation === settings.isolation || typeof settings.roles[isolation] === 'string'
    if (isConfigured) await getStrategy({ isolation }).getRole(cluster, central)
  }

  await Promise.all((await listLocationsToCheck(cluster)).map(async (location) => {
    try {
      await checkAccess(cluster, location, folders, log)
    } catch (err) {
      // An outage of one region must not keep the other regions' tenants down.
      if (location.server === DEFAULT_SERVER || !hasCode(err, 'DATABASE_UNAVAILABLE')) throw err
      log.warn({ err, server: location.server }, 'could not check the shared rows on this server')
    }
  }))
}

/**
 * A statement that cannot run does not stop the boot. Its migration may have been applied long ago, or be meant for
 * another isolation mode.
 */
function warnAboutMigrations (folders: Folders, log: FastifyBaseLogger): void {
  const problems = folders.usesAtBoot.flatMap((use) => folders.findProblems(use)).map(({ message }) => message)
  const warnings = folders.usesAtBoot.flatMap((use) => folders.findWarnings(use))
  for (const message of new Set([...problems, ...warnings])) log.warn(message)
}

/** Every set of row-mode tables that is in use, and the central database if new tenants will share it. */
async function listLocationsToCheck ({ settings, placements }: Cluster): Promise<Location[]> {
  const { isolation, rowSchema } = settings
  const forNewTenants: Location = { isolation, server: DEFAULT_SERVER, database: null, schema: rowSchema }
  const locations = await placements.listRowLocations()
  const isListed = locations.some(
    (location) => location.isolation === isolation && toLocationKey(location) === toLocationKey(forNewTenants)
  )
  return isListed || !getStrategy(forNewTenants).sharesDatabase ? locations : [...locations, forNewTenants]
}

async function checkAccess (
  cluster: Cluster,
  location: Location,
  folders: Folders,
  log: FastifyBaseLogger
): Promise<void> {
  const server = cluster.getServer(location.server)
  const strategy = getStrategy(location)
  const role = await strategy.getRole(cluster, server)
  if (role !== null) {
    // A table that has lost its policy since the last migration must lose its grant too.
    const grants = strategy.getCommonGrants(cluster.settings, location)
    await server.withTransaction(location, cluster.lockTimeoutSql, async (sql) => await grants.sync(sql, role))
  }
  for (const { kind, subject, message, cure } of await strategy.audit(cluster, location, folders.tenantRelations)) {
    log.warn({ kind, subject }, `${message}. ${cure}`)
  }
}
