// Reads the objects of a tenant's schema, and those that the migrations make in a scratch database.
import type { FastifyBaseLogger } from 'fastify'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { installExtensions } from '../migrations/apply/extensions.js'
import { ScratchDatabase } from '../migrations/check/scratch.js'
import { listObjects } from '../migrations/check/structure.js'
import { chooseTrialIds, createTrialTenant, migrateTrialCentral } from '../migrations/check/trial-tenants.js'
import type { Folders } from '../migrations/folders.js'
import { belongsToOtherLedger } from '../migrations/ledger/other-tools.js'
import { addRecorded } from '../migrations/recorded.js'
import { isSchemaModule, type Extension } from '../migrations/script.js'
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Isolation } from '../types.js'
import { listOwnSchemas } from './tables.js'

/** A phrase for each object. */
export type Objects = ReadonlySet<string>

/** What the migrations have made in a scratch tenant's schema. */
export interface Reference {
  readonly objects: Objects
  readonly schema: string
  /** The folders, with what their schema modules created there. An adopted tenant's ledger does not have that. */
  readonly folders: Folders
}

/** A migration can work out a date when it runs, and write it into a default or a constraint. */
const DATE_LITERAL = /'\d{4}-\d\d-\d\d[\d :.+-]*'(?=::(?:timestamp|date))/g
const DYNAMIC_SQL = /\bexecute\s+(?!function\b|procedure\b|on\b)/i
const SERVER_WIDE =
  /\b(?:alter|create|drop)\s+(?:role|user|group|database|system)\b|\b(?:grant|revoke)\s+\S+\s+(?:to|from)\b/i
const OTHER_DATABASE = /\bdblink|\bforeign\s+(?:table|schema)\b|\b(?:to|from)\s+program\b/i

export interface DriftCheck {
  readonly cluster: Cluster
  readonly folders: Folders
  /** The row-mode relations, as `schema.name`, that have been reported already and are not compared. */
  readonly reported: ReadonlySet<string>
  readonly log: FastifyBaseLogger
}

/** Quotes are dropped, because a name that is built from one schema's may need them where another's does not. */
const normalise = (phrase: string): string => phrase.replaceAll('"', '').replace(DATE_LITERAL, 'DATE')

/** A trial skips statements that would reach beyond its database, but it cannot skip these. */
function mayReachBeyondDatabase (text: string): boolean {
  return OTHER_DATABASE.test(text) || (DYNAMIC_SQL.test(text) && SERVER_WIDE.test(text))
}

/** Partitions are left out, since apps create and drop them as time passes. */
export async function readObjects (check: DriftCheck, placement: PlacementRecord): Promise<Objects> {
  const { cluster, folders, reported } = check
  const { own, common } = folders.getDialect(placement.isolation)
  const { sharesTables } = getStrategy(placement)
  const isIncluded = (name: string): boolean => sharesTables
    ? own.find(name) !== undefined && !reported.has(`${placement.schema}.${name}`)
    : own.find(name) !== undefined || (common.find(name) === undefined && !belongsToOtherLedger(name))
  const prelude = `${cluster.lockTimeoutSql}; ${cluster.buildTenantSettingsSql(placement, placement.tenantId)}`
  return await cluster.getServer(placement.server).withTransaction(placement, prelude, async (sql) => {
    const objects = new Set<string>()
    for (const schema of listOwnSchemas(folders, placement)) {
      const suffix = schema === placement.schema ? '' : ` in the schema ${schema}`
      const found = await listObjects(sql, cluster.settings, schema, { isForOneMode: true })
      for (const { name, phrase } of found) if (isIncluded(name)) objects.add(normalise(phrase) + suffix)
    }
    return objects
  })
}

/** Lists the extensions in the shared schemas that no migration creates, such as those of a hosted service. */
async function listPreinstalledExtensions (
  { cluster, folders }: Pick<DriftCheck, 'cluster' | 'folders'>,
  server: string,
  isolation: Isolation
): Promise<Extension[]> {
  const created = (['shared', 'central', isolation] as const).flatMap((use) => folders.getDialect(use).own.extensions)
  const installed = await cluster.getServer(server).withClient(MAIN_DATABASE, async (sql) =>
    await sql<Array<{ name: string, schema: string }>>`
      select extname::text as name, nspname::text as schema
      from pg_extension e join pg_namespace n on n.oid = extnamespace
      where nspname = any (${[...cluster.settings.sharedSchemas]}::text[]::name[]) order by e.oid`)
  return installed.filter(({ name }) => !created.some((each) => each.name === name)).map(({ name, schema }) => ({
    name,
    schema,
    // Some extensions need a superuser, or work in one database only. The migrations may well not use those.
    isOptional: true,
    toSql: () => `create extension if not exists ${identifier(name)} schema ${identifier(schema)}`
  }))
}

/** Migrates one tenant in a scratch database, and calls `read` before that database is dropped. */
export async function withScratchTenant<T> (
  check: Pick<DriftCheck, 'cluster' | 'folders'>,
  server: string,
  isolation: Isolation,
  read: (scratch: Cluster, placement: PlacementRecord) => Promise<T>
): Promise<T> {
  const { cluster, folders } = check
  const risky = [folders.shared, folders.central, folders.tenant]
    .flatMap(({ migrations }) => migrations).find(({ up }) => mayReachBeyondDatabase(up.text))
  if (risky !== undefined) throw new Error(`The migration ${quote(risky.name)} may change roles or another database`)
  const hasModules = folders.tenant.migrations.some((each) => each.up.moduleExport && !isSchemaModule(each))
  if (hasModules && cluster.settings.roles[isolation] === false) {
    throw new Error('A migration module may create tables, and modules are not run in a scratch database')
  }
  const roles = (['shared', 'central', isolation] as const).flatMap((use) => [...folders.getDialect(use).own.roles])
  const scratch = new ScratchDatabase(cluster, roles, server)
  scratch.checkModuleSql = (text) => {
    if (mayReachBeyondDatabase(text)) throw new Error('A migration module may change roles or another database')
  }
  const trialFolders = folders.forTrial()
  try {
    await scratch.open()
    const extensions = await listPreinstalledExtensions(check, server, isolation)
    await installExtensions(scratch.cluster, { server: DEFAULT_SERVER, database: null }, extensions)
    await migrateTrialCentral(scratch, trialFolders)
    const [id] = chooseTrialIds(folders)
    const placement = await createTrialTenant(scratch, trialFolders, isolation, id, 'A scratch tenant')
    return await read(scratch.cluster, placement)
  } finally {
    await scratch.close()
  }
}

/** The scratch database is on the tenants' own server, because versions of Postgres print definitions differently. */
export async function buildReference (check: DriftCheck, server: string, isolation: Isolation): Promise<Reference> {
  return await withScratchTenant(check, server, isolation, async (cluster, placement) => {
    const folders = await addRecorded(cluster, check.folders, placement)
    return { objects: await readObjects({ ...check, cluster, folders }, placement), schema: placement.schema, folders }
  })
}
