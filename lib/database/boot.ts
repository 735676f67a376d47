import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import { PostgresError } from 'postgres'
import { forEachLimited } from '../shared/concurrency.js'
import { badOption, hasCode, TenancyError } from '../shared/errors.js'
import { quote } from '../shared/text.js'
import type { Cluster } from './cluster.js'
import { getStrategy } from './isolation/strategies.js'
import { syncCommonGrants } from './isolation/sync-grants.js'
import { Folders } from './migrations/folders.js'
import { listTenantRelations } from './migrations/recorded.js'
import { toLocationKey, type Location } from './location.js'
import { DEFAULT_SERVER } from './settings.js'
import { LOCK_NOT_AVAILABLE } from './sql/error-codes.js'
import { ISOLATIONS } from './types.js'

const MIN_VERSION = 150_000
const RECHECK_MS = 1000
const CONCURRENCY = 4

/**
 * Creates the plugin's own tables and roles, and checks the grants. It runs none of the app's migrations. Resolves to a
 * function that starts the check on the servers of a `servers` function, which may need an app that has booted.
 */
export async function boot (cluster: Cluster, log: FastifyBaseLogger): Promise<() => void> {
  const { central, settings } = cluster
  const folders = await Folders.read(settings)
  warnAboutMigrations(folders, log)
  assertNoTenantTableIsReplicated(cluster, folders)
  if ((await central.getInfo()).version < MIN_VERSION) {
    throw new TenancyError('UNSUPPORTED', 'The database plugin needs Postgres 15 or later')
  }
  await cluster.setUpCentralDatabase()
  await cluster.sharedTableLists.register().catch((err: unknown) => {
    log.warn({ err }, 'could not record sharedTables, so a process with another list may revoke these tables')
  })
  for (const isolation of ISOLATIONS) {
    const isConfigured = isolation === settings.isolation || typeof settings.roles[isolation] === 'string'
    if (isConfigured) await getStrategy({ isolation }).getRole(cluster, central)
  }

  const isDynamic = ({ server }: Location): boolean =>
    settings.findServer !== undefined && !settings.servers.has(server)
  const check = async (location: Location): Promise<void> => {
    try {
      if (await checkAccess(cluster, location, folders, log)) return
      log.warn({ server: location.server }, 'a table is locked, so its grants will be checked when it is free')
      checkAccessLater(cluster, location, folders, log)
    } catch (err) {
      // An outage of one region must not keep the other regions' tenants down.
      const isOutage = location.server !== DEFAULT_SERVER && hasCode(err, 'DATABASE_UNAVAILABLE')
      if (!isOutage && !isDynamic(location)) throw err
      if (cluster.isClosed) return
      log.warn({ err, server: location.server }, 'could not check the shared rows on this server')
    }
  }
  const locations = await listLocationsToCheck(cluster)
  await Promise.all(locations.filter((location) => !isDynamic(location)).map(check))
  return () => { forEachLimited(locations.filter(isDynamic), CONCURRENCY, check) }
}

/** Replication would replace the rows that each database tenant has in such a table. */
function assertNoTenantTableIsReplicated ({ settings }: Cluster, folders: Folders): void {
  const table = settings.sharedTables.find(({ name, isReplicated }) =>
    isReplicated && folders.tenantRelations.has(name) && !folders.listRelations(folders.shared).has(name))
  if (table === undefined) return
  throw badOption(
    `The table ${quote(table.name)} of sharedTables.replicate is created by the tenants' migrations, so it may hold ` +
      'their own rows. Remove it from the list, or create it in sharedMigrations'
  )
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

/** Resolves to `false` if a table is locked, as during a migration. */
async function checkAccess (
  cluster: Cluster,
  location: Location,
  folders: Folders,
  log: FastifyBaseLogger
): Promise<boolean> {
  try {
    // A table that has lost its policy since the last migration must lose its grant too.
    if (!await syncCommonGrants(cluster, location)) return false
    const relations = await listTenantRelations(cluster, folders, location)
    const problems = await getStrategy(location).audit(cluster, location, relations)
    for (const { kind, subject, message, cure } of problems) log.warn({ kind, subject }, `${message}. ${cure}`)
    return true
  } catch (error) {
    if (error instanceof PostgresError && error.code === LOCK_NOT_AVAILABLE) return false
    throw error
  }
}

/** Repeats the check in the background, until it succeeds or the app closes. */
function checkAccessLater (cluster: Cluster, location: Location, folders: Folders, log: FastifyBaseLogger): void {
  const again = (): void => checkAccessLater(cluster, location, folders, log)
  sleep(RECHECK_MS, undefined, { ref: false })
    .then(async () => await checkAccess(cluster, location, folders, log))
    .then((isDone) => isDone || again(), (err: unknown) => {
      if (hasCode(err, 'DATABASE_UNAVAILABLE') || hasCode(err, 'DATABASE_BUSY')) again()
      else if (!hasCode(err, 'CLOSED')) log.error({ err, server: location.server }, 'could not check the grants')
    })
}
