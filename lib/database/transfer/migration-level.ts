// A tenant's level is the set of migrations that it has had. Rows can be copied only between equal levels.
import type { DatabaseManifest } from '../../core/transfer-types.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import type { Location } from '../location.js'
import { PLACEHOLDER_CHECKSUM } from '../migrations/apply/row-mode-migrator.js'
import type { Folders } from '../migrations/folders.js'
import { Ledger, type LedgerEntry } from '../migrations/ledger/ledger.js'
import type { Migration } from '../migrations/script.js'
import { refused } from './errors.js'
import type { TenantLocation } from './session.js'

/** Repeatable migrations are not part of a level, since they follow their file's current text. */
export type Level = DatabaseManifest['migrations']

export const getFolderLevel = ({ tenant }: Folders): Migration[] =>
  tenant.migrations.filter(({ isRepeatable }) => isRepeatable !== true)

/** The names of the migrations in `level` that `other` lacks. */
function listMissing (level: Level, other: Level): string[] {
  const names = new Set(other.map(({ name }) => name))
  return level.map(({ name }) => name).filter((name) => !names.has(name))
}

function toLevel (entries: readonly LedgerEntry[], { tenant }: Folders): Level {
  const partial = entries.find(({ isApplied }) => !isApplied)
  if (partial !== undefined) {
    throw refused(`The migration ${quote(partial.name)} is only partly applied to the tenant. Run migrate to finish it`)
  }
  const positions = new Map(tenant.migrations.map(({ name }, index) => [name, index]))
  const toPosition = ({ name }: LedgerEntry): number => positions.get(name) ?? positions.size
  return entries
    .filter((entry) => tenant.migrations[toPosition(entry)]?.isRepeatable !== true && !tenant.skipped.has(entry.name))
    .toSorted((one, other) => toPosition(one) - toPosition(other))
    .map(({ name, checksum }) => ({ name, checksum }))
}

async function readTableEntries (cluster: Cluster, location: Location): Promise<LedgerEntry[]> {
  const entries = await Ledger.forLocation(cluster, location).read()
  return entries.filter(({ checksum }) => checksum !== PLACEHOLDER_CHECKSUM)
}

export async function readLevel (cluster: Cluster, folders: Folders, location: TenantLocation): Promise<Level> {
  const own = getStrategy(location).sharesTables ? await Ledger.forRowTenant(cluster, location).read() : []
  return toLevel([...await readTableEntries(cluster, location), ...own], folders)
}

/** Throws unless the level is that of this release's folder. `subject` starts the message. */
export function assertCurrent (subject: string, level: Level, expected: Level): void {
  const [[pending], [unknown]] = [listMissing(expected, level), listMissing(level, expected)]
  if (unknown !== undefined) {
    throw refused(`${subject} had the migration ${quote(unknown)}, which this app lacks. Use the release that has it`)
  }
  if (pending !== undefined) throw refused(`${subject} not had the migration ${quote(pending)}. Run migrate first`)
}

export async function assertRowTablesCurrent (cluster: Cluster, folders: Folders, location: Location): Promise<void> {
  const expected = getFolderLevel(folders).filter(({ isPerTenant }) => isPerTenant !== true)
  const level = toLevel(await readTableEntries(cluster, location), folders)
  assertCurrent(`The row-mode tables on the server ${location.server} have`, level, expected)
}

/** Lists the migrations that take an archive's rows to the target's level. Throws if there are no such migrations. */
export function listForwardMigrations (archived: Level, target: Level, folders: Folders): string[] {
  const known = getFolderLevel(folders)
  const [newer] = listMissing(archived, target)
  if (newer !== undefined) {
    const cure = known.some(({ name }) => name === newer)
      ? 'the tenant has not had. Run migrate first'
      : 'this app lacks. Use a release of the app that has it'
    throw refused(`The archive was made after the migration ${quote(newer)}, which ${cure}`)
  }
  const forward = listMissing(target, archived)
  const [lost] = forward.length === 0 ? [] : listMissing(target, known)
  if (lost === undefined) return forward
  throw refused(
    `The archive is older than the tenant, and migrating it takes ${quote(lost)}, which this app lacks. ` +
      'Use a release of the app that has it'
  )
}
