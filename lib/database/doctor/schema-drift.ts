// Finds tenants whose tables differ from what the migrations make. It learns what that is by running the migrations
// in a scratch database. Where it cannot, it compares the tenants with each other.
import { createHash } from 'node:crypto'
import { compareObjects } from '../migrations/check/structure.js'
import { addRecorded } from '../migrations/recorded.js'
import { listSome } from '../security/table-privileges.js'
import type { Problem } from '../types.js'
import { buildReference, readObjects, type DriftCheck, type Objects, type Reference } from './schema-objects.js'
import { checkEach, type Subject } from './subjects.js'

/** The subjects that have the same objects. */
interface Group {
  readonly objects: Objects
  readonly subjects: Subject[]
}

const CURE = 'Look for a change made by hand, or a migration whose guard asks about something that tenants share. ' +
  'Undo the change, or write a new migration that makes all schemas the same'

/** A migration can build an object's name from that of its schema. This gives such objects the reference's names. */
function renameAfterReference (objects: Objects, schema: string, reference: Reference): Objects {
  return new Set([...objects].map((phrase) => {
    const candidates = [phrase, phrase.replace(schema, reference.schema), phrase.replaceAll(schema, reference.schema)]
    return candidates.find((candidate) => reference.objects.has(candidate)) ?? phrase
  }))
}

function compareWithReference (groups: readonly Group[], reference: Reference): Problem[] {
  return groups.flatMap(({ objects, subjects }) => {
    const differences = compareObjects(objects, reference.objects)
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
  const { server, isolation } = first.placement
  // If the tenant cannot be reached, reading its objects reports that.
  const recorded = await addRecorded(check.cluster, check.folders, first.placement).catch(() => check.folders)
  const reference = await buildReference({ ...check, folders: recorded }, server, isolation).catch((err: unknown) => {
    check.log.warn({ err, server, isolation }, 'could not try the migrations, so tenants are compared with each other')
  })

  // Only one copy of each distinct set of objects is kept, however many tenants have it.
  const byChecksum = new Map<string, Group>()
  const groupOf = new Map<Subject, Group>()
  const unreachable = await checkEach(subjects, async (subject) => {
    const own = await readObjects({ ...check, folders: reference?.folders ?? recorded }, subject.placement)
    const objects = reference === undefined ? own : renameAfterReference(own, subject.placement.schema, reference)
    const checksum = createHash('sha256').update(JSON.stringify([...objects].sort())).digest('hex')
    const group = byChecksum.get(checksum) ?? { objects, subjects: [] }
    byChecksum.set(checksum, group)
    groupOf.set(subject, group)
    return []
  })
  for (const subject of subjects) groupOf.get(subject)?.subjects.push(subject)
  const groups = [...new Set(subjects.flatMap((subject) => groupOf.get(subject) ?? []))]

  const drifted = reference === undefined ? compareWithEachOther(groups) : compareWithReference(groups, reference)
  return [...unreachable, ...drifted]
}
