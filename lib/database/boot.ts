import type { FastifyBaseLogger } from 'fastify'
import { hasCode, TenancyError } from '../shared/errors.js'
import { setUp } from '../shared/postgres/versioned-setup.js'
import type { Cluster } from './cluster.js'
import { audit } from './security/audit.js'
import { Folders } from './migrations/folders.js'
import { setUpDatabase } from './migrations/runner.js'
import type { Site } from './placement/placements.js'
import { syncCommonGrants } from './security/grants.js'
import { DEFAULT_SERVER } from './settings.js'
import { PLACEMENT_STEPS } from './sql/system-tables.js'
import { ISOLATIONS } from './types.js'

const MIN_VERSION = 150_000

/** Makes the plugin's own tables and checks its footing. It runs no migration of the app's. */
export async function boot (cluster: Cluster, log: FastifyBaseLogger): Promise<void> {
  const { central, settings } = cluster
  const folders = await Folders.read(settings)
  // A statement that cannot run stops no boot: its migration may have been applied long ago, or be meant for another
  // mode.
  const problems = folders.usesAtBoot.flatMap((use) => folders.problemsOf(use)).map(({ message }) => message)
  for (const message of new Set([...problems, ...folders.usesAtBoot.flatMap((use) => folders.warningsOf(use))])) {
    log.warn(message)
  }
  if ((await central.identity()).version < MIN_VERSION) {
    throw new TenancyError('UNSUPPORTED', 'The database plugin needs Postgres 15 or later')
  }
  await setUpDatabase(cluster, { server: DEFAULT_SERVER, database: null })
  await central.use(
    { database: null },
    async (sql) => await setUp(sql, settings.systemSchema, 'placements', PLACEMENT_STEPS)
  )
  for (const mode of ISOLATIONS) {
    if (mode === settings.isolation || typeof settings.roles[mode] === 'string') {
      await cluster.roles.of(central, mode)
    }
  }

  const home: Site = {
    isolation: settings.isolation,
    server: DEFAULT_SERVER,
    database: null,
    schema: settings.rowSchema
  }
  const rowSites = await cluster.placements.rowSites()
  const isListed =
    home.isolation === 'row' && rowSites.some(({ server, schema }) => server === home.server && schema === home.schema)
  await Promise.all([...rowSites, ...home.isolation === 'database' || isListed ? [] : [home]].map(async (site) => {
    try {
      const server = cluster.server(site.server)
      const role = await cluster.roles.of(server, site.isolation)
      // A table that has lost its policy since the last migration must lose its grant too.
      if (role !== null) {
        await server.transact(
          site,
          `set local lock_timeout = ${settings.lockTimeout}`,
          async (sql) => await syncCommonGrants(sql, settings, site, role)
        )
      }
      for (const { kind, subject, message, cure } of await audit(cluster, site, folders.tenant.migrations)) {
        log.warn({ kind, subject }, `${message}. ${cure}`)
      }
    } catch (err) {
      // One region's outage must not keep the other tenants down.
      if (site.server === DEFAULT_SERVER || !hasCode(err, 'DATABASE_UNAVAILABLE')) throw err
      log.warn({ err, server: site.server }, 'could not check the shared rows on this server')
    }
  }))
}
