// Makes a location ready to be filled: it gets the tables of a level, and none of the rows that a new tenant gets.
import { randomUUID } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { getLocationName, type Location } from '../location.js'
import type { ModuleRunner } from '../migrations/apply/modules.js'
import { toPlaceholder } from '../migrations/apply/row-mode-migrator.js'
import type { Folders } from '../migrations/folders.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import { addRecorded, listTenantRelations } from '../migrations/recorded.js'
import { MigrationRunner } from '../migrations/runner.js'
import type { TenantCopy } from '../placement/copies.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { TenantLocation } from './session.js'
import type { TableRules } from './tables.js'

/** What every step of a transfer works with. */
export interface Environment {
  readonly cluster: Cluster
  readonly folders: Folders
  readonly runModule: ModuleRunner
  readonly log: FastifyBaseLogger
}

export async function readTableRules (
  { cluster, folders }: Pick<Environment, 'cluster' | 'folders'>,
  location: Location
): Promise<TableRules> {
  return { settings: cluster.settings, folders: await addRecorded(cluster, folders, location, ['tenant', 'shared']) }
}

/** The migration runner and the strategies take a placement. This one is never stored. */
export function toUnservedPlacement (location: TenantLocation): PlacementRecord {
  const { tenantId, isolation, server, database, schema } = location
  const state = { incarnation: null, state: 'seeding', adopted: false, attempt: randomUUID() } as const
  return { tenantId, isolation, server, database, schema, ...state }
}

/**
 * Applies all of the folder's migrations but the per-tenant ones. The rows that are about to be copied have had those,
 * and a module could do more than write rows.
 */
export async function createTables ({ cluster, folders, runModule }: Environment, at: PlacementRecord): Promise<void> {
  const forTables = getStrategy(at).sharesTables ? folders : folders.only(({ isPerTenant }) => isPerTenant !== true)
  const runner = new MigrationRunner(cluster, forTables, { runModule })
  for (const target of [...await runner.isCentralUnmigrated() ? [null] : [], [at] as const]) {
    const { error } = await runner.migrate(target, target !== null)
    if (error !== undefined) throw error
  }
}

export async function recordPerTenantMigrations (
  { cluster, folders }: Environment,
  location: TenantLocation
): Promise<void> {
  const migrations = folders.tenant.migrations.filter(({ isPerTenant }) => isPerTenant === true)
  const tables = Ledger.forLocation(cluster, location)
  if (!getStrategy(location).sharesTables) {
    return await tables.write(migrations.map((each) => tables.buildUpsertSql(each)))
  }
  const own = Ledger.forRowTenant(cluster, location)
  await own.write([
    own.buildDeleteSql(),
    ...migrations.flatMap((each) => [tables.buildInsertSql(toPlaceholder(each)), own.buildUpsertSql(each)])
  ])
}

/** Throws if another tenant has, or has had, a schema or a database of this name. */
export async function assertNameFree (cluster: Cluster, location: TenantLocation): Promise<void> {
  if (getStrategy(location).sharesTables) return
  const users = [...await cluster.placements.listAt(location), ...await cluster.copies.listAt(location)]
  if (users.every(({ tenantId }) => tenantId === location.tenantId)) return
  const name = `${location.isolation} name ${quote(getLocationName(location))}`
  throw new TenancyError('CONFLICT', `Another tenant has the ${name}, or had it before a move. Choose another name`)
}

/** Also throws if anything has the name, since a transfer never takes over a schema or a database. */
export async function assertLocationFree (cluster: Cluster, location: TenantLocation): Promise<void> {
  // With role: false this throws for row mode. Any other call would create the role.
  if (cluster.settings.roles[location.isolation] === false) {
    await getStrategy(location).getRole(cluster, cluster.getServer(location.server))
  }
  await assertNameFree(cluster, location)
  await getStrategy(location).assertAvailable(cluster, toUnservedPlacement(location)).catch((error: unknown) => {
    if (!hasCode(error, 'CONFLICT')) throw error
    const subject = `The ${location.isolation} ${quote(getLocationName(location))} on the server ${location.server}`
    throw new TenancyError('CONFLICT', `${subject} exists already. Choose another name`)
  })
}

/** Creates the copy's schema or database and its tables. `onDatabase` is called once the database exists. */
export async function prepareCopy (
  environment: Environment,
  copy: TenantCopy,
  onDatabase: () => Promise<void> = async () => {}
): Promise<void> {
  const { cluster, folders } = environment
  const placement = toUnservedPlacement(copy)
  await assertNameFree(cluster, copy)
  await cluster.setUpDatabase({ server: copy.server, database: null })
  if (copy.database === null) await onDatabase()
  await getStrategy(copy).provision(cluster, placement, {
    listTenantRelations: async () => await listTenantRelations(cluster, folders, copy),
    markDataAsOwn: () => {},
    async setUpDatabase () {
      if (copy.database === null) return
      await cluster.setUpDatabase(copy)
      await onDatabase()
    },
    migrate: async () => await createTables(environment, placement),
    async runPerTenantMigrations () {},
    async seedAndActivate () {
      if (!await cluster.copies.setState(copy, 'creating', 'filling')) throw new Error('The copy has been given up')
      await recordPerTenantMigrations(environment, copy)
    },
    async catchUp () {}
  })
}
