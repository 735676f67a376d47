// Takes the rows of an older archive through the migrations that they lack. They are loaded into a temporary schema or
// database that has the archive's level, are migrated there, and are then read like any other dump.
import { randomBytes } from 'node:crypto'
import type { DatabaseDump, TransferContext } from '../../core/transfer-types.js'
import { TenancyError } from '../../shared/errors.js'
import { getStrategy } from '../isolation/strategies.js'
import { MigrationRunner } from '../migrations/runner.js'
import type { TenantCopy } from '../placement/copies.js'
import { settleCopy } from './cleanup.js'
import { refused } from './errors.js'
import type { Level } from './migration-level.js'
import { Loader } from './load.js'
import type { Locks } from './locks.js'
import { prepareCopy, readTableRules, toUnservedPlacement, type Environment } from './prepare.js'
import { Session, type TenantLocation } from './session.js'
import { openDump } from './snapshot.js'
import { isSameName, readTenantObjects } from './tables.js'

const CURE = 'Correct the migration, or import the archive with the release of the app that made it'

export interface Upgrade {
  readonly dump: DatabaseDump
  /** Where the rows are meant to go, and its level. */
  readonly target: TenantLocation
  readonly level: Level
}

function atLevel (environment: Environment, level: Level): Environment {
  const names = new Set(level.map(({ name }) => name))
  return { ...environment, folders: environment.folders.only(({ name }) => names.has(name)) }
}

/** Calls the work with the migrated rows. `locks` must hold the tenant's lock. */
export async function withUpgradedDump (
  environment: Environment,
  { dump, target, level }: Upgrade,
  locks: Locks,
  context: TransferContext,
  work: (dump: DatabaseDump) => Promise<void>
): Promise<void> {
  const { cluster, log } = environment
  const { tenantId, server } = target
  const isolation = getStrategy(target).sharesDatabase ? 'schema' : 'database'
  const name = `${cluster.settings.prefix}staging--${randomBytes(8).toString('hex')}`
  const location = await getStrategy({ isolation }).locate(cluster, { server, name, adopt: false })
  const copy = await cluster.copies.add(tenantId, location)
  try {
    await migrateCopy(environment, copy, dump, level, context)
    const rules = await readTableRules(atLevel(environment, level), copy)
    await Session.use(cluster, copy, context.signal, async (session) => {
      await session.begin('repeatable read')
      const objects = await readTenantObjects(session.sql, copy, rules)
      // The row-mode tables have their own rows of a table that is no tenant's, such as a list of countries.
      const tables = objects.tables.filter((table) => !getStrategy(target).sharesTables ||
        table.tenantColumn !== undefined || dump.manifest.tables.some((each) => isSameName(each, table)))
      await work(await openDump(session, { ...objects, tables }, level))
    })
  } finally {
    context.report({ step: 'cleaning' })
    await locks.assertTenantLocked().then(async () => await settleCopy(cluster, copy.id)).catch((err: unknown) => {
      log.warn({ err, tenantId }, 'could not drop the tables in which an archive was migrated; will try again')
    })
  }
}

async function migrateCopy (
  environment: Environment,
  copy: TenantCopy,
  dump: DatabaseDump,
  level: Level,
  context: TransferContext
): Promise<void> {
  const { cluster, runModule } = environment
  const old = atLevel(environment, dump.manifest.migrations)
  context.report({ step: 'creating' })
  await prepareCopy(old, copy).catch((cause: unknown) => {
    if (!(cause instanceof TenancyError) || cause.statusCode !== 500) throw cause
    const problem = `The archive is older, and a ${copy.isolation} to migrate it in could not be made`
    throw refused(`${problem}. ${cause.message}`, cause)
  })
  const rules = await readTableRules(old, copy)
  await Session.use(cluster, copy, context.signal, async (session) => {
    const loader = await Loader.create(session, rules, dump, context)
    await session.transaction('read committed', async () => await loader.load(dump))
  })
  context.report({ step: 'migrating' })
  const runner = new MigrationRunner(cluster, atLevel(environment, level).folders, { runModule })
  const { error } = await runner.migrate([toUnservedPlacement(copy)])
  if (error !== undefined) throw refused(`The archive's rows cannot be migrated. ${error.message}. ${CURE}`, error)
}
