// Finds tenants whose tables differ from what the migrations make. It learns what that is by running the migrations
// in a scratch database. Where it cannot, it compares the tenants with each other.
import { createHash } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import { ScratchDatabase } from '../migrations/check/scratch.js'
import { compareObjects, listObjects } from '../migrations/check/structure.js'
import { chooseTrialIds, createTrialTenant, migrateTrialCentral } from '../migrations/check/trial-tenants.js'
import type { Folders } from '../migrations/folders.js'
import { OTHER_LEDGER_NAMES } from '../migrations/ledger/other-tools.js'
import type { PlacementRecord } from '../placement/placements.js'
import { listSome } from '../security/table-privileges.js'
import type { Isolation, Problem } from '../types.js'
import { checkEach, type Subject } from './subjects.js'
import { listOwnSchemas } from './tables.js'

type Objects = ReadonlySet<string>

/** The subjects that have the same objects. */
interface Group {
  readonly objects: Objects
  readonly subjects: Subject[]
}

const CURE = 'Look for a change made by hand, or a migration whose guard asks about something that tenants share. ' +
  'Undo the change, or write a new migration that makes all schemas the same'

export interface DriftCheck {
  readonly cluster: Cluster
  readonly folders: Folders
  /** The row-mode relations, as `schema.name`, that have been reported already and are not compared. */
  readonly reported: ReadonlySet<string>
  readonly log: FastifyBaseLogger
}

/** Partitions are left out, since apps create and drop them as time passes. */
async function readObjects ({ cluster, folders, reported }: DriftCheck, placement: PlacementRecord): Promise<Objects> {
  const { own, common } = folders.getDialect(placement.isolation)
  const { sharesTables } = getStrategy(placement)
  const isIncluded = (name: string): boolean => sharesTables
    ? own.find(name) !== undefined && !reported.has(`${placement.schema}.${name}`)
    : own.find(name) !== undefined || (common.find(name) === undefined && !OTHER_LEDGER_NAMES.includes(name))
  const prelude = `${cluster.lockTimeoutSql}; ${cluster.buildTenantSettingsSql(placement, placement.tenantId)}`
  return await cluster.getServer(placement.server).withTransaction(placement, prelude, async (sql) => {
    const objects = new Set<string>()
    for (const schema of listOwnSchemas(folders, placement)) {
      const suffix = schema === placement.schema ? '' : ` in the schema ${schema}`
      const found = await listObjects(sql, cluster.settings, schema, { isForOneMode: true })
      for (const { name, phrase } of found) if (isIncluded(name)) objects.add(phrase + suffix)
    }
    return objects
  })
}

/** The scratch database is on the tenants' own server, because versions of Postgres print definitions differently. */
async function buildReference (check: DriftCheck, server: string, isolation: Isolation): Promise<Objects> {
  const { cluster, folders } = check
  const hasModules = folders.tenant.migrations.some(({ up }) => up.moduleExport !== undefined)
  if (hasModules && cluster.settings.roles[isolation] === false) {
    throw new Error('A migration module may create tables, and modules are not run in a scratch database')
  }
  const roles = (['shared', 'central', isolation] as const).flatMap((use) => [...folders.getDialect(use).own.roles])
  const scratch = new ScratchDatabase(cluster, roles, server)
  const trialFolders = folders.forTrial()
  try {
    await scratch.open()
    await migrateTrialCentral(scratch, trialFolders)
    const [id] = chooseTrialIds(folders)
    const placement = await createTrialTenant(scratch, trialFolders, isolation, id, 'A scratch tenant')
    return await readObjects({ ...check, cluster: scratch.cluster }, placement)
  } finally {
    await scratch.close()
  }
}

function compareWithReference (groups: readonly Group[], reference: Objects): Problem[] {
  return groups.flatMap(({ objects, subjects }) => {
    const differences = compareObjects(objects, reference)
    return differences.length === 0
      ? []
      : subjects.map(({ about }): Problem => ({
        kind: 'drifted',
        ...about,
        message: `Unlike what the migrations make, the schema of ${about.subject} ${listSome(differences)}`,
        cure: CURE
      }))
  })
}

/** The larger group is not always the right one, so the problem names both and blames neither. */
function compareWithEachOther (groups: readonly Group[]): Problem[] {
  const [largest, ...others] = groups.toSorted((a, b) => b.subjects.length - a.subjects.length)
  const toNames = ({ subjects }: Group): string => listSome(subjects.map(({ about }) => about.subject))
  if (largest === undefined) return []
  return others.map((group) => ({
    kind: 'drifted',
    subject: `${toNames(group)} and ${toNames(largest)}`,
    message: `The schema of ${toNames(group)} has had the same migrations as that of ${toNames(largest)}, but ` +
      `${listSome(compareObjects(group.objects, largest.objects))}. Either may be wrong, since the migrations could ` +
      'not be tried in a scratch database',
    cure: CURE
  }))
}

/** The subjects must have had all migrations, and have the same server and isolation mode. */
export async function checkSchemaDrift (check: DriftCheck, subjects: readonly Subject[]): Promise<Problem[]> {
  const [first] = subjects
  if (first === undefined || check.folders.tenant.migrations.length === 0) return []
  // Only one copy of each distinct set of objects is kept, however many tenants have it.
  const byChecksum = new Map<string, Group>()
  const groupOf = new Map<Subject, Group>()
  const unreachable = await checkEach(subjects, async (subject) => {
    const objects = await readObjects(check, subject.placement)
    const checksum = createHash('sha256').update(JSON.stringify([...objects].sort())).digest('hex')
    const group = byChecksum.get(checksum) ?? { objects, subjects: [] }
    byChecksum.set(checksum, group)
    groupOf.set(subject, group)
    return []
  })
  for (const subject of subjects) groupOf.get(subject)?.subjects.push(subject)
  const groups = [...new Set(subjects.flatMap((subject) => groupOf.get(subject) ?? []))]

  const { server, isolation } = first.placement
  const reference = await buildReference(check, server, isolation).catch((err: unknown) => {
    check.log.warn({ err, server, isolation }, 'could not try the migrations, so tenants are compared with each other')
  })
  const drifted = reference === undefined ? compareWithEachOther(groups) : compareWithReference(groups, reference)
  return [...unreachable, ...drifted]
}
