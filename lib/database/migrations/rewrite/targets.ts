import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toWord } from '../../sql/words.js'
import type { Command } from './commands.js'

/** An object that a command makes, changes or drops. */
export interface Target {
  /** `rename` gives an object this name, and `leave` takes the name from it. */
  readonly action: 'create' | 'rename' | 'change' | 'leave'
  /** `table` covers views of both kinds. */
  readonly kind: 'table' | 'index' | 'sequence' | 'other'
  readonly name: string
  /** As written, or `pg_temp` for a new temporary object. A new index or name has that of its table or old name. */
  readonly schema: string | undefined
  /** The last part of the name. */
  readonly token: Token
}

const TABLES = ['table', 'view', 'materialized view', 'foreign table']
const OBJECTS = [
  ...TABLES,
  'index',
  'sequence',
  'type',
  'domain',
  'function',
  'procedure',
  'routine',
  'aggregate',
  'collation',
  'statistics'
]
const TABLE_ATTACHMENTS = ['trigger', 'policy', 'rule']

function toKind (object: string): Target['kind'] {
  if (TABLES.includes(object)) return 'table'
  return object === 'index' || object === 'sequence' ? object : 'other'
}

function parseTarget (cursor: Cursor, action: Target['action'], kind: Target['kind'], schema?: string): Target[] {
  const isWrapped = cursor.take('only (', 'only') === 'only ('
  for (; cursor.tokens[cursor.at + 1]?.text === '.'; cursor.at += 2) schema = nameOf(cursor.tokens[cursor.at])
  const token = cursor.tokens[cursor.at++]
  const name = nameOf(token)
  if (isWrapped) cursor.take(')')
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

function takePersistence (cursor: Cursor): 'pg_temp' | undefined {
  const found = cursor.take(
    'temp',
    'temporary',
    'local temp',
    'local temporary',
    'global temp',
    'global temporary',
    'unlogged'
  )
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
  if (cursor.take('rename to')) return [{ ...target, action: 'leave' }, ...parseTarget(cursor, 'rename', kind, target.schema)]
  if (cursor.take('set schema')) {
    return [target, { ...target, action: 'rename', schema: nameOf(cursor.tokens[cursor.at]) }]
  }
  return cursor.take('attach partition', 'detach partition') ? [target, ...parseTarget(cursor, 'change', kind)] : [target]
}

function parseSelectInto (cursor: Cursor): Target[] {
  if (!cursor.seek('into') || ['insert', 'merge', 'as', '.'].includes(toWord(cursor.tokens[cursor.at - 2]))) return []
  const schema = takePersistence(cursor)
  cursor.take('table')
  return parseTarget(cursor, 'create', 'table', schema)
}

/** The existing object comes first, where there is one. */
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
  return parseTargetList(cursor, verb === 'drop' ? 'leave' : 'change', toKind(object))
}

export function isNew ({ action }: Target): boolean {
  return action === 'create' || action === 'rename'
}

export function isInPublic ({ schema }: Target): boolean {
  return schema === undefined || schema === 'public'
}

/** Follows a script's temporary objects from command to command. */
export class TargetReader {
  readonly #temporary = new Set<string>()

  /** As `targetsOf`, with the schema `pg_temp` for what is temporary at this point in the script. */
  read (command: Command): Target[] {
    let followsTemporary = false
    return parseTargets(command).map((target) => {
      if (target.kind === 'other') return target
      const isTemporary =
        target.schema === undefined
          ? isNew(target)
            ? followsTemporary
            : this.#temporary.has(target.name)
          : target.schema === 'pg_temp'
      followsTemporary = isTemporary
      if (!isTemporary) return target
      if (target.action === 'leave') this.#temporary.delete(target.name)
      else this.#temporary.add(target.name)
      return { ...target, schema: 'pg_temp' }
    })
  }
}
