import { identifier } from '../../../shared/postgres/quote.js'
import { stringValueOf } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toWord } from '../../sql/words.js'
import type { Extension, Script } from '../script.js'
import {
  findRoutineName,
  findBody,
  splitCommands,
  hasCommit,
  describeCommittingCode,
  parseParameters,
  iterateScript,
  type Command,
  type CommittingCode
} from './commands.js'
import { StringRoles, type ParameterRole } from './string-classifier.js'
import { isInPublic, isNew, TargetReader, parseTargets, type Target } from './targets.js'

export interface CreatedObject {
  /** A table or a view. */
  readonly isTable: boolean
  /** Its name was written with `public.` before it. */
  readonly isQualified: boolean
}

export interface Routine {
  readonly parameters: readonly ParameterRole[]
  /** For a procedure that commits. */
  readonly committing?: CommittingCode
}

/** What some scripts make. It is read from their text, so it does not depend on what has been applied. */
export class Inventory {
  /** What is created or given a new name, with no schema or in `public`, dynamic SQL and function bodies included. */
  readonly objects = new Map<string, CreatedObject>()
  /** The lasting tables and views among those that the scripts' own statements and DO blocks make. */
  readonly relations = new Set<string>()
  /** The schemas other than `public` that are created or hold a target. */
  readonly schemas = new Set<string>()
  /** The tables that are created in those, as `schema.name`. */
  readonly commonTables = new Set<string>()
  /** The tables that a policy is created for. */
  readonly tablesWithPolicies = new Set<string>()
  readonly roles = new Set<string>()
  readonly routines = new Map<string, Routine>()
  readonly extensions: Extension[] = []
  /**
   * For each table that has row security turned on or a policy changed: the policies created less those dropped. '' is
   * an unknown table.
   */
  readonly policyCounts = new Map<string, number>()
  enablesRowSecurity = false

  /** Whether some table may end up with row security and no policy. */
  get mayLackPolicy (): boolean {
    return (
      this.enablesRowSecurity &&
      (this.policyCounts.has('') || [...this.policyCounts.values()].some((count) => count <= 0))
    )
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

  /** Postgres names a column's sequence, and a key's index, after their table. */
  find (name: string): CreatedObject | undefined {
    const known = this.objects.get(name)
    if (known !== undefined || !/_(?:seq|pkey|key|idx)\d*$/.test(name)) return known
    const tables = [...name.matchAll(/_/g)].map(({ index }) => this.objects.get(name.slice(0, index)))
    return tables.findLast((table) => table?.isTable)
  }
}

const inventories = new WeakMap<Script, Inventory>()

function parseExtension ({ tokens, isNested }: Command): Extension | undefined {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create extension if not exists', 'create extension')) return undefined
  const name = nameOf(tokens[cursor.at++]) ?? ''
  cursor.take('with')
  const options = tokens.slice(cursor.at)
  const at = options.findIndex((token) => toWord(token) === 'schema')
  const chosen = at === -1 ? 'public' : nameOf(options.splice(at, 2)[1]) ?? ''
  const schema = chosen === 'public' ? undefined : chosen
  const rest = options.map(({ text }) => ` ${text}`).join('')
  const sqlFor = (defaultSchema: string): string =>
    `CREATE EXTENSION IF NOT EXISTS ${identifier(name)} SCHEMA ${identifier(schema ?? defaultSchema)}${rest}`
  return { name, schema, isOptional: isNested, sqlFor }
}

/** For dynamic SQL: whether it is all of a CREATE EXTENSION IF NOT EXISTS, with nothing left to fill in. */
export function isCompleteCreateExtension (tokens: readonly Token[]): boolean {
  return (
    new Cursor(tokens).take('create extension if not exists') !== undefined &&
    tokens.length > 5 &&
    tokens.every(({ kind, isClosed }) => kind !== 'symbol' && isClosed) &&
    !['schema', 'version'].includes(toWord(tokens.at(-1)))
  )
}

function recordTargets (inventory: Inventory, targets: readonly Target[]): Target[] {
  for (const { schema, name, action } of targets) {
    if (schema === undefined || schema === 'public' || schema === 'pg_temp') continue
    inventory.schemas.add(schema)
    if (action === 'create') inventory.commonTables.add(`${schema}.${name}`)
  }
  const made = targets.filter((target) => isNew(target) && isInPublic(target))
  for (const { name, kind, schema } of made) {
    inventory.add(name, { isTable: kind === 'table', isQualified: schema === 'public' })
  }
  return made
}

/** `reader` is given for commands that run as they are written, and not for dynamic SQL or a routine's body. */
function recordCommand (inventory: Inventory, command: Command, reader: TargetReader | undefined): void {
  const { tokens } = command
  const targets = reader === undefined ? parseTargets(command) : reader.read(command)
  const made = recordTargets(inventory, targets)
  if (reader !== undefined) {
    for (const { kind, name } of made) if (kind === 'table') inventory.relations.add(name)
    inventory.extensions.push(...[parseExtension(command) ?? []].flat())
  }
  const cursor = new Cursor(tokens)
  if (cursor.take('create schema if not exists', 'create schema')) {
    inventory.schemas.add(nameOf(tokens[cursor.at]) ?? '')
  } else if (cursor.take('create role', 'create user', 'create group')) {
    inventory.roles.add(nameOf(tokens[cursor.at]) ?? '')
  } else if (cursor.take('create policy')) inventory.tablesWithPolicies.add(targets[0]?.name ?? '')
  const change = new Cursor(tokens).take('create policy', 'drop policy')
  const isSecured = toWord(tokens[0]) === 'alter' && tokens.some((token) => toWord(token) === 'security')
  // Code that is nested may not run, so a policy that it creates does not count.
  const created = Number(change === 'create policy' && !command.isNested) - Number(change === 'drop policy')
  if (change !== undefined || isSecured) inventory.countPolicies(targets[0]?.name ?? '', created)

  const body = findBody(tokens)
  if (body === undefined) return
  const commands = splitCommands(body.text)
  for (const inner of commands) recordCommand(inventory, inner, body.isRoutine ? undefined : reader)
  const roles = new StringRoles(commands)
  for (const [token, { role }] of roles.strings) {
    for (const inner of role === 'sql' ? splitCommands(stringValueOf(token) ?? '') : []) {
      recordCommand(inventory, inner, undefined)
      if (inner.tokens.some((each) => toWord(each) === 'security')) inventory.countPolicies('', 0)
      if (reader !== undefined && !body.isRoutine && isCompleteCreateExtension(inner.tokens)) {
        inventory.extensions.push(...[parseExtension(inner) ?? []].flat())
      }
    }
  }
  if (body.isRoutine) {
    inventory.routines.set(parseRoutineName(tokens), {
      parameters: parseParameters(tokens).map((parameter, index) => ({
        name: parameter.name,
        role: roles.roleOfParameter(parameter, index)
      })),
      ...hasCommit(commands) && { committing: describeCommittingCode(commands) }
    })
  }
}

function parseRoutineName (tokens: readonly Token[]): string {
  const at = findRoutineName(tokens)?.at ?? 0
  return nameOf(tokens[tokens[at + 1]?.text === '.' ? at + 2 : at]) ?? ''
}

function getScriptInventory (script: Script): Inventory {
  const known = inventories.get(script)
  if (known !== undefined) return known
  const inventory = new Inventory()
  const reader = new TargetReader()
  for (const { tokens } of iterateScript(script)) recordCommand(inventory, { tokens, isNested: false }, reader)
  inventory.schemas.delete('public')
  inventory.enablesRowSecurity = /\brow\s+level\s+security\b/i.test(script.text)
  inventories.set(script, inventory)
  return inventory
}

/** Each script is parsed for this once. */
export function buildInventory (scripts: Iterable<Script>): Inventory {
  const all = new Inventory()
  for (const script of scripts) {
    const each = getScriptInventory(script)
    for (const [name, object] of each.objects) all.add(name, object)
    for (const key of ['relations', 'schemas', 'commonTables', 'tablesWithPolicies', 'roles'] as const) {
      for (const name of each[key]) all[key].add(name)
    }
    for (const [name, routine] of each.routines) all.routines.set(name, routine)
    for (const [table, count] of each.policyCounts) all.countPolicies(table, count)
    all.extensions.push(...each.extensions)
    all.enablesRowSecurity ||= each.enablesRowSecurity
  }
  return all
}

/** The tables, views and materialized views that the scripts create or rename something to, temporary ones apart. */
export function relationsNamedIn (scripts: Iterable<Script>): Set<string> {
  return new Set([...scripts].flatMap((script) => [...getScriptInventory(script).relations]))
}
