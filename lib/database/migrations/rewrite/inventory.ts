// Works out from the text of some scripts what they create: objects, schemas, roles, routines, policies and extensions.
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toWord } from '../../sql/words.js'
import type { Extension, Script } from '../script.js'
import {
  findBody,
  findRoutineName,
  iterateScript,
  parseParameters,
  splitCommands,
  type Body,
  type Command
} from './commands.js'
import { describeCommittingCode, hasCommit, type CommittingCode } from './committing.js'
import { isCompleteCreateExtension, parseExtension } from './extension-statements.js'
import { StringClassifier, type ClassifiedParameter } from './string-classifier.js'
import { isInPublic, isNew, parseTargets, TargetReader, type Target } from './targets.js'

export interface CreatedObject {
  /** Whether the object is a table or an SQL view. */
  readonly isTable: boolean
  /** Whether the object is created as `public.name`, and not with a bare name. */
  readonly isQualified: boolean
}

export interface Routine {
  readonly parameters: readonly ClassifiedParameter[]
  /** Present for a procedure that commits. */
  readonly committing?: CommittingCode
}

/** The key in `policyCounts` for a table whose name is known only when the SQL runs. */
const UNKNOWN_TABLE = ''

/** What some scripts create. It is read from their text, so it does not depend on which have been applied. */
export class Inventory {
  /** The objects that are created or renamed, unqualified or in `public`, even by dynamic SQL or a routine's body. */
  readonly objects = new Map<string, CreatedObject>()
  /** The permanent tables and SQL views among `objects` that the scripts' own statements and DO blocks create. */
  readonly relations = new Set<string>()
  /** The schemas other than `public` that are created, or that hold an object that a command targets. */
  readonly schemas = new Set<string>()
  /** The objects that are created in those schemas, as `schema.name`. */
  readonly commonTables = new Set<string>()
  /** The tables that a policy is created for. */
  readonly tablesWithPolicies = new Set<string>()
  readonly roles = new Set<string>()
  readonly routines = new Map<string, Routine>()
  readonly extensions: Extension[] = []
  /** For each table whose row security or policies are changed: the policies created minus those dropped. */
  readonly policyCounts = new Map<string, number>()
  /** Whether any script mentions ROW LEVEL SECURITY, or is a schema module, which may. */
  enablesRowSecurity = false

  /** Whether some table may end up with row security and no policy. */
  get mayLackPolicy (): boolean {
    if (!this.enablesRowSecurity) return false
    return this.policyCounts.has(UNKNOWN_TABLE) || [...this.policyCounts.values()].some((count) => count <= 0)
  }

  countPolicies (table: string, change: number): void {
    this.policyCounts.set(table, (this.policyCounts.get(table) ?? 0) + change)
  }

  add (name: string, { isTable, isQualified }: CreatedObject): void {
    const known = this.objects.get(name)
    this.objects.set(name, {
      isTable: isTable || known?.isTable === true,
      isQualified: isQualified || known?.isQualified === true
    })
  }

  merge (other: Inventory): this {
    for (const [name, object] of other.objects) this.add(name, object)
    for (const key of ['relations', 'schemas', 'commonTables', 'tablesWithPolicies', 'roles'] as const) {
      for (const name of other[key]) this[key].add(name)
    }
    for (const [name, routine] of other.routines) this.routines.set(name, routine)
    for (const [table, count] of other.policyCounts) this.countPolicies(table, count)
    this.extensions.push(...other.extensions)
    this.enablesRowSecurity ||= other.enablesRowSecurity
    return this
  }

  /**
   * Finds an object by name. Postgres names implicit sequences and indexes after their table, so a name such as
   * `notes_id_seq` finds the table `notes`.
   */
  find (name: string): CreatedObject | undefined {
    const known = this.objects.get(name)
    if (known !== undefined || !/_(?:seq|pkey|key|idx)\d*$/.test(name)) return known
    const tables = [...name.matchAll(/_/g)].map(({ index }) => this.objects.get(name.slice(0, index)))
    return tables.findLast((table) => table?.isTable)
  }
}

const inventories = new WeakMap<Script, Inventory>()

/** `isAsWritten` is false for dynamic SQL and for a routine's body. */
function recordTargets (inventory: Inventory, targets: readonly Target[], isAsWritten: boolean): void {
  for (const target of targets) {
    const { schema, name, action, kind } = target
    if (isInPublic(target)) {
      if (!isNew(target)) continue
      inventory.add(name, { isTable: kind === 'table', isQualified: schema === 'public' })
      if (isAsWritten && kind === 'table') inventory.relations.add(name)
    } else if (schema !== undefined && schema !== 'pg_temp') {
      inventory.schemas.add(schema)
      if (action === 'create') inventory.commonTables.add(`${schema}.${name}`)
    }
  }
}

function recordExtension (inventory: Inventory, command: Command): void {
  const extension = parseExtension(command)
  if (extension !== undefined) inventory.extensions.push(extension)
}

function recordSchemaOrRole (inventory: Inventory, { tokens }: Command): void {
  const cursor = new Cursor(tokens)
  if (cursor.take('create schema if not exists', 'create schema')) {
    inventory.schemas.add(readName(tokens[cursor.at]) ?? '')
  } else if (cursor.take('create role', 'create user', 'create group')) {
    inventory.roles.add(readName(tokens[cursor.at]) ?? '')
  }
}

const mentionsSecurity = (tokens: readonly Token[]): boolean => tokens.some((token) => toWord(token) === 'security')

function recordPolicies (inventory: Inventory, { tokens, isNested }: Command, targets: readonly Target[]): void {
  const table = targets[0]?.name ?? UNKNOWN_TABLE
  const cursor = new Cursor(tokens)
  if (cursor.take('create policy')) {
    inventory.tablesWithPolicies.add(table)
    // Nested code may never run, so a policy that it creates does not count.
    inventory.countPolicies(table, isNested ? 0 : 1)
  } else if (cursor.take('drop policy')) {
    inventory.countPolicies(table, -1)
  } else if (cursor.take('alter') && mentionsSecurity(tokens)) {
    inventory.countPolicies(table, 0)
  }
}

/** `reader` is given for commands that run as they are written, and not for dynamic SQL or a routine's body. */
function recordCommand (inventory: Inventory, command: Command, reader: TargetReader | undefined): void {
  const targets = reader === undefined ? parseTargets(command) : reader.read(command)
  recordTargets(inventory, targets, reader !== undefined)
  if (reader !== undefined) recordExtension(inventory, command)
  recordSchemaOrRole(inventory, command)
  recordPolicies(inventory, command, targets)
  const body = findBody(command.tokens)
  if (body !== undefined) recordBody(inventory, command, body, body.isRoutine ? undefined : reader)
}

/** `reader` is given if the body runs as part of the migration. */
function recordBody (inventory: Inventory, { tokens }: Command, body: Body, reader: TargetReader | undefined): void {
  const commands = splitCommands(body.text)
  for (const command of commands) recordCommand(inventory, command, reader)
  const classifier = new StringClassifier(commands)
  for (const command of classifier.listDynamicSql().flatMap(splitCommands)) {
    recordCommand(inventory, command, undefined)
    if (mentionsSecurity(command.tokens)) inventory.countPolicies(UNKNOWN_TABLE, 0)
    if (reader !== undefined && isCompleteCreateExtension(command.tokens)) recordExtension(inventory, command)
  }
  if (!body.isRoutine) return
  inventory.routines.set(parseRoutineName(tokens), {
    parameters: parseParameters(tokens).map((parameter, index) => ({
      name: parameter.name,
      usage: classifier.findParameterUsage(parameter, index)
    })),
    ...hasCommit(commands) && { committing: describeCommittingCode(commands) }
  })
}

function parseRoutineName (tokens: readonly Token[]): string {
  const at = findRoutineName(tokens)?.at ?? 0
  return readName(tokens[tokens[at + 1]?.text === '.' ? at + 2 : at]) ?? ''
}

function getScriptInventory (script: Script): Inventory {
  const known = inventories.get(script)
  if (known !== undefined) return known
  const inventory = new Inventory()
  const reader = new TargetReader()
  for (const { tokens } of iterateScript(script)) recordCommand(inventory, { tokens, isNested: false }, reader)
  inventory.schemas.delete('public')
  inventory.enablesRowSecurity = /\brow\s+level\s+security\b/i.test(script.text) ||
    script.schemaModuleCode !== undefined
  inventories.set(script, inventory)
  return inventory
}

/** Merges the inventories of the scripts. Each script's own inventory is cached, so it is parsed only once. */
export function buildInventory (scripts: Iterable<Script>): Inventory {
  const merged = new Inventory()
  for (const script of scripts) merged.merge(getScriptInventory(script))
  return merged
}

/** The names of the permanent tables and SQL views that the scripts create, or rename something to. */
export function listRelationNames (scripts: Iterable<Script>): Set<string> {
  return new Set([...scripts].flatMap((script) => [...getScriptInventory(script).relations]))
}
