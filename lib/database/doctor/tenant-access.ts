// Checks that a tenant can use its tables. The catalogues say which privileges it lacks, and a trial as the tenant
// finds what they do not show, such as a policy that reads a table which the role may not.
import { PostgresError, type ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { toEnterError } from '../executor/errors.js'
import { buildTextQuery, createEnterSql } from '../executor/queries.js'
import { getStrategy } from '../isolation/strategies.js'
import type { Folders } from '../migrations/folders.js'
import { toSearchableText } from '../migrations/script.js'
import { findSharedTable, WRITE_PRIVILEGES } from '../security/common-grants.js'
import { describeMissingAccess, findMissingAccess, listSome, type MissingAccess } from '../security/table-privileges.js'
import { findProtection, isTable, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import type { Problem } from '../types.js'
import type { Subject } from './subjects.js'

export interface Examination extends Subject {
  /** A transaction in the subject's database. */
  readonly sql: ISql
  readonly role: string | null
  /** The user of `url`. */
  readonly owner: string
  /** The subject's tables and SQL views, with their partitions. */
  readonly relations: readonly Relation[]
  readonly sharedRelations: readonly Relation[]
}

const TRIAL_LOCK_TIMEOUT_MS = 100
const TRIAL_RESULT = 'tenancy.doctor_refusals'

/** Each read is rolled back, which frees its locks. Only a refusal counts, and not a missing context or a held lock. */
function buildTrialSql (names: readonly string[]): string {
  return `do ${literal(`
    declare
      relation text;
      refusals text[] := '{}';
    begin
      foreach relation in array array[${names.map(literal).join(', ')}]::text[] loop
        begin
          execute 'select from ' || relation || ' limit 0';
          raise sqlstate 'TN000';
        exception
          when insufficient_privilege then refusals := refusals || (relation || ' (' || sqlerrm || ')');
          when others then null;
        end;
      end loop;
      perform pg_catalog.set_config('${TRIAL_RESULT}', refusals::text, true);
    end`)}`
}

/** Enters the tenant as a request does, and reads each relation. The transaction stays in the tenant's role. */
async function tryAsTenant (
  cluster: Cluster,
  { sql, placement, role, about }: Examination,
  relations: readonly Relation[]
): Promise<Problem[]> {
  const params = [role, cluster.buildSearchPath(placement), placement.tenantId, identifier(placement.schema), '0']
  const enterSql = createEnterSql(cluster.settings.systemSchema)(params.length)
  try {
    await buildTextQuery(sql, enterSql, params)
  } catch (error) {
    const refusal = error instanceof PostgresError ? toEnterError(error, error.index) : undefined
    if (refusal?.code !== 'FST_TENANCY_NOT_PROVISIONED') throw error
    const message = printable(`No statement can run as ${about.subject}: ${(error as Error).message}`)
    return [{ kind: 'no-access', ...about, message, cure: refusal.message }]
  }
  const trialSql = buildTrialSql(relations.map(toQualifiedName))
  await sql.unsafe(`set local lock_timeout = ${TRIAL_LOCK_TIMEOUT_MS}; ${trialSql}`)
  const [{ refusals }] = await sql<[{ refusals: string[] }]>`
    select pg_catalog.current_setting(${TRIAL_RESULT})::text[] as refusals`
  if (refusals.length === 0) return []
  return [{
    kind: 'no-access',
    ...about,
    message: `Postgres refuses ${about.subject} a read of ${listSome(refusals)}`,
    cure: `Grant the role ${quote(role)} what the error names, or list that table in sharedTables`
  }]
}

/** Whether `migrate` would grant all that is missing. It grants a tenant's own tables only once. */
async function isCuredByMigrate (
  { settings }: Cluster,
  { sql, placement }: Examination,
  role: string,
  missing: readonly MissingAccess[]
): Promise<boolean> {
  const needsOthers = ({ lacksPolicy, otherOwner, isSchemaClosed, otherSchemaOwner }: MissingAccess): boolean =>
    lacksPolicy || otherOwner !== null || (isSchemaClosed && otherSchemaOwner !== null)
  if (missing.some(needsOthers)) return false
  const { ownTables } = getStrategy(placement)
  if (ownTables === undefined || missing.every((table) => findSharedTable(settings, table) !== undefined)) return true
  return (await sql.unsafe(`select where ${ownTables.buildIsGrantedSql(placement, role)}`)).count === 0
}

/** Whether the SQL has a REVOKE that names the role, or one whose role is worked out when it runs. */
function mayRevokeFrom (text: string, role: string): boolean {
  return /\brevoke\b/i.test(text) && (text.includes(role) || /\brevoke\b[^;]{0,500}\bfrom\s*(?:%|')/i.test(text))
}

/** It must be the last check in its transaction. */
export async function checkTenantAccess (
  cluster: Cluster,
  folders: Folders,
  examination: Examination
): Promise<Problem[]> {
  const { sql, placement, role, owner, about, relations, sharedRelations } = examination
  // The audit reports the row-mode relations that are closed because nothing protects them.
  const isMeantToBeOpen = (relation: Relation): boolean =>
    !getStrategy(placement).sharesTables || relation.isInvokerView || findProtection(relation) !== undefined
  const wanted = [...relations.filter((each) => !each.isPartition && isMeantToBeOpen(each)), ...sharedRelations]
  if (role === null) return await tryAsTenant(cluster, examination, wanted)

  // A migration may take writes from the role on purpose, to make a table append-only.
  const mayWrite = !folders.tenant.migrations.some((each) => mayRevokeFrom(toSearchableText(each), role))
  const missing = await findMissingAccess(sql, role, wanted.map((relation) => {
    const isWritable = findSharedTable(cluster.settings, relation)?.isWritable ?? (mayWrite && isTable(relation))
    return { oid: relation.oid, privileges: isWritable ? WRITE_PRIVILEGES : ['SELECT'] }
  }))
  if (missing.length === 0) return await tryAsTenant(cluster, examination, wanted)
  const { tables, cure } = describeMissingAccess(missing, role, owner)
  return [{
    kind: 'no-access',
    ...about,
    message: `The role ${quote(role)} of ${about.subject} cannot read or write ${tables}`,
    cure: await isCuredByMigrate(cluster, examination, role, missing) ? 'Run migrate' : cure
  }]
}
