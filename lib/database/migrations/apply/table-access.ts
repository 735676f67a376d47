import type { ISql } from 'postgres'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { syncIndexAccess } from '../../isolation/own-access.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { IsolationStrategy } from '../../isolation/strategy.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { listIndexedTables } from '../../security/hidden-indexes.js'
import { buildRestore, buildRestorePolicy, keepFunctionCallable } from '../../security/lift-policies.js'
import { syncOpenPolicies } from '../../security/open-policy.js'
import type { DatabaseSettings } from '../../settings.js'
import { isTable, listRelations } from '../../sql/catalogue.js'
import { OPEN_POLICY } from '../../sql/system-tables.js'
import { buildInventory } from '../rewrite/inventory.js'
import type { Script } from '../script.js'
import type { MigrationEnvironment } from './environment.js'
import { toOids, type LockedRelation } from './locked-relations.js'

/** A part of a migration that has run, and is about to commit. */
export interface FinishedPart {
  readonly statements: readonly string[]
  readonly locked: readonly LockedRelation[]
  /** The position of its migration among the task's scripts. */
  readonly position: number
  readonly endsMigration: boolean
  /** Whether the migration runs in several transactions, so that these locks do not show all that it changed. */
  readonly isInParts: boolean
}

/** What is known of a part before its locks have been read. */
export type SentPart = Omit<FinishedPart, 'locked' | 'position'>

/** GRANT and REVOKE take no locks, so the locks do not show what they changed. */
const CHANGES_GRANTS = /\b(?:grant|revoke)\b/i
const CHANGES_POLICIES = /\bpolicy\b/i
/** What a statement has to say to add or drop an index, to change what one is made of, or to change a policy. */
const CHANGES_INDEXES = /\b(?:index|unique|primary|exclude|constraint|policy|security|type|drop|inherits?)\b/i
/** `DROPS_INDEX` and `BREAKS_INDEX` match a Kysely or Knex module's method calls as well as SQL. */
const DROPS_INDEX = /\bdrop\s*(?:index|constraint|unique|primary)/i
const BREAKS_INDEX = /type\b|\.alter(?:Column)?\(|\bdrop\s+(?:function|routine|extension|collation|operator|domain)/i
/** A migration that looks up the functions to drop also finds the one that lifted policies call. */
const DROPS_LISTED_FUNCTIONS = [/\bdrop\b/i, /\b(?:pg_proc|routines)\b/i]

/** Keeps the tenant role's grants and policies in step with the tables while one task's migrations change them. */
export class TableAccess {
  readonly #cluster: Cluster
  readonly #scripts: readonly Script[]
  readonly #settings: DatabaseSettings
  readonly #placement: PlacementRecord
  readonly #strategy: IsolationStrategy
  readonly #environment: MigrationEnvironment
  readonly #lastPosition: number
  /** For each table, the position of the last script that creates a policy for it. */
  readonly #lastPolicyAt = new Map<string, number>()
  /** The positions after which a table that was left closed has to be checked again. */
  readonly #recheckAfter = new Set<number>()
  #mayHaveChangedIndexes: boolean

  /** `scripts` are those that the task has to run, in order. `previous` was for its earlier plan. */
  constructor (
    cluster: Cluster,
    placement: PlacementRecord,
    environment: MigrationEnvironment,
    scripts: readonly Script[],
    previous?: TableAccess
  ) {
    for (const [position, script] of scripts.entries()) {
      for (const table of buildInventory([script]).tablesWithPolicies) this.#lastPolicyAt.set(table, position)
    }
    this.#cluster = cluster
    this.#scripts = scripts
    this.#mayHaveChangedIndexes = previous !== undefined && previous.#mayHaveChangedIndexes
    this.#settings = cluster.settings
    this.#placement = placement
    this.#strategy = getStrategy(placement)
    this.#environment = environment
    this.#lastPosition = scripts.length - 1
  }

  /** Looks only at the locked relations where that is enough, so that many migrations do not take quadratic time. */
  async update (sql: ISql, part: FinishedPart): Promise<void> {
    const { role } = this.#environment
    if (role === null) await this.#assertNoPolicy(sql, part)
    else if (this.#strategy.sharesTables) await this.#updateGrants(sql, part)
    else await this.#updateOwnTables(sql, part)
  }

  /**
   * Runs before the first migration. A migration may drop an index in order to change a type or drop a function that
   * the index uses. Its companion would then be in the way, so the table loses its companions until `finish`.
   * Lifted policies are restored if a migration may drop the function that they call, since CASCADE would drop them.
   */
  async prepare (sql: ISql): Promise<void> {
    const filter = this.#strategy.ownTables?.getFilter(this.#settings, this.#placement)
    if (filter === undefined || !this.#environment.dialect.own.enablesRowSecurity) return
    const texts = this.#scripts.map(({ text, schemaModuleCode }) => schemaModuleCode ?? text)
    const breaksIndex = [DROPS_INDEX, BREAKS_INDEX].every((pattern) => texts.some((text) => pattern.test(text)))
    const dropsFunctions = texts.some((text) => DROPS_LISTED_FUNCTIONS.every((pattern) => pattern.test(text)))
    if (!breaksIndex && !dropsFunctions) return
    const text = texts.join('\n').toLowerCase()
    const statements = (await listIndexedTables(sql, filter.matchSchema(sql))).flatMap((table) => {
      const isNamed = [table, ...table.indexes].some(({ name }) => text.includes(name.toLowerCase()))
      if (breaksIndex && isNamed) return buildRestore(table)
      return dropsFunctions ? buildRestorePolicy(table) : []
    })
    if (statements.length === 0) return
    this.#mayHaveChangedIndexes = true
    await sql.unsafe(statements.join(';\n'))
  }

  /**
   * Runs after the last migration, outside its transaction, so that companion indexes can be built without blocking
   * writes. A failure costs only speed, so it does not fail the migrations. Provisioning has its own step for this.
   */
  async finish (): Promise<void> {
    const placement = this.#placement
    if (!this.#mayHaveChangedIndexes || placement.state !== 'ready') return
    await syncIndexAccess(this.#cluster, this.#strategy, placement).catch((err: unknown) => {
      const message = 'the migrations ran, but the tenant may be unable to use some of its indexes; run upgrade'
      this.#cluster.app.log?.warn({ err, tenantId: placement.tenantId }, message)
    })
  }

  /**
   * Opens the tenant's own tables that have row security and no policy. A table stays closed if a migration after
   * `position` creates a policy for it.
   */
  async openTables (sql: ISql, position = -1, only?: readonly number[]): Promise<void> {
    const { role } = this.#environment
    const filter = this.#strategy.ownTables?.getFilter(this.#settings, this.#placement)
    if (role === null || filter === undefined) return
    const staysClosed = (table: string): boolean => {
      const policyAt = this.#lastPolicyAt.get(table) ?? -1
      if (policyAt > position) this.#recheckAfter.add(policyAt)
      return policyAt > position
    }
    const options = { tenantId: this.#placement.tenantId, role, filter, only, staysClosed }
    if (await syncOpenPolicies(sql, options)) await this.#cluster.ownRoles.syncSchema(sql, this.#placement)
  }

  async #updateOwnTables (sql: ISql, part: FinishedPart): Promise<void> {
    // The statements of a part that ran outside a transaction are not among these.
    const script = part.isInParts && part.endsMigration ? this.#scripts[part.position] : undefined
    const texts = script === undefined ? part.statements : [...part.statements, script.schemaModuleCode ?? script.text]
    const mentions = (pattern: RegExp): boolean => texts.some((text) => pattern.test(text))
    if (part.endsMigration) await this.#updateOpenPolicies(sql, part)
    if (this.#environment.dialect.own.enablesRowSecurity) this.#mayHaveChangedIndexes ||= mentions(CHANGES_INDEXES)
    if (this.#placement.state !== 'ready') return
    const filter = this.#strategy.ownTables?.getFilter(this.#settings, this.#placement)
    if (filter !== undefined && mentions(CHANGES_GRANTS)) await keepFunctionCallable(sql, filter)
    if (mentions(CHANGES_GRANTS) || mentions(CHANGES_POLICIES)) {
      await this.#cluster.ownRoles.syncSchema(sql, this.#placement)
    }
  }

  async #updateGrants (sql: ISql, part: FinishedPart): Promise<void> {
    const { statements, locked, position, endsMigration } = part
    const { systemSchema } = this.#settings
    const isLastPart = endsMigration && position === this.#lastPosition
    const changed = locked.filter(({ kind, schema }) => kind !== 'i' && schema !== null && schema !== systemSchema)
    if (isLastPart || statements.some((text) => CHANGES_GRANTS.test(text))) await this.#environment.syncGrants(sql)
    else if (changed.length > 0) await this.#environment.syncGrants(sql, toOids(changed))
  }

  async #updateOpenPolicies (sql: ISql, { locked, position, isInParts }: FinishedPart): Promise<void> {
    const { enablesRowSecurity } = this.#environment.dialect.own
    const altered = locked
      .filter(isTable)
      .filter(({ isExclusive, hasRowSecurity }) => isExclusive && (hasRowSecurity === true || enablesRowSecurity))
    if ((isInParts && enablesRowSecurity) || this.#recheckAfter.has(position)) await this.openTables(sql, position)
    else if (altered.length > 0) await this.openTables(sql, position, toOids(altered))
  }

  /** Without a tenant role, statements run as the tables' owner, for whom a policy would silently do nothing. */
  async #assertNoPolicy (sql: ISql, { locked, endsMigration, isInParts }: FinishedPart): Promise<void> {
    const { schema } = this.#placement
    const oids = endsMigration && isInParts
      ? (await listRelations(sql, [schema], null)).map(({ oid }) => oid)
      : toOids(locked.filter(isTable))
    if (oids.length === 0) return
    const [table] = await sql<Array<{ name: string }>>`
      select polrelid::regclass::text as name from pg_policy join pg_class c on c.oid = polrelid
      where polrelid = any (${oids}::oid[]) and polname <> ${OPEN_POLICY}
        and relnamespace = to_regnamespace(quote_ident(${schema}))
      limit 1`
    if (table === undefined) return
    throw new Error(`The table ${quote(table.name)} has a policy, which the owner would ignore. Remove role: false`)
  }
}
