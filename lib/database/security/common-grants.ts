// The common schemas are those that more than one tenant can reach: the shared schemas, and the schema of the row-mode
// tables. There a tenant role gets the shared tables. The role of row tenants also gets the tables that a tenant policy
// protects, and the views that obey those policies. Each role gets the sequences that its inserts need.
import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import type { DatabaseSettings, SharedRelation } from '../settings.js'
import { addRelatedSequences, findProtection, isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { buildKeepTenantDdl } from './keep-tenant.js'
import type { ListedTable } from './shared-table-lists.js'

/** TRUNCATE is never granted, because it ignores policies. */
export const WRITE_PRIVILEGES: readonly string[] = ['SELECT', 'INSERT', 'UPDATE', 'DELETE']

/** If two sessions change the privileges on one object at the same time, one of them fails. */
export const GRANT_LOCK = `select pg_advisory_xact_lock(${toLockKey('grants')})`

export interface GrantRules {
  /** For the role of row tenants: the schema of their tables. */
  readonly rowSchema: string | undefined
  /** Whether to revoke the role's privileges on relations that are neither shared tables nor row-mode tables. */
  readonly closesOtherRelations: boolean
}

interface GrantChange {
  readonly relation: Relation
  readonly privileges: readonly string[]
}

function toSharedPrivileges ({ isWritable }: Pick<SharedRelation, 'isWritable'>): readonly string[] {
  return isWritable ? WRITE_PRIVILEGES : ['SELECT']
}

function toGrantError (cause: unknown, role: string): unknown {
  if (!(cause instanceof PostgresError) || cause.code !== INSUFFICIENT_PRIVILEGE) return cause
  return new TenancyError(
    'BAD_OPTION',
    `The user of url may not change what the role ${quote(role)} can do with a table (${printable(cause.message)}). ` +
      "Make that user the table's owner, or have its owner grant the role exactly what sharedTables lists",
    { cause }
  )
}

/** The entry of the `sharedTables` option that names this relation. */
export function findSharedTable (
  { sharedTables, sharedSchemas }: DatabaseSettings,
  { schema, name }: Pick<Relation, 'schema' | 'name'>
): SharedRelation | undefined {
  return sharedTables.find((shared) =>
    shared.name === name && (shared.schema === undefined ? sharedSchemas.includes(schema) : shared.schema === schema))
}

/**
 * Picks the tables and SQL views that are meant for row tenants, since central tables may be in the same schema. A
 * relation counts if it has a tenant policy, is in the `schema` option, or is among the `migratedNames`.
 */
export function filterTenantRelations (
  settings: DatabaseSettings,
  rowSchema: string,
  migratedNames: ReadonlySet<string>,
  relations: readonly Relation[]
): Relation[] {
  const declared = new Set(settings.declaredRelations.flatMap(({ schema, name }) => schema === undefined ? name : []))
  return relations.filter((relation) =>
    relation.schema === rowSchema &&
    relation.kind !== 'S' &&
    findSharedTable(settings, relation) === undefined &&
    (migratedNames.has(relation.name) || declared.has(relation.name) || findProtection(relation) !== undefined))
}

/** Decides and applies one tenant role's privileges in the common schemas. */
export class CommonGrants {
  readonly settings: DatabaseSettings
  readonly rules: GrantRules
  readonly schemas: readonly string[]
  readonly #kept: readonly ListedTable[]

  constructor (settings: DatabaseSettings, rules: GrantRules, kept: readonly ListedTable[] = []) {
    const named = settings.sharedTables.flatMap(({ schema }) => schema ?? [])
    this.settings = settings
    this.rules = rules
    this.schemas = [...new Set([rules.rowSchema ?? [], settings.sharedSchemas, named].flat())]
    this.#kept = kept
  }

  /** Returns a copy that leaves the role what it has on another release's shared tables. */
  keeping (tables: readonly ListedTable[]): CommonGrants {
    return new CommonGrants(this.settings, this.rules, tables)
  }

  /** Whether the relation may be a row-mode table, but is locked, so that its policies could not be read. */
  isUndecided (relation: Relation): boolean {
    return relation.schema === this.rules.rowSchema && relation.hasUnreadPolicies
  }

  /** Whether the relation is a row-mode table with a tenant policy in force. */
  isRowTable (relation: Relation): boolean {
    return relation.schema === this.rules.rowSchema && findProtection(relation) !== undefined
  }

  /** The relations that the role can reach although it should not, for example through a grant to PUBLIC. */
  findExposed (relations: readonly Relation[]): Relation[] {
    return relations.filter((relation) =>
      (relation.isReachable && this.#decidePrivileges(relation, relations)?.length === 0) ||
      (relation.canBypassPolicies && this.isRowTable(relation)))
  }

  /**
   * Gives the role exactly the privileges that it should have, and throws if a relation is still exposed. It must run
   * in a transaction, and writes only if something differs. With `changedOids` it looks only at those relations.
   * It leaves out those that are undecided. Resolves to the relations that it looked at.
   */
  async sync (sql: ISql, role: string, changedOids?: readonly number[]): Promise<Relation[]> {
    const only = changedOids && await addRelatedSequences(sql, changedOids)
    const list = async (): Promise<Relation[]> =>
      await listRelations(sql, this.schemas, role, { only, skipsLockedPolicies: true })
    let relations = await list()
    const closedSchemas = await sql<Array<{ name: string }>>`
      select nspname::text as name from pg_namespace
      where nspname = any (${[...this.schemas]}::text[]::name[])
        and not has_schema_privilege(${role}::name, oid, 'USAGE')
        and has_schema_privilege(oid, 'USAGE WITH GRANT OPTION')`
    const statements = this.#buildChanges(identifier(role), relations, closedSchemas.map(({ name }) => name))
    if (statements.length > 0) {
      await sql.unsafe(statements.join('; ')).catch((cause: unknown) => { throw toGrantError(cause, role) })
      relations = await list()
    }
    const exposed = this.findExposed(relations).map(({ name }) => quote(name))
    if (exposed.length === 0) return relations
    throw new TenancyError(
      'BAD_OPTION',
      `The role ${quote(role)} can reach ${exposed.join(', ')} without a policy to stop it. ` +
        'Revoke what was granted to PUBLIC or to its other roles, or list the table in sharedTables'
    )
  }

  /** Returns `undefined` for a relation whose privileges are to be left as they are. */
  #decidePrivileges (relation: Relation, all: readonly Relation[]): readonly string[] | undefined {
    const own = this.#decideOwnPrivileges(relation, all)
    if (own === undefined || this.#kept.length === 0) return own
    const kept = this.#kept
      .filter(({ schema, name }) => schema === relation.schema && name === relation.name)
      .flatMap(toSharedPrivileges)
      .filter((privilege) => relation.granted.includes(privilege))
    return [...new Set([...own, ...kept])]
  }

  /** What this process's options call for. */
  #decideOwnPrivileges (relation: Relation, all: readonly Relation[]): readonly string[] | undefined {
    const shared = findSharedTable(this.settings, relation)
    if (shared !== undefined) return toSharedPrivileges(shared)
    if (!this.rules.closesOtherRelations || this.isUndecided(relation)) return undefined
    const isInRowSchema = relation.schema === this.rules.rowSchema
    if (relation.kind !== 'S') {
      return this.isRowTable(relation) || (isInRowSchema && relation.isInvokerView) ? WRITE_PRIVILEGES : []
    }
    // A sequence is granted if the role may insert into a table that uses it.
    const tables = all.filter(({ oid }) => relation.usedBy.includes(String(oid)))
    if (tables.some((table) => this.isUndecided(table))) return undefined
    const isNeeded = tables.length === 0
      ? isInRowSchema
      : tables.some((table) => this.#decidePrivileges(table, all)?.includes('INSERT'))
    return isNeeded ? ['USAGE'] : []
  }

  #buildChanges (quotedRole: string, relations: readonly Relation[], closedSchemas: readonly string[]): string[] {
    const toText = (privileges: readonly string[]): string => privileges.toSorted().join()
    const changes = relations.flatMap((relation): GrantChange[] => {
      const privileges = this.#decidePrivileges(relation, relations)
      const isRight = privileges === undefined || toText(privileges) === toText(relation.granted)
      return isRight ? [] : [{ relation, privileges }]
    })
    const lackingTrigger = relations.filter((each) => this.isRowTable(each) && buildKeepTenantDdl(each).length > 0)
    if (closedSchemas.length + changes.length + lackingTrigger.length === 0) return []
    return [
      // GRANT takes no lock, so it and a migration that alters the table could fail each other. This lock mode
      // prevents that, and does not block reads or writes.
      ...changes
        .filter(({ relation }) => isTable(relation))
        .map(({ relation }) => `lock table only ${toQualifiedName(relation)} in share update exclusive mode`),
      ...lackingTrigger.map((table) => `lock table ${toQualifiedName(table)} in share row exclusive mode`),
      GRANT_LOCK,
      ...lackingTrigger.flatMap(buildKeepTenantDdl),
      ...closedSchemas.map((schema) => `grant usage on schema ${identifier(schema)} to ${quotedRole}`),
      ...changes.flatMap(({ relation, privileges }) => {
        const object = `${relation.kind === 'S' ? 'sequence' : 'table'} ${toQualifiedName(relation)}`
        const grant = privileges.length === 0 ? [] : [`grant ${privileges.join(', ')} on ${object} to ${quotedRole}`]
        return [`revoke all on ${object} from ${quotedRole}`, ...grant]
      })
    ]
  }
}
