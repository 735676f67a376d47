import { PostgresError } from 'postgres'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { toRefusal } from '../../executor/errors.js'
import { getStrategy } from '../../isolation/strategies.js'
import { explainUndefinedName, findUndefinedName } from '../../security/hidden-extensions.js'
import { INSUFFICIENT_PRIVILEGE } from '../../sql/error-codes.js'
import { isSchemaModule, type Migration } from '../script.js'
import { toDriverError } from './module-session.js'
import type { MigrationTask } from './task.js'

const NOT_NULL_VIOLATION = '23502'
const UNSAFE_NEW_ENUM_VALUE = '55P04'

function findModuleCure ({ settings }: Cluster, migration: Migration, cause: unknown): string | undefined {
  if (!isSchemaModule(migration)) {
    const mayNeedClient = migration.up.moduleExport !== undefined && settings.createMigrationClient === undefined &&
      cause instanceof TypeError && / is not a function$/.test(cause.message)
    return mayNeedClient ? 'If it is a migration of Kysely or Knex, set the option migrationClient' : undefined
  }
  if (cause instanceof TypeError) return 'If it is a data module and needs a scope, export migrationClient = false'
  if (Object(cause).code !== UNSAFE_NEW_ENUM_VALUE) return undefined
  return 'To use an enum value in the module that adds it, export config = { transaction: false }'
}

function findCure ({ placement, isNew }: MigrationTask, migration: Migration, cause: unknown): string | undefined {
  const { code, column_name: column } = Object(cause) as Record<string, unknown>
  const isPerTenant = migration.isPerTenant === true
  const isSql = migration.up.moduleExport === undefined
  if (isPerTenant && isSql && hasCode(toRefusal(cause), 'NO_CONTEXT')) {
    return 'One of its tables requires a context. Write it as a module, which can call withContext() for each'
  }
  if (placement === undefined || !getStrategy(placement).sharesTables) return undefined
  if (isPerTenant && isNew === true) {
    return 'A new row tenant runs it against the tables as they are today. If new tenants do not need it, ' +
      (isSql ? 'add existing-only to its marker' : 'export newTenants = false')
  }
  if (isPerTenant || code !== NOT_NULL_VIOLATION || column !== 'tenant_id') return undefined
  if (!isSql) return 'To insert rows for each tenant, use a data module, which exports migrationClient = false'
  return 'To insert rows for each tenant, put the statement in a migration with the line "-- tenancy:per-tenant"'
}

/** For failures that come from how the server is set up: who owns a schema, and where the extensions are. */
async function findHostingCure (
  cluster: Cluster,
  { placement, environment }: MigrationTask,
  migration: Migration,
  cause: unknown
): Promise<string | undefined> {
  const role = migration.isPerTenant === true ? environment.role : null
  if (role === null && cause instanceof PostgresError && isOwnershipError(cause)) {
    return 'The user of url must own the tables that it changes, and have USAGE and CREATE on their schema'
  }
  const name = findUndefinedName(Object(cause).cause ?? cause)
  if (name === undefined || placement === undefined) return undefined
  return await explainUndefinedName(cluster, placement, role, name)
}

/** The rows that a move has left in the row-mode tables get no per-tenant migrations, and so may break a new rule. */
async function findKeptRowsCure (
  cluster: Cluster,
  { placement }: MigrationTask,
  migration: Migration,
  cause: unknown
): Promise<string | undefined> {
  const isViolation = cause instanceof PostgresError && /^2[23]/.test(cause.code) && migration.isPerTenant !== true
  if (!isViolation || placement === undefined || !getStrategy(placement).sharesTables) return undefined
  const [copy] = await cluster.copies.listAt(placement).catch(() => [])
  if (copy === undefined) return undefined
  return `The tables also hold the old rows of the tenant ${quote(copy.tenantId)}, which has moved. ` +
    'If those are the cause, run drop-source for that tenant'
}

/** Postgres skips a schema that the user may not use, and then has none to create a table in. */
function isOwnershipError ({ code, routine, message }: PostgresError): boolean {
  if (code !== INSUFFICIENT_PRIVILEGE) return routine === 'RangeVarGetCreationNamespace'
  return /for schema|owner of (?:table|relation)/.test(message)
}

/** Builds the error to report for a failed task. `migration` is the one that was running, if any. */
export async function explainFailure (
  cluster: Cluster,
  task: MigrationTask,
  migration: Migration | undefined,
  cause: unknown
): Promise<TenancyError> {
  if (cause instanceof TenancyError && (migration === undefined || hasCode(cause, 'BAD_MIGRATION'))) return cause
  if (migration === undefined) {
    return new TenancyError('MIGRATION_FAILED', 'The ledger of migrations could not be used', { cause })
  }
  const cure = findModuleCure(cluster, migration, cause) ?? findCure(task, migration, toDriverError(cause)) ??
    await findHostingCure(cluster, task, migration, toDriverError(cause)) ??
    await findKeptRowsCure(cluster, task, migration, toDriverError(cause))
  const message = `The migration ${quote(migration.name)} failed${cure === undefined ? '' : `. ${cure}`}`
  return new TenancyError('MIGRATION_FAILED', message, { cause })
}
