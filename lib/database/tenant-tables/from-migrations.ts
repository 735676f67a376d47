// Reads the tables that the app's migrations make in a scratch database. The app needs no tenant for this.
import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import { withScratchTenant } from '../doctor/schema-objects.js'
import { Folders } from '../migrations/folders.js'
import { addRecorded } from '../migrations/recorded.js'
import type { PlacementRecord } from '../placement/placements.js'
import { findSharedTable } from '../security/common-grants.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Isolation } from '../types.js'
import { readCatalogue, type Catalogue } from './catalogue.js'
import type { Source } from './types.js'

const USE_URL = 'Pass --url with a database that has the tables'

interface Migrated {
  readonly catalogue: Catalogue
  /** With what their modules created. */
  readonly folders: Folders
}

async function readTenant (scratch: Cluster, folders: Folders, placement: PlacementRecord): Promise<Migrated> {
  const prelude = scratch.buildTenantSettingsSql(placement, placement.tenantId)
  return {
    catalogue: await scratch.central.withTransaction(placement, prelude, (sql) => readCatalogue(sql, placement.schema)),
    folders: await addRecorded(scratch, folders, placement)
  }
}

async function migrateAndRead (cluster: Cluster, folders: Folders): Promise<Migrated> {
  const { isolation } = cluster.settings
  const readIn = async (mode: Isolation): Promise<Migrated> =>
    await withScratchTenant({ cluster, folders }, DEFAULT_SERVER, mode, async (scratch, placement) =>
      await readTenant(scratch, folders, placement))
  // A schema tenant is tried first. Its tables are apart from the central ones, and unlike a row tenant it can run a
  // per-tenant migration on a table that has no policy yet.
  return isolation === 'row' ? await readIn('schema').catch(async () => await readIn('row')) : await readIn(isolation)
}

export async function readFromMigrations (cluster: Cluster): Promise<Source> {
  const { settings } = cluster
  const folders = await Folders.read(settings)
  if (folders.tenant.migrations.length === 0) {
    throw new TenancyError('UNSUPPORTED', `The database plugin has no migrations to read tables from. ${USE_URL}`)
  }
  const { catalogue, folders: recorded } = await migrateAndRead(cluster, folders).catch((cause: unknown) => {
    const message = `The migrations could not be run in a scratch database. ${USE_URL}, or mend the cause`
    throw new TenancyError('MIGRATION_FAILED', message, { cause })
  })
  const common = new Set([recorded.central, recorded.shared].flatMap((folder) => [...recorded.listRelations(folder)]))
  const reserved = new Map<number, string>()
  for (const table of catalogue.tables.values()) {
    if (findSharedTable(settings, table) !== undefined) reserved.set(table.oid, 'is in sharedTables')
    else if (common.has(table.name) && !recorded.tenantRelations.has(table.name)) {
      reserved.set(table.oid, 'comes from centralMigrations or sharedMigrations')
    }
  }
  return {
    catalogue,
    reserved,
    missingTableAdvice: "The tenants' migrations were read. Add one that creates the table, or pass --url"
  }
}
