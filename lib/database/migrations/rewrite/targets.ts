// Finds the objects that a command creates, changes or drops.
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toWord } from '../../sql/words.js'
import type { Command } from './commands.js'

/** An object that a command creates, changes or drops. */
export interface Target {
  /** `rename` gives an existing object this name. `remove` frees the name, by dropping or renaming its object. */
  readonly action: 'create' | 'rename' | 'change' | 'remove'
  /** `table` includes SQL views and materialized views. */
  readonly kind: 'table' | 'index' | 'sequence' | 'other'
  readonly name: string
  /**
   * The schema as it is written, or `pg_temp` for a new temporary object. A new index has its table's schema, and a
   * renamed object keeps the schema of its old name.
   */
  readonly schema: string | undefined
  /** The token of the name itself, after any schema. */
  readonly token: Token
}

const TABLES = ['table', 'view', 'materialized view', 'foreign table']
const OBJECTS = [
  ...TABLES, 'index', 'sequence', 'type', 'domain', 'function', 'procedure', 'routine', 'aggregate', 'collation',
  'statistics'
]
/** These belong to a table and not to a schema, so a command on one of them has the table as its target. */
const TABLE_ATTACHMENTS = ['trigger', 'policy', 'rule']

function toKind (object: string): Target['kind'] {
  if (TABLES.includes(object)) return 'table'
  return object === 'index' || object === 'sequence' ? object : 'other'
}

/** Reads a name that may be qualified. `schema` is the default for an unqualified one. */
function parseTarget (cursor: Cursor, action: Target['action'], kind: Target['kind'], schema?: string): Target[] {
  const isInParentheses = cursor.take('only (', 'only') === 'only ('
  for (; cursor.tokens[cursor.at + 1]?.text === '.'; cursor.at += 2) schema = readName(cursor.tokens[cursor.at])
  const token = cursor.tokens[cursor.at++]
  const name = readName(token)
  if (isInParentheses) cursor.take(')')
  return token === undefined || name === undefined ? [] : [{ action, kind, name, schema, token }]
}

function parseTargetList (cursor: Cursor, action: Target['action'], kind: Target['kind']): Target[] {
  const targets: Target[] = []
  do targets.push(...parseTarget(cursor, action, kind))
  while (cursor.seek(','))
  return targets
}

function parseTableAfter (cursor: Cursor, word: string): Target[] {
  return cursor.seek(word) ? parseTarget(cursor, 'change', 'table') : []
}

/** Consumes TEMPORARY, UNLOGGED and the like, and returns the schema that the keyword implies. */
function takePersistence (cursor: Cursor): 'pg_temp' | undefined {
  const found =
    cursor.take('temp', 'temporary', 'local temp', 'local temporary', 'global temp', 'global temporary', 'unlogged')
  return found === undefined || found === 'unlogged' ? undefined : 'pg_temp'
}

function parseCreate (cursor: Cursor): Target[] {
  cursor.take('or replace')
  const schema = takePersistence(cursor)
  cursor.take('unique', 'recursive', 'constraint')
  const object = cursor.take(...OBJECTS, ...TABLE_ATTACHMENTS)
  if (object === undefined) return []
  if (TABLE_ATTACHMENTS.includes(object)) return parseTableAfter(cursor, object === 'rule' ? 'to' : 'on')
  cursor.take('concurrently')
  cursor.take('if not exists')
  if (object !== 'index') return parseTarget(cursor, 'create', toKind(object), schema)
  const index = toWord(cursor.tokens[cursor.at]) === 'on' ? [] : parseTarget(cursor, 'create', 'index')
  const table = parseTableAfter(cursor, 'on')
  return [...table, ...index.map((target) => ({ ...target, schema: table[0]?.schema }))]
}

function parseAlter (cursor: Cursor, kind: Target['kind']): Target[] {
  const [target] = cursor.take('all in') ? [] : parseTarget(cursor, 'change', kind)
  if (target === undefined) return []
  cursor.skipParentheses()
  if (cursor.take('rename to')) {
    return [{ ...target, action: 'remove' }, ...parseTarget(cursor, 'rename', kind, target.schema)]
  }
  if (cursor.take('set schema')) {
    return [target, { ...target, action: 'rename', schema: readName(cursor.tokens[cursor.at]) }]
  }
  if (cursor.take('attach partition', 'detach partition')) return [target, ...parseTarget(cursor, 'change', kind)]
  return [target]
}

/** SELECT … INTO creates a table. An INTO that follows INSERT or MERGE, or that is a column's name, does not. */
function parseSelectInto (cursor: Cursor): Target[] {
  if (!cursor.seek('into') || ['insert', 'merge', 'as', '.'].includes(toWord(cursor.tokens[cursor.at - 2]))) return []
  const schema = takePersistence(cursor)
  cursor.take('table')
  return parseTarget(cursor, 'create', 'table', schema)
}

/** If the command names both an existing object and a new one, the existing object comes first. */
export function parseTargets ({ tokens, isNested }: Command): Target[] {
  const cursor = new Cursor(tokens)
  const verb = cursor.take('create', 'alter', 'drop', 'truncate table', 'truncate', 'reindex', 'select', 'with')
  if (verb === undefined) return []
  if (verb === 'create') return parseCreate(cursor)
  // In PL/pgSQL, INTO names a variable.
  if (verb === 'select' || verb === 'with') return isNested ? [] : parseSelectInto(cursor)
  if (verb.startsWith('truncate')) return parseTargetList(cursor, 'change', 'table')
  cursor.skipParentheses()
  const object = cursor.take(...OBJECTS, ...TABLE_ATTACHMENTS)
  if (object === undefined) return []
  if (TABLE_ATTACHMENTS.includes(object)) return parseTableAfter(cursor, 'on')
  cursor.take('concurrently')
  cursor.take('if exists')
  if (verb === 'alter') return parseAlter(cursor, toKind(object))
  return parseTargetList(cursor, verb === 'drop' ? 'remove' : 'change', toKind(object))
}

export function isNew ({ action }: Target): boolean {
  return action === 'create' || action === 'rename'
}

export function isInPublic ({ schema }: Target): boolean {
  return schema === undefined || schema === 'public'
}

/** Follows a script's temporary objects from command to command. */
export class TargetReader {
  readonly #temporaryNames = new Set<string>()

  /** Like `parseTargets`, but gives the schema `pg_temp` to objects that are temporary at this point in the script. */
  read (command: Command): Target[] {
    let followsTemporary = false
    return parseTargets(command).map((target) => {
      if (target.kind === 'other') return target
      const isTemporary = this.#isTemporary(target, followsTemporary)
      followsTemporary = isTemporary
      if (!isTemporary) return target
      if (target.action === 'remove') this.#temporaryNames.delete(target.name)
      else this.#temporaryNames.add(target.name)
      return { ...target, schema: 'pg_temp' }
    })
  }

  #isTemporary (target: Target, followsTemporary: boolean): boolean {
    if (target.schema !== undefined) return target.schema === 'pg_temp'
    // A new index is temporary if its table is, and a new name if the old one was. Those are the previous target.
    return isNew(target) ? followsTemporary : this.#temporaryNames.has(target.name)
  }
}
