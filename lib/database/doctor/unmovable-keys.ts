// Finds the keys that would collide when a tenant's rows arrive in the row-mode tables from somewhere else.
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Folders } from '../migrations/folders.js'
import { isAcrossTenants, listUniqueKeys, type UniqueKey } from '../transfer/constraints.js'
import { HOW_TO_MAKE_KEY_MOVABLE } from '../transfer/other-rows.js'
import { readTableRules } from '../transfer/prepare.js'
import { listFilledColumns } from '../transfer/sequences.js'
import { Session } from '../transfer/session.js'
import { readTenantObjects, toLabel, type TenantTable } from '../transfer/tables.js'
import type { Problem } from '../types.js'
import { checkEach, groupBy, type Subject } from './subjects.js'

/** The problem names no tenant, so it is the same wherever the table is found. */
function toProblem (table: TenantTable, keys: readonly UniqueKey[]): Problem {
  const names = keys.map(({ name }) => quote(name)).sort().join(', ')
  return {
    kind: 'unmovable-key',
    subject: printable(toLabel(table)),
    message: `The table ${quote(toLabel(table))} has a key that a sequence fills and that lacks the tenant column, ` +
      `so a tenant that is moved or imported into row mode can collide with the others: ${names}`,
    cure: HOW_TO_MAKE_KEY_MOVABLE
  }
}

/** A key that no sequence fills is left to the check for `cross-tenant-unique`, which skips the ones found here. */
async function checkSubject (cluster: Cluster, folders: Folders, { placement }: Subject): Promise<Problem[]> {
  const rules = await readTableRules({ cluster, folders }, placement)
  return await Session.use(cluster, placement, undefined, async (session) => {
    await session.begin('read committed')
    const { tables } = await readTenantObjects(session.sql, placement, rules)
    const filled = await listFilledColumns(session, tables)
    const keys = (await listUniqueKeys(session.sql, tables)).filter((key) =>
      isAcrossTenants(key) && filled.some(({ table, column }) => table === key.table && key.columns.includes(column)))
    return [...new Set(keys.map(({ table }) => table))]
      .map((table) => toProblem(table, keys.filter((key) => key.table === table)))
  })
}

/** The subjects must have had all migrations. They then have the same keys, so one of each mode is examined. */
export async function checkUnmovableKeys (
  cluster: Cluster,
  folders: Folders,
  subjects: readonly Subject[]
): Promise<Problem[]> {
  const samples = groupBy(subjects, ({ isolation }) => isolation).flatMap((group) => group.slice(0, 1))
  return await checkEach(samples, async (subject) => await checkSubject(cluster, folders, subject))
}
