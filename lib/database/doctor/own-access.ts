// Finds the tenants that `upgrade` would change, and the indexes that tenants cannot use whatever it does.
import { identifier } from '../../shared/postgres/quote.js'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findExclusiveRole } from '../isolation/own-access.js'
import { getStrategy } from '../isolation/strategies.js'
import {
  IGNORE_MARK,
  listHidden,
  listIndexedTables,
  type Index,
  type IndexedTable
} from '../security/hidden-indexes.js'
import { hasWork, planTable, type TablePlan } from '../security/lift-policies.js'
import type { Obstacle } from '../security/own-roles.js'
import { listSome } from '../security/table-privileges.js'
import { findProtection } from '../sql/catalogue.js'
import type { Problem } from '../types.js'
import type { Subject } from './subjects.js'
import type { Examination } from './tenant-access.js'

/** The role for which a subject's policies can be lifted. Without one: why not, unless `upgrade` would make it. */
export interface RoleState {
  readonly own?: string | undefined
  readonly obstacle?: Obstacle | undefined
}

const UPGRADE = 'Run upgrade'
const MOVE = 'Or move the tenants that need it to a schema or a database of their own'

const TABLE_CURES: Readonly<Record<NonNullable<TablePlan['obstacle']>, string>> = {
  sharing: 'Or declare the table without sharing',
  policies: "Or remove the table's context, or your own policy",
  forced: 'Or remove FORCE ROW LEVEL SECURITY, and run upgrade',
  partitioned: 'Or use a table without partitions',
  owner: "Or make the user of url the table's owner, and run upgrade",
  labels: "Or delete or relabel the table's rows that have another tenant's id, and run upgrade"
}

/** By what the policy hides. These cures work under any policy. */
const INDEX_CURES: ReadonlyArray<readonly [RegExp, string]> = [
  [/^expression$/, 'If the expression gives text, an integer or a date, index and query a stored generated column'],
  [/^enum_ops$/, 'Make the column text, with a check constraint'],
  [/^numeric_ops$/, 'Store the value as a bigint, such as a number of cents'],
  [/^jsonb/, 'Put the field that you search in a stored generated column, and index and query that'],
  [/pattern_ops$/, 'Query with ~>=~ and ~<~ in place of LIKE, if you do not already'],
  [/./, 'Search in a SECURITY DEFINER function that filters by the tenant column itself']
]

export async function readRoleState (cluster: Cluster, { placement }: Subject): Promise<RoleState> {
  const strategy = getStrategy(placement)
  if (strategy.sharesTables) return {}
  const own = await findExclusiveRole(cluster, strategy, placement)
  if (own !== undefined) return { own }
  if (cluster.ownRoles.appliesTo(placement)) return { obstacle: await cluster.ownRoles.findObstacle(placement) }
  return { obstacle: { reason: `Remove role.${placement.isolation}`, isRoleLacking: false } }
}

/** It names no tenant, so that an index that many tenants have is reported once. */
function toHiddenIndex (table: IndexedTable, { name, hiddenPart }: Index, who: string, otherCure: string): Problem {
  const cure = INDEX_CURES.find(([pattern]) => pattern.test(hiddenPart ?? ''))?.[1]
  const part = hiddenPart === 'expression' ? 'expression' : `operator class ${hiddenPart}`
  return {
    kind: 'hidden-index',
    subject: printable(name),
    message: printable(`${who} cannot search by the ${part} of the index ${name} on ${table.name}, because a policy ` +
      'hides what is not leakproof'),
    cure: `${cure}. ${otherCure}. If tenants need not search by it, run in a migration: ` +
      printable(`comment on index ${identifier(name)} is '${IGNORE_MARK}'`)
  }
}

export async function checkOwnAccess (
  cluster: Cluster,
  { sql, placement, about, relations, role }: Examination,
  { own, obstacle }: RoleState
): Promise<Problem[]> {
  if (role === null) return []
  const oids = relations.filter((relation) => findProtection(relation) !== undefined).map(({ oid }) => oid)
  const schemas = [...new Set(relations.map(({ schema }) => schema))]
  const inSchemas = sql`nspname = any (${schemas}::text[]::name[])`
  const tables = oids.length === 0 ? [] : await listIndexedTables(sql, inSchemas, oids)
  const report = (table: IndexedTable, who: string, otherCure: string): Problem[] =>
    listHidden(table).filter(({ isIgnored }) => !isIgnored).map((index) => toHiddenIndex(table, index, who, otherCure))
  const toOutdated = (message: string): Problem => ({ kind: 'not-upgraded', ...about, message, cure: UPGRADE })

  if (getStrategy(placement).sharesTables) return tables.flatMap((table) => report(table, 'Row tenants', MOVE))
  if (own === undefined) {
    if (obstacle === undefined) return [toOutdated(`${about.subject} has a role that reaches every tenant's schema`)]
    if (obstacle.isRoleLacking) {
      const subject = `the schema tenants of the server ${placement.server}`
      const message = `The own roles of ${subject} can do less than the shared role, which new processes use instead`
      return [{ kind: 'not-upgraded', subject, message, cure: obstacle.reason }]
    }
    const otherCure = `Or give them roles of their own. ${obstacle.reason}. Then run upgrade`
    return tables.flatMap((table) => report(table, 'Tenants that share a role', otherCure))
  }
  const problems: Problem[] = []
  const outdated: string[] = []
  for (const table of tables) {
    const plan = await planTable(sql, table, own, placement.tenantId)
    if (plan.obstacle !== null) problems.push(...report(table, 'Tenants', TABLE_CURES[plan.obstacle]))
    else if (hasWork(plan)) outdated.push(table.name)
  }
  if (outdated.length > 0) problems.push(toOutdated(`${about.subject} cannot use all indexes of ${listSome(outdated)}`))
  if (cluster.ownRoles.appliesTo(placement) && await cluster.ownRoles.isOutdated(sql, placement, own)) {
    problems.push(toOutdated(`The role of ${about.subject} differs from the shared role in its privileges`))
  }
  return problems
}
